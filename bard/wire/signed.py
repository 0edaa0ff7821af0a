"""Signed statements.

A signature covers the group id, the signer's name and the exact bytes of the statement, which
begin with its type. It cannot be replayed as another type, by another member or in another group.
"""

from typing import TypeVar

from bard.errors import Malformed
from bard.wire.codec import Name, Record, Signature, Tagged, decode, digest, encode
from bard.wire.keys import Key, verify
from bard.wire.roster import Roster

S = TypeVar("S", bound=Tagged)


class Signed(Record, frozen=True):
    """An encoded statement with its signature. `Verifier` opens it."""

    signer: Name
    identity: int
    body: bytes
    signature: Signature

    def peek(self, kind: type[S]) -> S:
        """The statement, unverified: for one that was checked before or that we signed."""
        return decode(self.body, kind)

    @property
    def id(self) -> bytes:
        """A hash of the signer's name and the statement, whichever identity signed it."""
        return digest(self.signer.encode() + b"\0" + self.body)


def _message(group: bytes, signer: str, body: bytes) -> bytes:
    """The bytes that a signature covers."""
    return b"bard 1 statement\0" + group + signer.encode() + b"\0" + body


class Signer:
    """Signs statements as one identity of one member, in one group."""

    def __init__(self, group: bytes, name: str, identity: int, key: Key) -> None:
        self.group = group
        self.name = name
        self.identity = identity
        self.key = key

    def sign(self, statement: Tagged) -> Signed:
        return self.sign_bytes(encode(statement))

    def sign_bytes(self, body: bytes) -> Signed:
        """Sign a statement that is encoded already."""
        signature = self.key.sign(_message(self.group, self.name, body))
        return Signed(self.name, self.identity, body, signature)


class Verifier:
    """Checks statements against one roster. Every method raises `Malformed` on a bad one."""

    def __init__(self, group: bytes, roster: Roster) -> None:
        self.group = group
        self.roster = roster

    def check(self, signed: Signed) -> None:
        """Verify the signature alone, without decoding the statement."""
        key = self.roster[signed.signer].key(signed.identity)
        message = _message(self.group, signed.signer, signed.body)
        if key is None or not verify(key, message, signed.signature):
            raise Malformed(f"The signature of {signed.signer} does not verify.")

    def open_any(self, signed: Signed, kind: type[S]) -> S:
        """Verify and decode a statement by any key of a member, the read-only one included."""
        self.check(signed)
        return signed.peek(kind)

    def open(self, signed: Signed, kind: type[S]) -> S:
        """Verify and decode a statement by any linked identity of a member, past or future."""
        if signed.identity < 0:
            raise Malformed(f"The read-only key of {signed.signer} cannot sign this.")
        return self.open_any(signed, kind)

    def open_seated(self, signed: Signed, kind: type[S]) -> S:
        """Verify and decode a statement by an identity that may use a seat now."""
        if not self.roster.may_speak(signed.signer, signed.identity):
            raise Malformed(f"This identity of {signed.signer} holds no seat.")
        return self.open_any(signed, kind)

    def open_canonical(self, signed: Signed, kind: type[S]) -> S:
        """Like `open_seated`, for a statement whose signature will be kept without its bytes.

        MessagePack can spell one value in several ways, and only ours would verify later.
        """
        statement = self.open_seated(signed, kind)
        if encode(statement) != signed.body:
            raise Malformed("The statement is not in canonical form.")
        return statement
