"""What members tell each other for `bard doctor`: their clock, their links, and whom they can dial.

The answers are unsigned and settle nothing. A member that lies here only misleads a diagnosis.
"""

import asyncio
from collections.abc import Callable
from typing import Annotated

import msgspec

from bard.errors import Malformed
from bard.home.answers import MemberCheckup
from bard.net.transport import Parcel, Unreachable
from bard.rsm.ration import Ration
from bard.storage.host import Host
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import Count, Name, Record, Tagged, decode, encode

_DIAL_TIMEOUT_S = 4.0
# A caller chooses the address that is dialed, so it gets only a few tries.
_DIAL_BACKS, _DIAL_BACK_REFILL_MS = 16, 60_000
_ANSWER_TIMEOUT_S = 2 * _DIAL_TIMEOUT_S + 2


class AskDiagnostics(Tagged, frozen=True, tag="Examine"):
    """Asks for `PeerDiagnostics`. With `dial_back`, the callee first dials the caller."""

    dial_back: bool


class PeerDiagnostics(Record, frozen=True):
    wall_ms: Count
    linked: Annotated[tuple[Name, ...], msgspec.Meta(max_length=64)]
    dials_you: bool


class Diagnostics:
    """Asks the other members for their diagnostics, and answers when they ask."""

    def __init__(self, host: Host, others: Callable[[], list[str]]) -> None:
        self._host = host
        self._others = others
        self._dial_backs = Ration()

    async def on_call(self, caller: str, call: AskDiagnostics) -> Parcel:
        dials = False
        if call.dial_back and self._dial_backs.allows(
            caller, monotonic_ms(), _DIAL_BACKS, _DIAL_BACK_REFILL_MS
        ):
            self._dial_backs.spend(caller, 1)
            dials = await self._can_dial(caller)
        linked = tuple(filter(self._host.network.is_linked, self._others()))
        return Parcel(encode(PeerDiagnostics(self._host.wall_ms(), linked, dials)))

    async def _can_dial(self, name: str) -> bool:
        try:
            return await asyncio.wait_for(self._host.network.can_dial(name), _DIAL_TIMEOUT_S)
        except TimeoutError:
            return False

    async def check_members(self) -> list[MemberCheckup]:
        """Dial and question every other member, all at once."""
        return await asyncio.gather(*map(self._check_member, self._others()))

    async def _check_member(self, name: str) -> MemberCheckup:
        can_dial, found = await asyncio.gather(self._can_dial(name), self._question(name))
        return msgspec.structs.replace(found, i_can_dial=can_dial)

    async def _question(self, name: str) -> MemberCheckup:
        """Find out all but `i_can_dial`, which is tried meanwhile."""
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                first = await self._ask(name, dial_back=True)
                # The connection is open now, so this round trip is short.
                before_ms = self._host.wall_ms()
                second = await self._ask(name, dial_back=False)
                after_ms = self._host.wall_ms()
        except (Unreachable, Malformed, TimeoutError):
            return MemberCheckup(name, i_can_dial=False, answers=False)
        return MemberCheckup(
            name,
            i_can_dial=False,
            answers=True,
            can_dial_me=first.dials_you,
            linked=second.linked,
            round_trip_ms=after_ms - before_ms,
            clock_ahead_ms=second.wall_ms - (before_ms + after_ms) // 2,
        )

    async def _ask(self, name: str, dial_back: bool) -> PeerDiagnostics:
        call = Parcel(encode(AskDiagnostics(dial_back)))
        return decode(
            (await self._host.network.call(name, call, _ANSWER_TIMEOUT_S)).head, PeerDiagnostics
        )
