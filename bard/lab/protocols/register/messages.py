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


class Write(Tagged, frozen=True, tag="Write"):
    pair: Pair
    fingerprint: bytes  # empty except in P-hash


class WriteAck(Tagged, frozen=True, tag="WriteAck"):
    timestamp: Count
    fingerprint: bytes


class Read(Tagged, frozen=True, tag="Read"):
    pass


class ReadAck(Tagged, frozen=True, tag="ReadAck"):
    pass


class Reply(Tagged, frozen=True, tag="Reply"):
    current: Pair
    previous: Pair


class Detected(Tagged, frozen=True, tag="Detected"):
    server: Name


class Query(Tagged, frozen=True, tag="Query"):
    """P-cv: who wrote this timestamp?"""

    timestamp: Count


class Testimony(Tagged, frozen=True, tag="Testimony"):
    """P-cv: the writer's answer to a `Query`."""

    pair: Pair


ToServer = Write | Read | ReadAck
FromServer = WriteAck | Reply
AmongClients = Detected | Query | Testimony
