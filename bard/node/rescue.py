"""A node's part in a rescue: it drafts the plan, consents to it, and collects the other consents.

Every pledged survivor collects, so a rescue that has begun ends whichever node crashes.
`bard.rsm.rescue` has the rules.
"""

import asyncio
import logging
from collections.abc import Collection
from contextlib import suppress

from msgspec.structs import replace

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel, Unreachable
from bard.node.driver import Driver
from bard.rsm.certificates import CertifiedNote
from bard.rsm.machine import roster_without
from bard.rsm.rescue import Consent, Plan, Rescue, certify, check_consent, roster_hash
from bard.storage.host import Host
from bard.storage.views import GroupView
from bard.text import join_names
from bard.wire.codec import Count, Hash, Tagged, decode, digest, digest_of, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier

_PATIENCE_S = 10.0

log = logging.getLogger(__name__)


class AskProgress(Tagged, frozen=True, tag="AskProgress"):
    """A call for the callee's signed `Progress`. A node of version 1 declines it."""


class Progress(Tagged, frozen=True, tag="Progress"):
    """Where the signer's log stands."""

    height: Count
    basis: Hash
    is_stalled: bool
    rescue_serial: Count  # of the latest rescue in its history, or 0


class AskConsent(Tagged, frozen=True, tag="AskConsent"):
    """A call with a `Rescue` as its payload. The answer is a signed `Consent`, or empty."""


