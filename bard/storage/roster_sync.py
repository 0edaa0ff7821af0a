"""Carries roster changes to the log, and news of the roster to those who cannot follow the log."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel, Unreachable
from bard.rsm.certificates import CertifiedNote, RosterChain
from bard.storage.announcements import Announcements
from bard.storage.host import Host
from bard.storage.ledger import membership as m
from bard.storage.ledger.invites import Arrival, Ready, Redemption, closure, open_invite
from bard.storage.views import GroupView, LedgerView
from bard.wire.codec import Count, Record, Tagged, decode, encode
from bard.wire.roster import Charter
from bard.wire.versions import NEWEST

_ROSTER_BYTES = 2 << 20  # of handovers in one answer
_PATIENCE_S = 10.0


class AskTakeover(Tagged, frozen=True, tag="Petition"):
    """A call from an identity that has no seat yet, asking to put its takeover in the log."""

    takeover: m.Takeover


class AskAdmission(Tagged, frozen=True, tag="AskAdmission"):
    """A call from a newcomer, asking to put its redemption or its arrival in the log."""

    change: Redemption | Arrival


class AskRosters(Tagged, frozen=True, tag="AskRosters"):
    """A call for the handovers that follow this epoch. The payload of the answer is `Rosters`."""

    epoch: Count


class Rosters(Record, frozen=True):
    """The charter, and a run of certified roster changes."""

    charter: Charter
    handovers: tuple[CertifiedNote, ...]


class RosterHistory(Protocol):
    """The part of the log that holds the certified rosters."""

    chain: RosterChain

    def add_handover(self, handover: CertifiedNote) -> bool: ...


def _subject(change: m.Change) -> str:
    match change:
        case m.Order():
            return change.peek().subject
        case m.Takeover(signed) | Arrival(signed):
            return signed.signer
        case Redemption():
            return change.key.hex()
    return ""


class RosterSync:
    """Holds each roster change until the log has taken it."""

    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        history: RosterHistory,
        announcements: Announcements,
        wake: Callable[[], None],
    ) -> None:
        self._host = host
        self._group = group
        self._ledger = ledger
        self._history = history
        self._announcements = announcements
        self._wake = wake
        self._waiting: dict[tuple[type, str], m.Change] = {}  # one of each kind for each member

    # To the log

    def _is_news(self, change: m.Change) -> bool:
        """Whether the change would alter the roster.

        Raises `Malformed` if the log would refuse it.
        """
        if isinstance(change, Redemption):
            open_invite(self._group.roster, change.key, self._wall_ms())
        return self._ledger.roster_after(change) != self._group.roster

    def _wall_ms(self) -> int:
        return max(self._host.wall_ms(), self._group.agreed_wall_ms)

    def _queue(self, change: m.Change) -> tuple[type, str]:
        key = type(change), _subject(change)
        if self._is_news(change):
            self._waiting[key] = change
            self._wake()
        return key

    async def submit(self, change: m.Change, patience_s: float) -> None:
        """Put a change in the log, and return once it governs and its handover is certified."""
        group = self._group
        if not group.holds_seat():
            raise BardError("Only a member with a seat can put this in the log. Ask one to do it.")
        await group.advanced.until(group.is_in_step, patience_s / 2)
        if isinstance(change, m.Order) and isinstance(ruling := change.peek().change, m.Upgrade):
            await self._announcements.collect()
            change = self._announcements.switch(ruling.version, change)
            self._is_news(change)
            self._announcements.check_log_goes_on(ruling.version)
        key = self._queue(change)

        def is_done() -> bool:
            self._prune()
            return key not in self._waiting and self._history.chain.latest == group.roster

        if not await group.advanced.until(is_done, patience_s):
            raise BardError(
                "The group's log has not taken the change yet. This node keeps trying while it "
                "runs; `bard status` shows who is away."
            )

    def _prune(self) -> None:
        """Forget what the log has taken or would refuse.

        A step in joining stays until its roster is certified. Sent again it changes nothing, but
        the certifying instance then runs at once, and nobody waits for a heartbeat.
        """
        is_certified = self._history.chain.latest == self._group.roster
        for key, change in list(self._waiting.items()):
            try:
                is_news = self._is_news(change)
            except Malformed:
                is_news = False
            is_joining = isinstance(change, Redemption | Arrival) or key[1] == m.INVITES
            if not is_news and (is_certified or not is_joining):
                del self._waiting[key]

    def commands(self) -> Iterator[m.Change]:
        self._prune()
        yield from self._waiting.values()

    # Calls

    def on_invitee_call(self, name: str, call: object) -> Parcel:
        """Answer the holder of a code. Once the code is closed, it learns only why."""
        invite = self._group.roster.invite_of(name)
        closed = invite and closure(invite, self._wall_ms())
        if invite is None or closed or not isinstance(call, AskAdmission | AskRosters):
            return Parcel(encode(closed))
        return self.on_call(call)

    def on_call(self, call: AskTakeover | AskAdmission | AskRosters) -> Parcel:
        if isinstance(call, AskTakeover | AskAdmission):
            with suppress(Malformed):
                self._queue(call.takeover if isinstance(call, AskTakeover) else call.change)
            return Parcel(b"")
        chain = self._history.chain
        return Parcel(b"", encode(Rosters(chain.charter, chain.page(call.epoch, _ROSTER_BYTES))))

    async def watch_versions(self) -> None:
        """Switch to the newest rules as soon as every member has announced them."""
        group = self._group
        while True:
            await self._announcements.collect()
            if group.roster.version < NEWEST and group.holds_seat():
                with suppress(Malformed):
                    self._queue(self._announcements.switch(NEWEST))
            await asyncio.sleep(group.rules.turn_timeout_ms / 1000)

    async def run(self) -> None:
        """Claim our seat if we are new or recovered, and poll for rosters while we lack the log.

        A node that was removed, retired or long away may have no link to tell it so.
        """
        group, pause = self._group, 1
        while True:
            member = group.roster.find(group.me)
            is_successor = member is not None and member.identity < group.signer.identity
            others = [name for name in group.roster.seated() if name != group.me]
            if is_successor:
                takeover = m.Takeover(group.signer.sign(m.Succession()))
                self._queue(takeover)
                await asyncio.gather(*(self._call(name, AskTakeover(takeover)) for name in others))
            elif member is not None and member.standing == "invited":
                arrival = AskAdmission(Arrival(group.signer.sign(Ready())))
                await asyncio.gather(*(self._call(name, arrival) for name in others))
            await asyncio.sleep(pause * group.rules.turn_timeout_ms / 1000)
            if others and (group.is_stalled() or not group.is_in_step()):
                await self._ask_for_rosters(self._host.random.choice(others))
                pause = 1 if is_successor else min(2 * pause, 16)
            else:
                pause = 1

    async def _call(self, name: str, call: AskTakeover | AskAdmission | AskRosters) -> Parcel:
        try:
            async with asyncio.timeout(6 * _PATIENCE_S):
                return await self._host.network.call(name, Parcel(encode(call)), _PATIENCE_S)
        except (Unreachable, TimeoutError):
            return Parcel(b"")

    async def _ask_for_rosters(self, name: str) -> None:
        answer = await self._call(name, AskRosters(self._history.chain.latest.epoch))
        with suppress(Malformed):
            for handover in decode(answer.payload, Rosters).handovers:
                self._history.add_handover(handover)
        self._wake()
