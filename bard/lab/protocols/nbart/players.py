"""The players of eager and lazy NBART.

Eager: values and summaries in round 1, confirmations in round 2.

Lazy: summaries in round 1, then f+1 attempts of a request and its answer, then confirmations.
"""

from contextlib import suppress

import msgspec

from bard.errors import Malformed
from bard.lab.protocols.rounds import CountingSigner, Inbox, Player, Post, statements
from bard.rsm.catchup.nbart import Evidence, Intake, Plan, Summary
from bard.wire.codec import Record, Tagged, decode, digest, encode
from bard.wire.signed import Signed, Verifier

OBSERVER = "observer"
VALUE = "the value"  # the label of every message that carries it


class Parcel(Record, frozen=True):
    """A producer's signed hash, with or without the value. The signature covers both."""

    summary: Signed
    value: bytes | None = None


class Request(Tagged, frozen=True, tag="Request"):
    summary: Summary


class Produced(msgspec.Struct):
    value_hash: str


class Consumed(msgspec.Struct):
    value_hashes: list[str]


class Certified(msgspec.Struct):
    confirmations: int
    produced: list[str]
    acknowledged: list[str]


def last_round(plan: Plan, lazy: bool) -> int:
    return 2 + lazy * 2 * (plan.faulty_producers + 1)


class Producer(Player):
    """Sends every consumer its signed hash, and the value to those that it is a source for."""

    def __init__(
        self, plan: Plan, signer: CountingSigner, verifier: Verifier, value: bytes, lazy: bool
    ) -> None:
        super().__init__()
        self._plan = plan
        self._name = signer.name
        self._verifier = verifier
        self._value = value
        self._lazy = lazy
        self._summary = Summary(plan.transfer, digest(value))
        self._signed = signer.sign(self._summary)
        self._sources = {name: plan.sources(name) for name in plan.consumers}
        self._due = [] if lazy else [one for one, of in self._sources.items() if signer.name in of]

    def send(self, number: int) -> list[Post]:
        due, self._due, posts = self.serves(self._due), [], []
        if due:
            posts.append(Post(tuple(due), encode(Parcel(self._signed, self._value)), VALUE))
        if number == 1:
            rest = tuple(name for name in self._plan.consumers if name not in due)
            posts.append(Post(rest, encode(Parcel(self._signed)), "its signed hash"))
        return posts

    def serves(self, due: list[str]) -> list[str]:
        """Choose which of the consumers that are due the value get it: all of them."""
        return due

    def receive(self, number: int, inbox: Inbox) -> None:
        """Note the requests to answer in the next round.

        Only a consumer whose turn it is to ask us counts, which bounds what one can cost.
        """
        if not self._lazy or number % 2:
            return
        attempt = number // 2 - 1
        for sender, request in statements(self._verifier, inbox, Request):
            is_our_turn = self._sources.get(sender, [])[attempt : attempt + 1] == [self._name]
            if is_our_turn and request.summary == self._summary and sender not in self._due:
                self._due.append(sender)

    def output(self) -> Produced:
        return Produced(self._summary.value_hash.hex())


class Consumer(Player):
    """Obtains the value whose hash the producers agree on, and confirms it to the observer."""

    def __init__(self, plan: Plan, signer: CountingSigner, verifier: Verifier, lazy: bool) -> None:
        super().__init__()
        self.intake = Intake(plan)
        self._signer = signer
        self._verifier = verifier
        self._lazy = lazy
        self._last_round = last_round(plan, lazy)
        self._sources = plan.sources(signer.name)
        self._owing = [] if lazy else self._sources  # whose value is due in this round
        self._hash: bytes | None = None
        self._value: bytes | None = None
        self._consumed: list[str] = []

    def send(self, number: int) -> list[Post]:
        if self._hash is None:
            return []
        if number == self._last_round:
            return self._finish()
        if number % 2 == 0 and self.wants_value():
            source = self._sources[number // 2 - 1]
            if source in self.intake.pledgers(self._hash):
                self._owing = [source]
                request = Request(Summary(self.intake.plan.transfer, self._hash))
                return [self._signer.post([source], request, "a request")]
        return []

    def wants_value(self) -> bool:
        return self._value is None

    def receive(self, number: int, inbox: Inbox) -> None:
        if number % 2 == 0:
            return
        values: dict[tuple[str, bytes], bytes] = {}
        for sender, data in inbox:
            with suppress(Malformed):
                parcel = decode(data, Parcel)
                if number == 1:
                    self.intake.hear(self._verifier, sender, parcel.summary)
                if parcel.value is not None:
                    values[sender, digest(parcel.value)] = parcel.value
        self._hash = self.intake.agreed_hash()
        for source in self._owing:
            if self._hash is not None and (source, self._hash) in values:
                self._value = values[source, self._hash]
            else:
                self.intake.struck.add(source)
                self.notes.append(f"strikes {source}, which did not send the value")
        self._owing = []

    def _finish(self) -> list[Post]:
        if self._value is None:
            return []
        value_hash = digest(self._value)
        self._consumed.append(value_hash.hex())
        self.notes.append(f"consumes {value_hash.hex()[:8]}")
        return self.confirm(value_hash)

    def confirm(self, value_hash: bytes) -> list[Post]:
        confirmation = self.intake.confirmation(value_hash)
        names = " ".join(pledge.producer for pledge in confirmation.pledges)
        return [self._signer.post([OBSERVER], confirmation, f"its confirmation of {names}")]

    def output(self) -> Consumed:
        return Consumed(self._consumed)


class Observer(Player):
    """Certifies, from the confirmations, which producers and consumers did their part."""

    def __init__(self, plan: Plan, verifier: Verifier, lazy: bool) -> None:
        super().__init__()
        self._evidence = Evidence(plan)
        self._verifier = verifier
        self._last_round = last_round(plan, lazy)
        self._certified: Certified | None = None

    def send(self, number: int) -> list[Post]:
        return []

    def receive(self, number: int, inbox: Inbox) -> None:
        if number != self._last_round:
            return
        evidence, plan = self._evidence, self._evidence.plan
        for sender, data in inbox:
            with suppress(Malformed):
                evidence.add(self._verifier, sender, decode(data, Signed))
        produced = list(filter(evidence.has_produced, plan.producers))
        acknowledged = list(filter(evidence.has_acknowledged, plan.consumers))
        self._certified = Certified(len(evidence.confirmed), produced, acknowledged)
        self.notes.append(f"certifies {' '.join(produced + acknowledged) or 'nobody'}")

    def output(self) -> Certified | None:
        return self._certified
