"""The recovery kit: all that a member needs to get everything back, on part of one page.

It holds no roster. The group's id is the hash of the first roster, so whatever a peer says about
the group can be checked against it; the contacts only have to lead to one peer.
"""

import os
import unicodedata
from collections.abc import Callable
from pathlib import Path

from nacl.exceptions import CryptoError
from nacl.pwhash import argon2id
from nacl.secret import SecretBox

from bard.errors import BardError, Malformed
from bard.wire.armor import armor, decode_versioned, naming, read_armored, short_id, unarmor
from bard.wire.codec import Count, Hash, Name, Record, decode, encode
from bard.wire.keys import MasterSeed
from bard.wire.roster import Roster

VERSION = 1
_LABEL = "recovery kit"
_PREFACE = """\
The recovery kit of {name}, in the bard group {group}.
Whoever has it can read all of this member's backups. Without it, a lost disk
means lost backups. Keep a copy away from the machine that it belongs to.
To start again on a new machine: bard recover --kit THIS-FILE
{note}
"""
_LOCKED_NOTE = "It opens only with its passphrase, which nobody can reset.\n"
_PASSES, _MEMORY_BYTES = 3, 256 << 20  # libsodium's "moderate"
_MOST_PASSES, _MOST_MEMORY_BYTES = 16, 1 << 30
_SALT_BYTES = 16

# A function is called only if the kit turns out to have a passphrase.
Passphrase = str | Callable[[], str | None] | None


class Contact(Record, frozen=True):
    """Where a peer was, and which key it spoke with, when the kit was made."""

    name: Name
    address: str
    identity: Count
    key: Hash


class Kit(Record, frozen=True):
    """A member's master seed, its group, and the peers to ask first."""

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
    """A kit as it is written down, encrypted if it has a passphrase."""

    version: int
    lock: Argon2id | None
    body: bytes  # a `Kit`, in the clear when there is no lock


def format_kit(kit: Kit, passphrase: str | None = None) -> str:
    envelope = Envelope(VERSION, None, encode(kit))
    if passphrase:
        lock = Argon2id(os.urandom(_SALT_BYTES), _PASSES, _MEMORY_BYTES)
        envelope = Envelope(VERSION, lock, bytes(_box(lock, passphrase).encrypt(envelope.body)))
    note = _LOCKED_NOTE if passphrase else ""
    preface = _PREFACE.format(name=kit.name, group=short_id(kit.group), note=note)
    return preface + armor(encode(envelope), _LABEL)


def parse_kit(text: str, passphrase: Passphrase = None) -> Kit:
    envelope = decode_versioned(unarmor(text, _LABEL), Envelope, VERSION, _LABEL)
    if envelope.lock is None:
        return decode(envelope.body, Kit)
    words = passphrase() if callable(passphrase) else passphrase
    if not words:
        raise Malformed(
            "This kit has a passphrase. Run the command on a terminal to be asked for it, "
            "or give it in BARD_PASSPHRASE or with --passphrase-file."
        )
    try:
        return decode(_box(envelope.lock, words).decrypt(envelope.body), Kit)
    except CryptoError:
        raise Malformed(
            "The passphrase is wrong; the kit itself is intact. "
            "Check capitals and the keyboard layout, then try again."
        ) from None


def read_kit(path: Path, passphrase: Passphrase = None) -> Kit:
    with naming(path):
        return parse_kit(read_armored(path), passphrase)


def _box(lock: Argon2id, passphrase: str) -> SecretBox:
    """The cipher for a passphrase. The settings are bounded, since they come from a file."""
    is_bounded = 0 < lock.passes <= _MOST_PASSES and 8192 <= lock.memory_bytes <= _MOST_MEMORY_BYTES
    if len(lock.salt) != _SALT_BYTES or not is_bounded:
        raise Malformed("This kit's passphrase has settings that this bard refuses. Upgrade bard.")
    # Keyboards differ in how they spell one accented letter.
    words = unicodedata.normalize("NFKC", passphrase).encode("utf-8", "surrogateescape")
    try:
        key = argon2id.kdf(SecretBox.KEY_SIZE, words, lock.salt, lock.passes, lock.memory_bytes)
    except CryptoError:
        raise BardError(
            f"A kit's passphrase takes {lock.memory_bytes >> 20} MiB of memory to work with. "
            "Free that much, or use a larger machine."
        ) from None
    return SecretBox(key)
