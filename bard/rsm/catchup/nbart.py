"""The rules of NBART: who asks whom, what a consumer confirms, and whom the observer certifies.

None of this knows about rounds: the round machines use it, and so does checkpoint transfer.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import lcm
from typing import Annotated

import msgspec

from bard.errors import Malformed
from bard.wire.codec import Count, Hash, Name, Record, Signature, Tagged, encode
from bard.wire.signed import Signed, Verifier

MAX_PRODUCERS = 64


class Summary(Tagged, frozen=True, tag="Summary"):
    """The signer holds the value with this hash, and will send it in this transfer."""

    transfer: bytes
    value_hash: Hash


class Pledge(Record, frozen=True):
    """A producer's signature on a `Summary`, without the statement."""

    producer: Name
    identity: Count
    signature: Signature


class Confirmation(Tagged, frozen=True, tag="Confirmation"):
    """The signer has the value, and these producers did their part."""

    summary: Summary
    pledges: Annotated[tuple[Pledge, ...], msgspec.Meta(max_length=MAX_PRODUCERS)]


@dataclass(frozen=True)
class Plan:
    """Who produces and who consumes in one transfer, and how many of each may be Byzantine."""

    transfer: bytes  # names it, so that nothing signed for one transfer counts in another
    producers: tuple[str, ...]
    consumers: tuple[str, ...]
    faulty_producers: int
    faulty_consumers: int

    def order(self, consumer: str) -> list[str]:
        """Every producer once, in the order in which this consumer turns to them.

        Attempts are dealt round the producers like cards, all first attempts before any second
        one, which balances each attempt and the total. Whenever the deal would start to repeat,
        it moves on by one, so that nobody meets a producer twice.
        """
        producers, consumers = len(self.producers), len(self.consumers)
        period = lcm(producers, consumers)
        cards = range(self.consumers.index(consumer), producers * consumers, consumers)
        return [self.producers[(card + card // period) % producers] for card in cards]

    def sources(self, consumer: str) -> list[str]:
        """The first producers in a consumer's order: enough that one is not Byzantine."""
        return self.order(consumer)[: self.faulty_producers + 1]

    def agreed(self, signers: Mapping[bytes, Iterable[str]]) -> bytes | None:
        """The hash that more producers signed than can be Byzantine."""
        agreed = (one for one, names in signers.items() if len(set(names)) > self.faulty_producers)
        return next(agreed, None)


class Intake:
    """A consumer's record of the producers."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.struck: set[str] = set()  # they owed us the value and did not send it
        self._pledges: dict[str, tuple[bytes, Pledge]] = {}

    def hear(self, verifier: Verifier, producer: str, signed: Signed) -> bytes:
        """Take a producer's signed summary, and return its hash. The first one counts."""
        summary = verifier.open(signed, Summary)
        if signed.signer != producer or producer not in self.plan.producers:
            raise Malformed("The summary is not from a producer of this transfer.")
        # Only the signature is passed on, so the bytes must be the ones that anyone would write.
        if signed.body != encode(Summary(self.plan.transfer, summary.value_hash)):
            raise Malformed("The summary is for another transfer, or not in canonical form.")
        pledge = Pledge(producer, signed.identity, signed.signature)
        self._pledges.setdefault(producer, (summary.value_hash, pledge))
        return summary.value_hash

    def pledgers(self, value_hash: bytes) -> list[str]:
        """The producers that signed this hash."""
        return [name for name, (theirs, _) in self._pledges.items() if theirs == value_hash]

    def agreed_hash(self) -> bytes | None:
        return self.plan.agreed({one: self.pledgers(one) for one, _ in self._pledges.values()})

    def confirmation(self, value_hash: bytes) -> Confirmation:
        """The confirmation of a value, with the pledges of the producers that are not struck."""
        names = sorted(set(self.pledgers(value_hash)) - self.struck)
        pledges = tuple(self._pledges[name][1] for name in names)
        return Confirmation(Summary(self.plan.transfer, value_hash), pledges)


class Evidence:
    """The observer's record: for each consumer, the pledges that it confirmed and that verify."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.confirmed: dict[str, tuple[bytes, set[str]]] = {}

    def add(self, verifier: Verifier, consumer: str, signed: Signed) -> None:
        """Record a consumer's first confirmation, without the pledges that do not verify."""
        confirmation = verifier.open(signed, Confirmation)
        summary, producers = confirmation.summary, set()
        if signed.signer != consumer or consumer not in self.plan.consumers:
            raise Malformed("The confirmation is not from a consumer of this transfer.")
        if summary.transfer != self.plan.transfer:
            raise Malformed("The confirmation is for another transfer.")
        body = encode(summary)
        for pledge in confirmation.pledges:
            with suppress(Malformed):
                verifier.check(Signed(pledge.producer, pledge.identity, body, pledge.signature))
                producers.add(pledge.producer)
        self.confirmed.setdefault(
            consumer, (summary.value_hash, producers & {*self.plan.producers})
        )

    def _confirmed_for_value(self) -> dict[str, set[str]]:
        """The producers that each consumer confirmed, for the true value only.

        The observer never sees the value. It knows the hash by the number of its signers.
        """
        signers: dict[bytes, set[str]] = defaultdict(set)
        for value_hash, producers in self.confirmed.values():
            signers[value_hash] |= producers
        agreed = self.plan.agreed(signers)
        return {name: whom for name, (one, whom) in self.confirmed.items() if one == agreed}

    def has_produced(self, producer: str) -> bool:
        """Whether as many consumers confirmed this producer as are sure not to be Byzantine."""
        confirming = sum(producer in whom for whom in self._confirmed_for_value().values())
        return confirming >= len(self.plan.consumers) - self.plan.faulty_consumers

    def has_acknowledged(self, consumer: str) -> bool:
        """Whether this consumer confirmed enough producers that are themselves certified."""
        certified = sum(map(self.has_produced, self._confirmed_for_value().get(consumer, ())))
        return certified >= max(1, len(self.plan.producers) - self.plan.faulty_producers)
