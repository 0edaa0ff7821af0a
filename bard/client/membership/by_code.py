"""Starting a group alone, and joining one with a code. Each makes a whole home or none."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bard.client.membership.door import CodeRefused, Door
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
from bard.net.bootstrap import call_and_identify
from bard.rsm.certificates import RosterChain
from bard.storage.ledger import membership as m
from bard.wire import founding
from bard.wire.invite_code import InviteCode
from bard.wire.keys import Key, MasterSeed
from bard.wire.kit import Kit, read_kit
from bard.wire.roster import MIN_MEMBERS, Charter, Member

_KEEP_KIT = (
    "Keep the kit until you have joined: members that are away may have admitted its keys. "
    "Run this again when they are back. If it is still refused, the same --kit serves for a "
    "new code."
)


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
    when it is run again. No refusal deletes it then, since its keys may be in the roster.
    """
    choices = newcomer.options.choices((*OWN_ENTRY, *OWN_SETTINGS))
    settings = newcomer.check()
    seed = _seed_of_earlier_try(newcomer, code) or MasterSeed(os.urandom(32))
    door = Door(code, peers, newcomer.entry(seed), seed, call_and_identify)
    with newcomer.home.being_made():
        try:
            chain = asyncio.run(door.look())
            if not door.has_admitted(chain):
                m.changed(chain.verifier(), {}, "", door.redemption)
                check_parity(choices.parity, max(MIN_MEMBERS, len(chain.latest.seated()) + 1))
                kit = Kit.for_member(chain.group, chain.latest, newcomer.name, seed)
                write_kit(newcomer.kit_path, kit, newcomer.passphrase)
                chain = asyncio.run(door.enter(chain))
        except (CodeRefused, Malformed) as refused:
            if not newcomer.kit_path.exists():
                raise
            raise BardError(f"{refused}\n{_KEEP_KIT}") from None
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
