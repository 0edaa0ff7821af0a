"""Carries roster changes to the log, and news of the roster to those who cannot follow the log."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel, Unreachable
from bard.rsm.notary import Notarized
from bard.storage import membership as m
from bard.storage.group import Group
from bard.storage.host import Host
from bard.wire.codec import Count, Record, Tagged, decode, encode
from bard.wire.roster import Charter

_ROSTER_BYTES = 4 << 20  # of handovers in one answer
_PATIENCE_S = 10.0


class Petition(Tagged, frozen=True):
    """A call from an identity that has no seat yet: please put this in the log."""

    takeover: m.Takeover


class AskRosters(Tagged, frozen=True):
    """A call for the handovers that follow this epoch. The payload of the answer is `Rosters`."""

    epoch: Count


class Rosters(Record, frozen=True):
    charter: Charter
    handovers: tuple[Notarized, ...]


class Liaison:
    def __init__(self, host: Host, group: Group) -> None:
        self._host = host
        self._group = group
        self._waiting: dict[tuple[type, str], m.Change] = {}  # one of each kind for each member

    # To the log

    def _is_news(self, change: m.Change) -> bool:
        """Raises `Malformed` if the log would refuse it."""
        group = self._group
        after = m.changed(group.verifier(), group.ledger.state.serials, group.me, change)
        return after != group.roster

    def _queue(self, change: m.Change) -> tuple[type, str]:
        subject = change.peek().subject if isinstance(change, m.Order) else ""
        key = type(change), change.succession.signer if isinstance(change, m.Takeover) else subject
        if self._is_news(change):
            self._waiting[key] = change
            self._group.wake()
        return key

    async def submit(self, change: m.Change, patience_s: float) -> None:
        """Return when the change governs, and its handover is certified."""
        group, log = self._group, self._group.replica.log
        if not group.holds_seat():
            raise BardError("Only a member with a seat can put this in the log. Ask one to do it.")
        await group.advanced.until(group.replica.is_in_step, patience_s / 2)
        key = self._queue(change)

        def is_done() -> bool:
            self._prune()
            return key not in self._waiting and log.chain.latest == group.roster

        if not await group.advanced.until(is_done, patience_s):
            raise BardError(
                "The group's log has not taken the change yet. This node keeps trying while it "
                "runs; `bard status` shows who is away."
            )

    def _prune(self) -> None:
        for key, change in list(self._waiting.items()):
            try:
                is_news = self._is_news(change)
            except Malformed:
                is_news = False
            if not is_news:
                del self._waiting[key]

    def commands(self) -> Iterator[m.Change]:
        self._prune()
        yield from self._waiting.values()

    # Calls

    def on_call(self, call: Petition | AskRosters) -> Parcel:
        if isinstance(call, Petition):
            with suppress(Malformed):
                self._queue(call.takeover)
            return Parcel(b"")
        chain, handovers, size = self._group.replica.log.chain, [], 0
        for handover in chain.handovers[call.epoch :]:
            if (size := size + len(handover.note)) < _ROSTER_BYTES:
                handovers.append(handover)
        return Parcel(b"", encode(Rosters(chain.charter, tuple(handovers))))

    async def run(self) -> None:
        """A node that was removed, retired or long away may have no link to tell it so."""
        group, pause = self._group, 1
        while True:
            member = group.roster.find(group.me)
            is_successor = member is not None and member.identity < group.signer.identity
            others = [name for name in group.roster.seated() if name != group.me]
            if is_successor:
                takeover = m.Takeover(group.signer.sign(m.Succession()))
                self._queue(takeover)
                await asyncio.gather(*(self._call(name, Petition(takeover)) for name in others))
            await asyncio.sleep(pause * group.rules.turn_timeout_ms / 1000)
            if group.is_stalled() or not group.replica.is_in_step():
                await self._ask_for_rosters(self._host.random.choice(others))
                pause = 1 if is_successor else min(2 * pause, 16)
            else:
                pause = 1

    async def _call(self, name: str, call: Petition | AskRosters) -> Parcel:
        try:
            async with asyncio.timeout(6 * _PATIENCE_S):
                return await self._host.network.call(name, Parcel(encode(call)), _PATIENCE_S)
        except (Unreachable, TimeoutError):
            return Parcel(b"")

    async def _ask_for_rosters(self, name: str) -> None:
        log = self._group.replica.log
        answer = await self._call(name, AskRosters(log.chain.latest.epoch))
        with suppress(Malformed):
            for handover in decode(answer.payload, Rosters).handovers:
                log.add_handover(handover)
        self._group.wake()