class Rescuer:
    """Takes a rescue from the authority's request to its place in the roster's history."""

    def __init__(self, host: Host, group: GroupView, driver: Driver) -> None:
        self._host = host
        self._group = group
        self._driver = driver
        self._log = driver.engine.replica.log
        self._lacking: list[str] = []  # whose consent the last round did not bring
        self._void_serial = -1  # of a plan that we were released from, lest a replay hold us again

    # For the authority

    async def draft(self, without: Collection[str], patience_s: float) -> Plan:
        """Return a plan for the authority to sign, once all survivors are stuck where we are.

        It binds nobody, so a survivor that is down now leaves no other pledged in vain.
        """
        if self._group.me in without or not self._group.roster.is_seated(self._group.me):
            raise BardError("Run the rescue in the home of a member that keeps its seat.")
        loop, started_at = asyncio.get_running_loop(), self._log.height
        deadline_s, was_in_step = loop.time() + patience_s, self._group.is_in_step()
        while True:
            plan = self._plan(without)
            obstacle = self._obstacle(plan, await self._survey(plan))
            if not obstacle:
                return plan
            has_run = self._log.height > started_at + 2 and self._group.is_in_step()
            if loop.time() >= deadline_s or (has_run and was_in_step):
                raise BardError(f"Nothing was changed. {obstacle}")
            await self._pause()

    def _plan(self, without: Collection[str]) -> Plan:
        ours = self._log
        known = max(ours.chain.rescue_serial(), ours.pledge.peek().serial if ours.pledge else 0)
        serial = max(self._host.wall_ms(), known + 1)
        roster = roster_without(ours.state, without)
        basis, former = digest_of(ours.basis), roster_hash(ours.state.roster)
        return Plan(ours.chain.group, serial, ours.height, basis, roster, former)

    def _obstacle(self, plan: Plan, reports: dict[str, Progress]) -> str:
        """Why the survivors would not consent to this plan now, or "" if they would."""
        if not self._group.is_stalled() or self._log.height != plan.instance:
            return "The group's log still runs. Take a seat away with `bard group remove NAME`."
        if silent := [name for name in self._fellows(plan) if name not in reports]:
            return (
                f"A rescue needs every member that keeps its seat, and there is no answer from "
                f"{join_names(silent)}. Start or upgrade each, or leave it out with --without."
            )
        for name, theirs in reports.items():
            if theirs.height > plan.instance:
                return f"{name} says that its log is longer. Run the rescue there, or leave it out."
            is_elsewhere = theirs.height == plan.instance and theirs.basis != plan.basis
            if is_elsewhere or not theirs.is_stalled:
                return f"{name} is not stuck where this node is. Try again, or leave it out."
        return ""

    async def carry_out(self, rescue: Rescue, patience_s: float) -> None:
        """Consent to a signed plan, and return once it is in the roster's history."""
        loop, plan = asyncio.get_running_loop(), rescue.peek()
        if plan not in self._log.chain.rescues.values():  # a request may be repeated
            self._consent(rescue)
        deadline_s = loop.time() + patience_s
        while True:
            await self._collect()
            if plan in self._log.chain.rescues.values():
                return
            if self._log.pledge != rescue:
                raise BardError("The log has moved on, so this rescue is void. See `bard status`.")
            if loop.time() >= deadline_s:
                raise BardError(
                    f"The rescue still lacks the consent of {join_names(self._lacking)}, and ends "
                    "by itself when that comes. If it never will, run the rescue again and leave "
                    "out more with --without."
                )
            await self._pause()

    # As a survivor

    def describe_pledge(self) -> str:
        """What a pledged node waits for, for its user. Empty if it is not pledged."""
        if self._log.pledge is None:
            return ""
        keeps = join_names(self._log.pledge.peek().roster.seated())
        lacks = f" It lacks the consent of {join_names(self._lacking)}." if self._lacking else ""
        return (
            f"This node has consented to a rescue that keeps {keeps}, and takes no part in the log "
            f"until that ends.{lacks} If a node will not come back, the authority must run "
            "`bard group rescue` again without it."
        )

    def on_call(self, call: AskProgress | AskConsent, request: Parcel) -> Parcel:
        if isinstance(call, AskProgress):
            ours, is_stalled = self._log, self._group.is_stalled()
            serial = ours.chain.rescue_serial()
            progress = Progress(ours.height, digest_of(ours.basis), is_stalled, serial)
            return Parcel(encode(self._group.signer.sign(progress)))
        try:
            return Parcel(encode(self._consent(decode(request.payload, Rescue))))
        except BardError:
            return Parcel(b"")

    def _consent(self, rescue: Rescue) -> Signed:
        """Pledge this node to a rescue, durably, and sign that. Raises `BardError` if we won't."""
        ours, pledged = self._log, self._log.pledge
        plan = rescue.peek()
        if pledged != rescue:
            is_void = plan.serial == self._void_serial
            if is_void or (pledged is not None and plan.serial <= pledged.peek().serial):
                raise BardError("This rescue has been overtaken. Run `bard group rescue` again.")
            rescue.open(ours.chain.group, self._former(plan))
            if not plan.roster.is_seated(self._group.me):
                raise BardError("The rescue leaves this member out. Give it to one that stays.")
            if not self._group.is_stalled():
                raise BardError("The group's log still runs, so it needs no rescue.")
            if pledged is not None and plan.instance > ours.height:
                ours.set_pledge(rescue)  # or the earlier pledge would keep us from getting there
                self._driver.wake()
        if not self._fits(plan):
            raise BardError(
                "The rescue is not for the place where this node's log stands. "
                "Run `bard group rescue` again."
            )
        if ours.pledge != rescue:
            log.warning("Consenting to a rescue that keeps %s.", join_names(plan.roster.seated()))
            ours.set_pledge(rescue)
        if not self._driver.flush():
            raise BardError("This node is stopping. Start it, and run the rescue again.")
        return self._group.signer.sign(Consent(digest(rescue.value)))

    def _former(self, plan: Plan) -> Roster:
        """The roster to check a plan against: ours, but at the epoch that the plan follows.

        A pledge may have kept us from learning the rosters since.
        """
        latest = self._log.chain.latest
        return replace(latest, epoch=max(latest.epoch, plan.roster.epoch - 1))

    def _fits(self, plan: Plan) -> bool:
        """Whether the plan starts from our very state, and does nothing but leave members out."""
        ours = self._log
        if (plan.instance, plan.basis) != (ours.height, digest_of(ours.basis)):
            return False
        if plan.former != roster_hash(ours.state.roster):
            return False
        without = set(ours.state.next_roster.seated()) - set(plan.roster.seated())
        is_latest = ours.chain.latest.epoch == ours.state.roster.epoch
        return is_latest and plan.roster == roster_without(ours.state, without)

    async def run(self) -> None:
        """Collect consents for as long as this node is pledged."""
        while True:
            await self._collect()
            await asyncio.sleep(self._group.rules.turn_timeout_ms / 1000)

    async def _collect(self) -> None:
        """Ask every survivor once. With all consents, put the rescue in the history."""
        if (rescue := self._log.pledge) is None:
            return
        plan, consents = rescue.peek(), []
        with suppress(BardError):
            consents.append(self._consent(rescue))
        call = Parcel(encode(AskConsent()), encode(rescue))
        for signed in await self._ask_all(plan, call):
            with suppress(Malformed):
                check_consent(rescue, plan, signed)
                consents.append(signed)
        self._lacking = sorted(set(plan.roster.seated()) - {one.signer for one in consents})
        if self._lacking:
            await self._maybe_release(rescue, plan)
        elif self._log.pledge == rescue:
            note = CertifiedNote(encode(rescue), self._log.basis, certify(rescue, consents))
            with suppress(Malformed):  # another rescue may have moved our log meanwhile
                self._log.add_handover(note)
            self._driver.flush()

    async def _maybe_release(self, rescue: Rescue, plan: Plan) -> None:
        """End our pledge if more than f survivors have passed its instance without the rescue.

        One of them is honest and will never consent, so the plan cannot succeed.
        """
        reports = (await self._survey(plan)).values()
        passed = sum(
            one.height > plan.instance and one.rescue_serial < plan.serial for one in reports
        )
        if passed > plan.roster.rules.f and self._log.pledge == rescue:
            log.warning("The log has gone on without the rescue, which is now void.")
            self._void_serial = plan.serial
            self._log.set_pledge(None)
            self._driver.wake()

    # Calls to the other survivors

    def _fellows(self, plan: Plan) -> list[str]:
        return [name for name in plan.roster.seated() if name != self._group.me]

    async def _survey(self, plan: Plan) -> dict[str, Progress]:
        verifier, reports = Verifier(plan.group, plan.roster), {}
        for signed in await self._ask_all(plan, Parcel(encode(AskProgress()))):
            with suppress(Malformed):
                progress = verifier.open(signed, Progress)
                if signed.identity >= plan.roster[signed.signer].identity:
                    reports[signed.signer] = progress
        return reports

    async def _ask_all(self, plan: Plan, call: Parcel) -> list[Signed]:
        """The other survivors' answers, each in its own name and not yet verified."""

        async def ask(name: str) -> Signed | None:
            try:
                async with asyncio.timeout(_PATIENCE_S):
                    answer = await self._host.network.call(name, call, _PATIENCE_S)
                signed = decode(answer.head, Signed)
            except (Unreachable, TimeoutError, Malformed):
                return None
            return signed if signed.signer == name else None

        return list(filter(None, await asyncio.gather(*map(ask, self._fellows(plan)))))

    async def _pause(self) -> None:
        await asyncio.sleep(min(1.0, self._group.rules.turn_timeout_ms / 2000))
