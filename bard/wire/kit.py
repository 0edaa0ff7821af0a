"""The recovery kit: all that a member needs to get everything back, on part of one page.

It holds no roster. The group's id is the hash of the first roster, so whatever a peer says about
the group can be checked against it; the contacts only have to lead to one peer.
"""

from pathlib import Path

from bard.errors import Malformed
from bard.text import read_text
from bard.wire.armor import armor, decode_versioned, unarmor
from bard.wire.codec import Count, Hash, Name, Record, decode, encode
from bard.wire.keys import MasterSeed
from bard.wire.roster import Roster

VERSION = 1
_LABEL = "recovery kit"
_PREFACE = """\
The recovery kit of {name}, in the bard group {group}.
Whoever has it can read all of this member's backups. Without it, a lost disk
means lost backups. Keep a copy away from the machine that it belongs to.

"""


class Contact(Record, frozen=True):
    """Where a peer was, and which key it spoke with, when the kit was made."""

    name: Name
    address: str
    identity: Count
    key: Hash


class Kit(Record, frozen=True):
    group: Hash
    name: Name
    seed: Hash
    contacts: tuple[Contact, ...]

    @classmethod
    def for_member(cls, group: bytes, roster: Roster, name: str, seed: MasterSeed) -> "Kit":
        contacts = tuple(
            Contact(peer.name, peer.address, peer.identity, peer.keys[peer.identity])
            for peer in roster.members
            if peer.name != name and peer.address and peer.standing != "left"
        )
        return cls(group, name, seed.seed, contacts)

    def __repr__(self) -> str:
        return f"Kit({self.name})"


class Argon2id(Record, frozen=True):
    """How a passphrase becomes the key that encrypts a kit."""

    salt: bytes
    passes: Count
    memory_bytes: Count


class Envelope(Record, frozen=True):
    version: int
    lock: Argon2id | None
    body: bytes  # a `Kit`, in the clear when there is no lock


def format_kit(kit: Kit) -> str:
    preface = _PREFACE.format(name=kit.name, group=kit.group.hex()[:8])
    return preface + armor(encode(Envelope(VERSION, None, encode(kit))), _LABEL)


def parse_kit(text: str) -> Kit:
    envelope = decode_versioned(unarmor(text, _LABEL), Envelope, VERSION, _LABEL)
    if envelope.lock is not None:
        raise Malformed("This kit has a passphrase, which this bard cannot open. Upgrade bard.")
    return decode(envelope.body, Kit)


def read_kit(path: Path) -> Kit:
    try:
        return parse_kit(read_text(path))
    except Malformed as error:
        raise Malformed(f"{path}: {error}") from None
