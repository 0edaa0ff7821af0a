"""Agreement on a bit by one exchange of votes, and broadcast built on that agreement."""

from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec

from bard.lab.protocols.rounds import CountingSigner, Inbox, Player, Post, statements
from bard.wire.codec import Count, Tagged
from bard.wire.signed import Verifier


class Bit(Tagged, frozen=True, tag="Bit"):
    round: Count
    bit: Literal[0, 1]


class Decision(msgspec.Struct):
    bit: int | None = None
    aborted: bool = False  # in detectable broadcast


def post_bit(signer: CountingSigner, to: Sequence[str], number: int, bit: int) -> Post:
    return signer.post(to, Bit(number, 1 if bit else 0), str(bit))


class Majority(Player):
    """Sends its bit to all, and outputs the majority of the votes. A tie gives 0."""

    def __init__(
        self, names: Sequence[str], signer: CountingSigner, verifier: Verifier, bit: int
    ) -> None:
        super().__init__()
        self.bit = bit
        self._signer = signer
        self._others = [name for name in names if name != signer.name]
        self._verifier = verifier
        self._decision = Decision()

    def send(self, number: int) -> list[Post]:
        return [post_bit(self._signer, self._others, number, self.bit)]

    def bits(self, number: int, inbox: Inbox) -> dict[str, int]:
        """Each sender's vote in this round. It has one, however many it sent."""
        votes = statements(self._verifier, inbox, Bit)
        return {sender: vote.bit for sender, vote in votes if vote.round == number}

    def receive(self, number: int, inbox: Inbox) -> None:
        votes = {**self.bits(number, inbox), self._signer.name: self.bit}
        self._decision.bit = int(2 * sum(votes.values()) > len(votes))
        self.notes.append(f"outputs {self._decision.bit}")

    def output(self) -> Decision:
        return self._decision


class MajorityBroadcast(Majority):
    """The first player sends its bit, and all then agree on what they got. Silence counts as 0."""

    def __init__(
        self, names: Sequence[str], signer: CountingSigner, verifier: Verifier, bit: int
    ) -> None:
        super().__init__(names, signer, verifier, bit)
        self._sender = names[0]

    def send(self, number: int) -> list[Post]:
        return super().send(number) if number == 2 or self._signer.name == self._sender else []

    def receive(self, number: int, inbox: Inbox) -> None:
        if number == 2:
            super().receive(number, inbox)
        elif self._signer.name != self._sender:
            self.bit = self.bits(number, inbox).get(self._sender, 0)


class Scripted(Player):
    """A corrupt player. Its script gives, by round and recipient, the bit to send."""

    def __init__(
        self, signer: CountingSigner, script: Mapping[int, Mapping[str, int | None]]
    ) -> None:
        super().__init__()
        self._signer = signer
        self._script = script

    def send(self, number: int) -> list[Post]:
        bits = self._script.get(number, {})
        groups = {bit: [name for name in bits if bits[name] == bit] for bit in (0, 1)}
        return [post_bit(self._signer, to, number, bit) for bit, to in groups.items() if to]

    def receive(self, number: int, inbox: Inbox) -> None:
        pass

    def output(self) -> Decision:
        return Decision()
