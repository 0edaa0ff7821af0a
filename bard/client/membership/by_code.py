"""Starting a group alone, and joining one with a code. Each makes a whole home or none."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bard.client.kit.discovery import Caller, find_group
from bard.client.membership.joining import check_kit_path, check_no_member, write_kit
from bard.client.membership.new_home import (
    OWN_ENTRY,
    OWN_SETTINGS,
    HomeOptions,
    create_home,
    roster_address,
    setting_key,
)
from bard.errors import BardError, Malformed
from bard.home.folder import Home, Identity, replace_private, sync_folder
from bard.home.settings import DEFAULT_UNDO_WINDOW_MS, SettingChoices, check_parity
from bard.net.bootstrap import UnknownKey, call_and_identify
from bard.net.transport import Parcel, Unreachable
from bard.rsm.certificates import RosterChain
from bard.storage.ledger import membership as m
from bard.storage.ledger.invites import ClosedInvite, Redemption
from bard.storage.roster_sync import AskAdmission
from bard.wire import founding
from bard.wire.codec import decode, encode
from bard.wire.invite_code import InviteCode
from bard.wire.keys import Key, MasterSeed
from bard.wire.kit import Kit, read_kit
from bard.wire.roster import MIN_MEMBERS, READER, Charter, Member
from bard.wire.signed import Signer

_ADMISSION_S = 120.0
_CALL_S = 10.0
_POLL_S = 0.5
_CAUSES = {
    "used": "This code has been used: it admits one newcomer.",
    "expired": "This code has expired.",
    "withdrawn": "This code has been withdrawn.",
}
_ASK_AGAIN = "Ask for a new one: `bard invite` prints it."


class _Refused(BardError):
    """Members say that the code is closed. Nobody signs that, so it may be a lie."""


class Applicant(NamedTuple):
    """A member to be: what the user said about it."""

    home: Home
    name: str
    options: HomeOptions
    kit_path: Path
    passphrase: str | None

    def check(self) -> str:
        """Refuse whatever would fail after the point of no return. Returns its `bard.toml`."""
        check_no_member(self.home)
        check_kit_path(self.home, self.kit_path)
        founding.check_name(self.name)
        if self.home.seed_file.exists():
            raise BardError(
                f"{self.home.path} holds the keys of a card, and waits for its invitation. "
                "Name a new folder with --home."
            )
        return self.options.settings_text(roster_address(self.options.address or ""))

    def entry(self, seed: MasterSeed) -> Member:
        choices = SettingChoices(self.options.assignments)
        window_ms = choices.undo_window_ms(default=DEFAULT_UNDO_WINDOW_MS)
        address = roster_address(self.options.address or "")
        return Member.from_seed(self.name, seed, address, choices.contribution, window_ms)

    def make_home(self, chain: RosterChain, seed: MasterSeed, settings: str) -> None:
        create_home(self.home, chain, Identity.from_seed(chain.group, self.name, seed), settings)
        replace_private(self.home.kit_path_file, os.fsencode(self.kit_path.resolve()))
        sync_folder(self.home.path.parent)


def start_group(founder: Applicant) -> RosterChain:
    """Found a group of one, whose home keeps the authority's key."""
    assignments, home = founder.options.assignments, founder.home
    settings, keys = founder.check(), list(map(setting_key, assignments))
    if os.path.lexists(home.authority_file):
        raise BardError(f"{home.authority_file} may be another group's key. Name a new --home.")
    rules = SettingChoices(assignments).rules_of_one()
    seed, authority = MasterSeed(os.urandom(32)), Key(os.urandom(32))
    chain = RosterChain(
        Charter.issue(authority, rules, [founder.entry(seed)], raises_f="f" not in keys)
    )
    secret = founding.Authority(founding.VERSION, chain.group, authority.seed)
    kit = Kit.for_member(chain.group, chain.latest, founder.name, seed)
    with home.being_made():
        write_kit(founder.kit_path, kit, founder.passphrase)
        try:
            replace_private(home.authority_file, founding.format_authority(secret).encode())
            replace_private(home.bare_kit_file, b"")
            founder.make_home(chain, seed, settings)
        except BaseException:
            if not home.identity_file.exists():
                home.authority_file.unlink(missing_ok=True)
                home.bare_kit_file.unlink(missing_ok=True)
                founder.kit_path.unlink()
            raise
    return chain


