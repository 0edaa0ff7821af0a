"""The interface of a round-based protocol's players, and their signed messages.

In each round, from 1 on, every player sends and then receives all that was sent to it in that
round. The channel names the sender. A player touches no socket, clock or global random source.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from bard.errors import Malformed
from bard.wire.codec import NO_HASH, Tagged, decode, decode_any, encode
from bard.wire.keys import Key
from bard.wire.roster import Member, Roster, Rules
from bard.wire.signed import Signed, Signer, Verifier

Inbox = Sequence[tuple[str, bytes]]  # of sender and message


class Post(NamedTuple):
    """One message to send, with its recipients."""

    to: tuple[str, ...]
    data: bytes
    label: str  # for the trace; it is not sent


class CountingSigner(Signer):
    """A signer that counts its signatures."""

    def __init__(self, group: bytes, name: str, key: Key) -> None:
        super().__init__(group, name, 0, key)
        self._tally: Counter[str] = Counter()

    def sign(self, statement: Tagged) -> Signed:
        self._tally["signatures"] += 1
        return super().sign(statement)

    @property
    def count(self) -> int:
        return self._tally["signatures"]

    def with_key(self, key: Key) -> "CountingSigner":
        """Return a signer with another key, whose signatures add to the same count."""
        signer = CountingSigner(self.group, self.name, key)
        signer._tally = self._tally
        return signer

    def post(self, to: Iterable[str], statement: Tagged, label: str) -> Post:
        """Sign a statement and address it."""
        return Post(tuple(to), encode(self.sign(statement)), label)


def verifier_for(group: bytes, keys: Mapping[str, bytes]) -> Verifier:
    """Make a verifier from each player's public key."""
    members = tuple(Member(name, (key,), key, "", 0) for name, key in keys.items())
    return Verifier(group, Roster(NO_HASH, Rules(0), members))


def open_message(verifier: Verifier, sender: str, data: bytes, kind: Any) -> Any:
    """Verify a message made by `CountingSigner.post`, and decode it. `kind` may be a union."""
    signed = decode(data, Signed)
    if signed.signer != sender:
        raise Malformed("The message is signed by someone other than its sender.")
    verifier.check(signed)
    return decode_any(signed.body, kind)


def statements(verifier: Verifier, inbox: Inbox, kind: Any) -> Iterator[tuple[str, Any]]:
    """Yield each sender with its statement. A message that does not verify counts as not sent."""
    for sender, data in inbox:
        with suppress(Malformed):
            yield sender, open_message(verifier, sender, data, kind)


class Player(ABC):
    """One party to a protocol. In each round `send` is called, and then `receive`."""

    def __init__(self) -> None:
        self.notes: list[str] = []  # for the trace; the host takes them away

    @abstractmethod
    def send(self, number: int) -> list[Post]: ...

    @abstractmethod
    def receive(self, number: int, inbox: Inbox) -> None: ...

    @abstractmethod
    def output(self) -> object:
        """Return the result that the properties are checked on. It must convert to JSON."""
