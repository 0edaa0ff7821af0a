"""Ways for producers and consumers to do less, or to do harm."""

from bard.lab.protocols.nbart.players import Consumer, Producer
from bard.lab.protocols.rounds import Post


class Withholding(Producer):
    """Signs the hash, and never sends the value."""

    def serves(self, due: list[str]) -> list[str]:
        return []


class SkippingOneConsumer(Producer):
    """Leaves out one consumer each time."""

    def serves(self, due: list[str]) -> list[str]:
        return due[1:]


class ConfirmingTooFew(Consumer):
    """Confirms one producer fewer than the observer asks for."""

    def confirm(self, value_hash: bytes) -> list[Post]:
        plan = self.intake.plan
        self.intake.struck.update(plan.producers[: plan.faulty_producers + 1])
        return super().confirm(value_hash)


class Unconfirming(Consumer):
    """Takes the value, and tells the observer nothing."""

    def confirm(self, value_hash: bytes) -> list[Post]:
        return []


class Greedy(Consumer):
    """Asks every source for the value, though it has it."""

    def wants_value(self) -> bool:
        return True
