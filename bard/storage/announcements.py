"""Collects which version of the rules each member speaks.

Members tell each other outside the log.

The log cannot keep this: a node of version 1 would hash another state. So the command that
switches the rules carries the signed announcements with it.
"""

import asyncio
from contextlib import suppress

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel, Unreachable
from bard.storage.host import Host
from bard.storage.ledger import membership as m
from bard.storage.views import GroupView
from bard.text import join_names
from bard.wire.codec import Tagged, decode, encode
from bard.wire.signed import Signed
from bard.wire.versions import NEWEST

_PATIENCE_S = 10.0


class AskVersion(Tagged, frozen=True, tag="AskVersion"):
    """A call for the callee's signed `Speaks`. A node of version 1 declines it."""


class Announcements:
    """Each member's signed `Speaks`, kept across restarts."""

    def __init__(self, host: Host, group: GroupView) -> None:
        self._host = host
        self._group = group
        self._asked: set[str] = set()  # over their present link; an upgrade makes a new one
        host.database.execute(
            "CREATE TABLE IF NOT EXISTS announcements (name TEXT PRIMARY KEY, signed BLOB)"
        )
        rows = host.database.execute("SELECT name, signed FROM announcements")
        self._signed = {name: decode(signed, Signed) for name, signed in rows}
        self._signed[group.me] = group.signer.sign(m.Speaks(NEWEST))

    def version_of(self, name: str) -> int:
        """The newest version that the member's present identity has announced."""
        signed, member = self._signed.get(name), self._group.roster[name]
        if signed is None or signed.identity < member.identity:
            return self._group.first_version
        return signed.peek(m.Speaks).version

    def is_left_behind(self, name: str) -> bool:
        """Whether the member cannot follow the log, because the group has switched without it."""
        group = self._group
        is_older = self.version_of(name) < group.roster.version
        return is_older and not group.is_present(name)

    def switch(self, version: int, order: m.Order | None = None) -> m.Switch:
        """The command for the log, with all the announcements that count for it."""
        roster = self._group.roster
        signed = tuple(
            one
            for name, one in sorted(self._signed.items())
            if roster.is_seated(name) and one.identity == roster[name].identity
        )
        return m.Switch(version, signed, order)

    def check_log_goes_on(self, version: int) -> None:
        """Raise unless enough of those who have announced are here. No order undoes a switch."""
        group = self._group
        newer = [name for name in group.roster.seated() if self.version_of(name) >= version]
        away = [
            name for name in newer if name != group.me and not self._host.network.is_linked(name)
        ]
        if len(newer) - len(away) <= group.roster.quorum():
            raise BardError(
                f"The log would stall: without the members that have not upgraded it needs "
                f"{join_names(away)}. Try again when they are back."
            )

    def on_link_up(self, name: str) -> None:
        self._asked.discard(name)

    def on_call(self) -> Parcel:
        """Answer an `AskVersion`."""
        return Parcel(encode(self._signed[self._group.me]))

    async def collect(self) -> None:
        """Ask each linked member that is not known to speak our version."""
        group, network = self._group, self._host.network
        older = (one for one in group.roster.seated() if self.version_of(one) < NEWEST)
        due = [name for name in older if name not in self._asked and network.is_linked(name)]
        await asyncio.gather(*map(self._ask, due))

    async def _ask(self, name: str) -> None:
        self._asked.add(name)
        try:
            async with asyncio.timeout(_PATIENCE_S):
                call = Parcel(encode(AskVersion()))
                answer = await self._host.network.call(name, call, _PATIENCE_S)
        except (Unreachable, TimeoutError):
            self._asked.discard(name)
            return
        with suppress(Malformed):
            signed = decode(answer.head, Signed)
            # Canonical, and so of a fixed size: it goes into our batch.
            speaks = self._group.verifier().open(signed, m.Speaks)
            if signed.signer == name and signed.body == encode(speaks):
                self._signed[name] = signed
                row = (name, encode(signed))
                self._host.database.execute("REPLACE INTO announcements VALUES (?, ?)", row)
