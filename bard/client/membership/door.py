"""A newcomer's calls to the group whose code it holds."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from bard.client.kit.discovery import Caller, find_group
from bard.errors import BardError, Malformed
from bard.net.bootstrap import UnknownKey
from bard.net.transport import Parcel, Unreachable
from bard.rsm.certificates import RosterChain
from bard.storage.ledger import membership as m
from bard.storage.ledger.invites import Cause, ClosedInvite, Redemption
from bard.storage.roster_sync import AskAdmission
from bard.wire.codec import decode, encode
from bard.wire.invite_code import InviteCode
from bard.wire.keys import MasterSeed
from bard.wire.roster import READER, Member, Roster
from bard.wire.signed import Signer

_ADMISSION_S = 120.0
_CALL_S = 10.0
_POLL_S = 0.5
_LATE_ANSWERS_S = 30.0
_CAUSES = {
    "used": "This code has been used: it admits one newcomer.",
    "expired": "This code has expired.",
    "withdrawn": "This code has been withdrawn.",
}
_ASK_AGAIN = "Ask for a new one: `bard invite` prints it."


class CodeRefused(BardError):
    """Members say that the code is closed. Nobody signs that, so it may be a lie."""


@dataclass
class _Heard:
    """What members said of the code in one round of calls, in place of showing their rosters."""

    closed: dict[bytes, Cause] = field(default_factory=dict)  # by the key that answered
    is_ours: bool = False  # somebody says that it has admitted us
    is_unknown: bool = False

    def cause(self) -> str:
        """Why most of them turn the code away, or nothing."""
        if self.closed:
            return _CAUSES[Counter(self.closed.values()).most_common(1)[0][0]]
        return "The group knows no such code." if self.is_unknown else ""

    def check_open(self, roster: Roster, may_be_open: bool) -> None:
        """Give up if more than f of this roster's members say that the code is closed.

        While another may take it, one word is never enough, nor are clocks, which can be wrong.
        """
        keys = (one.keys[one.identity] for one in roster.members if one.standing == "seated")
        causes, most = [self.closed[key] for key in keys if key in self.closed], roster.rules.f
        if may_be_open or self.is_ours:
            causes, most = [one for one in causes if one != "expired"], max(1, most)
        if len(causes) > most:
            raise CodeRefused(f"{self.cause()} {_ASK_AGAIN}")


class Door:
    """Redeems one code. A `Malformed` is a refusal that follows from the rosters shown."""

    def __init__(
        self, code: InviteCode, peers: Sequence[str], entry: Member, seed: MasterSeed, call: Caller
    ) -> None:
        self._call = call
        self._addresses = code.addresses
        self._peers = peers
        self._entry = entry
        self._invitee = code.signer()
        self._reader = Signer(code.group, entry.name, READER, seed.reader())
        self._heard = _Heard()
        self.redemption = Redemption.issue(code.group, self._invitee.key, entry)

    def has_admitted(self, chain: RosterChain) -> bool:
        """Whether this very code has admitted our keys, and no node has used them since."""
        if not self._lists_us(chain.latest):
            return False
        member, listed = chain.latest[self._entry.name], chain.latest.invite(self.redemption.key)
        if member.standing != "invited" or listed is None or listed.used_by != member.keys[0]:
            raise BardError(
                f"{member.name} has joined this group already, with this kit. "
                "For a new home, use `bard recover`."
            )
        return True

    async def look(self) -> RosterChain:
        """Fetch and verify the rosters, before anything is known of the group."""
        self._heard = _Heard()
        try:
            chain = await self._find(self._addresses)
            if not (self._lists_us(chain.latest) or self._lists_code(chain.latest)):
                # An old roster has a smaller f, so a few quick members could pass for enough.
                chain = await self._find(self._addresses, _LATE_ANSWERS_S)
        except Unreachable:
            if self._heard.is_ours or not (cause := self._heard.cause()):
                raise
            raise CodeRefused(f"{cause} {_ASK_AGAIN}") from None
        if not self._lists_us(chain.latest):
            self._heard.check_open(chain.latest, self._lists_code(chain.latest))
        return chain

    async def enter(self, chain: RosterChain) -> RosterChain:
        """Ask every member that we can reach to put our entry in the log, until it is there."""
        asking, cause = dict[str, asyncio.Task[None]](), ""
        try:
            async with asyncio.timeout(_ADMISSION_S):
                while not self.has_admitted(chain):
                    m.changed(chain.verifier(), {}, "", self.redemption)
                    roster, cause = chain.latest, self._heard.cause()
                    known = [*self._addresses, *(roster[name].address for name in roster.seated())]
                    for address in filter(None, [*self._peers, *known]):
                        if address not in asking or asking[address].done():
                            asking[address] = asyncio.create_task(self._ask_admission(address))
                    await asyncio.sleep(_POLL_S)
                    found = await self._look_again(known, roster)
                    if found and found.rosters != chain.rosters[: len(found.rosters)]:
                        chain = found  # it is no mere beginning of what we have
                return chain
        except TimeoutError:
            cause = self._heard.cause() or cause
            doubt = f"\nOr this is the cause, as some of them say: {cause}" if cause else ""
            raise BardError(
                "The group has not admitted you yet: too few of its members are running. "
                f"Keep the kit, and run the same command again when they are.{doubt}"
            ) from None
        finally:
            await _cancel(*asking.values())

    async def _ask_admission(self, address: str) -> None:
        request = Parcel(encode(AskAdmission(self.redemption)))
        with suppress(BardError):
            await self._call(self._invitee, address, request, _CALL_S)

    async def _look_again(self, addresses: Sequence[str], roster: Roster) -> RosterChain | None:
        """The rosters, if anybody shows them. A slow answer does not hold up a refusal."""
        self._heard, found = _Heard(), None
        finding = asyncio.create_task(self._find(addresses))
        try:
            while not finding.done():
                self._heard.check_open(roster, may_be_open=True)
                await asyncio.wait([finding], timeout=_POLL_S)
        finally:
            await _cancel(finding)
        with suppress(BardError):  # a tie or a false charter may be one member's doing
            found = finding.result()
        self._heard.check_open(roster, found is not None and self._lists_code(found.latest))
        return found

    async def _find(self, addresses: Sequence[str], least_grace_s: float = 0.0) -> RosterChain:
        return await find_group(
            self._invitee, addresses, self._peers, (), self._ask_for_rosters, least_grace_s
        )

    async def _ask_for_rosters(
        self, invitee: Signer, address: str, request: Parcel, patience_s: float
    ) -> tuple[bytes, Parcel]:
        """Ask with the code's key, and with our own if this member turns that away.

        Honest members turn it away once it has admitted us. Their histories must still be weighed
        against that of a member who goes on answering to it.
        """
        try:
            key, answer = await self._call(invitee, address, request, patience_s)
        except UnknownKey:
            self._heard.is_unknown = True
        else:
            try:
                closed = decode(answer.head, ClosedInvite)
            except Malformed:
                return key, answer
            if closed.used_by == self._entry.keys[0]:
                self._heard.is_ours = True
            else:
                self._heard.closed[key] = closed.cause
        return await self._call(self._reader, address, request, patience_s)

    def _lists_us(self, roster: Roster) -> bool:
        member = roster.find(self._entry.name)
        return member is not None and member.keys == self._entry.keys

    def _lists_code(self, roster: Roster) -> bool:
        return roster.invite(self.redemption.key) is not None


async def _cancel(*tasks: asyncio.Task[object]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
