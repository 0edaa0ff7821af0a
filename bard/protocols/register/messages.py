"""What the register's clients and servers send. All clients share one name and one key."""

from typing import Literal

from bard.wire.codec import Count, Name, Record, Tagged, digest_of

CLIENTS = "clients"  # as a recipient it means all of them, and as a sender any

Variant = Literal["P", "P-cv", "P-hash"]


class Pair(Record, frozen=True):
    timestamp: Count = 0
    value: str | None = None

    def fingerprint(self) -> bytes:
        return digest_of(self)

    def __str__(self) -> str:
        return f"{self.value!r}@{self.timestamp}"


class Write(Tagged, frozen=True):
    pair: Pair
    fingerprint: bytes  # empty except in P-hash


class WriteAck(Tagged, frozen=True):
    timestamp: Count
    fingerprint: bytes


class Read(Tagged, frozen=True):
    pass


class ReadAck(Tagged, frozen=True):
    pass


class Reply(Tagged, frozen=True):
    current: Pair
    previous: Pair


class Detected(Tagged, frozen=True):
    server: Name


class Query(Tagged, frozen=True):
    """P-cv: who wrote this timestamp?"""

    timestamp: Count


class Testimony(Tagged, frozen=True):
    pair: Pair


ToServer = Write | Read | ReadAck
FromServer = WriteAck | Reply
AmongClients = Detected | Query | Testimony
