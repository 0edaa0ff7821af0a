"""What members tell each other for `bard doctor`: their clock, their links, and whom they can dial.

The answers are unsigned and settle nothing. A member that lies here only misleads a diagnosis.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

import msgspec

from bard.errors import Malformed
from bard.net.transport import Parcel, Unreachable
from bard.storage.host import Host
from bard.wire.codec import Count, Name, Record, Tagged, decode, encode

KNOCK_S = 4.0
_PATIENCE_S = 2 * KNOCK_S + 2


class Examine(Tagged, frozen=True):
    """With `dial_back`, the callee first tries the caller's address in the roster."""

    dial_back: bool


class Outlook(Record, frozen=True):
    wall_ms: Count
    linked: Annotated[tuple[Name, ...], msgspec.Meta(max_length=64)]
    dials_you: bool


async def _never(name: str) -> bool:
    return False


class Checkup:
    def __init__(self, host: Host, others: Callable[[], list[str]]) -> None:
        self._host = host
        self._others = others
        self.can_dial: Callable[[str], Awaitable[bool]] = _never

    async def on_call(self, caller: str, call: Examine) -> Parcel:
        dials = call.dial_back and await self._knock(caller)
        linked = tuple(filter(self._host.network.is_linked, self._others()))
        return Parcel(encode(Outlook(self._host.wall_ms(), linked, dials)))

    async def _knock(self, name: str) -> bool:
        try:
            return await asyncio.wait_for(self.can_dial(name), KNOCK_S)
        except TimeoutError:
            return False

    async def examine(self) -> list[dict[str, Any]]:
        return await asyncio.gather(*map(self._examine, self._others()))

    async def _examine(self, name: str) -> dict[str, Any]:
        dials, told = await asyncio.gather(self._knock(name), self._interview(name))
        return {"name": name, "i_can_dial": dials, "answers": bool(told), **told}

    async def _interview(self, name: str) -> dict[str, Any]:
        try:
            async with asyncio.timeout(_PATIENCE_S):
                first = await self._ask(name, dial_back=True)
                # The connection is open now, so this round trip is short.
                before_ms = self._host.wall_ms()
                second = await self._ask(name, dial_back=False)
                after_ms = self._host.wall_ms()
        except (Unreachable, Malformed, TimeoutError):
            return {}
        return {
            "can_dial_me": first.dials_you,
            "linked": list(second.linked),
            "round_trip_ms": after_ms - before_ms,
            "clock_ahead_ms": second.wall_ms - (before_ms + after_ms) // 2,
        }

    async def _ask(self, name: str, dial_back: bool) -> Outlook:
        call = Parcel(encode(Examine(dial_back)))
        return decode((await self._host.network.call(name, call, _PATIENCE_S)).head, Outlook)