def join_group(newcomer: Applicant, code: InviteCode, peers: Sequence[str]) -> RosterChain:
    """Redeem a code, and make the home.

    The kit is on disk before the code is spent. So a join that is cut off goes on from that kit
    when it is run again.
    """
    choices = newcomer.options.choices((*OWN_ENTRY, *OWN_SETTINGS))
    settings, earlier = newcomer.check(), _seed_of_earlier_try(newcomer, code)
    seed = earlier or MasterSeed(os.urandom(32))
    door = Door(code, peers, newcomer.entry(seed), seed, call_and_identify)
    with newcomer.home.being_made():
        chain = asyncio.run(door.look())
        if not door.has_admitted(chain):
            m.changed(chain.verifier(), {}, "", door.redemption)
            check_parity(choices.parity, max(MIN_MEMBERS, len(chain.latest.seated()) + 1))
            kit = Kit.for_member(chain.group, chain.latest, newcomer.name, seed)
            write_kit(newcomer.kit_path, kit, newcomer.passphrase)
            try:
                chain = asyncio.run(door.enter(chain))
            except _Refused as refused:
                raise BardError(f"{refused} Use the same --kit again, or delete it.") from None
            except Malformed:
                if earlier is None:
                    newcomer.kit_path.unlink()
                raise
        newcomer.make_home(chain, seed, settings)
    return chain


def _seed_of_earlier_try(newcomer: Applicant, code: InviteCode) -> MasterSeed | None:
    path = newcomer.kit_path
    if not os.path.lexists(path):
        return None
    with suppress(Malformed):
        kit = read_kit(path, newcomer.passphrase)
        if (kit.group, kit.name) == (code.group, newcomer.name):
            return MasterSeed(kit.seed)
    raise BardError(f"{path} exists, and join overwrites nothing. Name a new file with --kit.")


class Door:
    """The newcomer's calls to the group. A `Malformed` is a refusal that a roster proves."""

    def __init__(
        self, code: InviteCode, peers: Sequence[str], entry: Member, seed: MasterSeed, call: Caller
    ) -> None:
        self._connect = call
        self._addresses = code.addresses
        self._peers = peers
        self._entry = entry
        self._invitee = code.signer()
        self._reader = Signer(code.group, entry.name, READER, seed.reader())
        self._closed: ClosedInvite | None = None
        self.redemption = Redemption.issue(code.group, self._invitee.key, entry)

    def has_admitted(self, chain: RosterChain) -> bool:
        """Whether this very code has admitted our keys, and no node has used them since."""
        member, invite = chain.latest.find(self._entry.name), self.redemption.key
        if member is None or member.keys != self._entry.keys:
            return False
        listed = chain.latest.invite(invite)
        if member.standing != "invited" or listed is None or listed.used_by != member.keys[0]:
            raise BardError(
                f"{member.name} has joined this group already, with this kit. "
                "For a new home, use `bard recover`."
            )
        return True

    def _is_said_to_be_ours(self) -> bool:
        return self._closed is not None and self._closed.used_by == self._entry.keys[0]

    async def _call(
        self, signer: Signer, address: str, request: Parcel, patience_s: float
    ) -> tuple[bytes, Parcel]:
        key, answer = await self._connect(signer, address, request, patience_s)
        with suppress(Malformed):
            closed = decode(answer.head, ClosedInvite)
            if not self._is_said_to_be_ours():
                self._closed = closed
        return key, answer

    async def look(self) -> RosterChain:
        """Fetch and verify the rosters with the code's key, or with ours once that is listed."""
        self._closed = None
        try:
            return await find_group(self._invitee, self._addresses, self._peers, call=self._call)
        except Unreachable as error:
            if self._closed is None and not isinstance(error, UnknownKey):
                raise
        try:
            return await find_group(self._reader, self._addresses, self._peers, call=self._connect)
        except UnknownKey:
            if self._is_said_to_be_ours():
                raise
        cause = _CAUSES[self._closed.cause] if self._closed else "The group knows no such code."
        raise _Refused(f"{cause} {_ASK_AGAIN}")

    async def enter(self, chain: RosterChain) -> RosterChain:
        """Ask every member that we can reach to put our entry in the log, until it is there."""
        request = Parcel(encode(AskAdmission(self.redemption)))
        with suppress(TimeoutError):
            async with asyncio.timeout(_ADMISSION_S):
                while not self.has_admitted(chain):
                    m.changed(chain.verifier(), {}, "", self.redemption)
                    roster = chain.latest
                    known = (roster[name].address for name in roster.seated())
                    addresses = filter(
                        None, dict.fromkeys([*self._peers, *self._addresses, *known])
                    )
                    calls = (self._call(self._invitee, one, request, _CALL_S) for one in addresses)
                    await asyncio.gather(*calls, return_exceptions=True)
                    await asyncio.sleep(_POLL_S)
                    with suppress(Unreachable):
                        chain = await self.look()
                return chain
        raise BardError(
            "The group has not admitted you yet: too few of its members are running. "
            "Keep the kit, and run the same command again when they are."
        )
