"""Keeps a recovery kit's file in order: compares it with the roster, rewrites it and finds it."""

import asyncio
import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from bard.client.kit.discovery import find_with_kit
from bard.client.membership.roster_client import fetch_rosters
from bard.client.repository import connect
from bard.errors import BardError
from bard.home.folder import Home, replace_private
from bard.wire.armor import read_armored, short_id
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit, format_kit, read_kit

_USUAL_FOLDERS = ("", "Desktop", "Documents", "Downloads")
_MOST_KIT_BYTES = 1 << 20


class KitLookup(NamedTuple):
    """What the group says about a kit's member."""

    standing: str
    identities_left: int
    fresh: Kit  # the kit as it would be written today
    is_current: bool  # the old one lists the same members and addresses


def unlock(path: Path, ask_passphrase: Callable[[], str | None]) -> tuple[Kit, str | None]:
    """Read a kit, and return it with the passphrase that it took, if any."""
    used = None

    def ask() -> str | None:
        nonlocal used
        used = ask_passphrase()
        return used

    kit = read_kit(path, ask)
    return kit, used


def rewrite(path: Path, kit: Kit, passphrase: str | None) -> None:
    replace_private(path, format_kit(kit, passphrase).encode())


def addresses(kit: Kit) -> dict[str, str]:
    return {one.name: one.address for one in kit.contacts}


def look_up(kit: Kit, peers: Sequence[str]) -> KitLookup:
    """Fetch the roster from the members, at the kit's addresses and at `peers`."""
    roster = asyncio.run(find_with_kit(kit, peers)).latest
    member = roster[kit.name]
    fresh = Kit.for_member(kit.group, roster, kit.name, MasterSeed(kit.seed))
    left = len(member.keys) - 1 - member.identity
    return KitLookup(member.standing, left, fresh, addresses(kit) == addresses(fresh))


def _is_home_of(home: Home, kit: Kit) -> bool:
    if not home.identity_file.exists():
        return False
    identity = home.read_identity()
    return (identity.group, identity.name) == (kit.group, kit.name)


def peers_from(home: Home, kit: Kit) -> list[str]:
    """For a kit that knows no member: the addresses that its own node knows, if that runs here."""
    with suppress(BardError):
        if not kit.contacts and _is_home_of(home, kit):
            with closing(connect(home)) as node:
                roster = fetch_rosters(node).latest
            return [roster[name].address for name in roster.seated() if roster[name].address]
    return []


def note_refreshed(home: Home, kit: Kit) -> None:
    if kit.contacts and home.bare_kit_file.exists() and _is_home_of(home, kit):
        home.bare_kit_file.unlink()


def find_kits(home: Home, group: bytes, name: str, given: Path | None = None) -> list[Path]:
    """Look for this member's kit where `join` wrote it, and where people tend to leave files."""
    candidates = [given] if given else []
    with suppress(OSError):
        candidates.append(Path(os.fsdecode(home.kit_path_file.read_bytes())))
    above = home.path.resolve().parent
    folders = [home.path, above, above / "kits", Path(os.curdir)]
    folders += (Path(os.path.expanduser(f"~/{one}")) for one in _USUAL_FOLDERS)
    for folder in folders:
        with suppress(OSError):
            candidates += sorted(folder.glob("*.kit"))
    return list(dict.fromkeys(one.resolve() for one in candidates if _is_kit_of(one, group, name)))


def _is_kit_of(path: Path, group: bytes, name: str) -> bool:
    """Whether the file is that member's kit. One with a passphrase is known by its first line."""
    with suppress(OSError, BardError):
        if path.is_file() and path.stat().st_size < _MOST_KIT_BYTES:
            if f"kit of {name}, in the bard group {short_id(group)}" in read_armored(path):
                return True
            kit = read_kit(path)
            return (kit.group, kit.name) == (group, name)
    return False
