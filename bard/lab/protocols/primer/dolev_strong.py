"""The broadcast of Dolev and Strong, repeated with a rotating leader, and its lazy variant."""

from contextlib import suppress

import msgspec

from bard.errors import Malformed
from bard.lab.protocols.primer.chains import Broadcast, Chain, Rotation
from bard.lab.protocols.rounds import CountingSigner, Inbox, Player, Post
from bard.wire.codec import decode, encode


class Deliveries(msgspec.Struct):
    delivered: list[tuple[int, str | None]] = []  # of instance and value


def proposal(instance: int) -> str:
    """The value that an honest leader broadcasts in this instance."""
    return f"value {instance + 1}"


def lazy_audience(rotation: Rotation, broadcast: Broadcast, chain: Chain) -> tuple[str, ...]:
    """Pick the fewest players to relay a chain to.

    They are just enough that, with the signers, one must be honest and finish the job.
    """
    unaware = broadcast.unaware(chain)
    if len(chain.signers) > rotation.f:
        return unaware  # the last step: nobody could finish it
    enough = min(len(rotation.names) - 1, rotation.f + 1)
    return unaware[: max(0, enough - len(broadcast.extracted[chain.value]))]


class DolevStrong(Player):
    """An obedient player: it signs each new value and relays it to all who may not have it."""

    def __init__(self, rotation: Rotation, signer: CountingSigner) -> None:
        super().__init__()
        self.rotation = rotation
        self.signer = signer
        self.broadcast = Broadcast(rotation, signer, 0)
        self.deliveries = Deliveries()

    def send(self, number: int) -> list[Post]:
        instance, step = self.rotation.place(number)
        if step == 1:
            self.broadcast = Broadcast(self.rotation, self.signer, instance)
            if self.broadcast.leader == self.signer.name:
                self.broadcast.propose(proposal(instance))
        chains = self.broadcast.relays()
        return [Post(self.audience(chain), self.pack(chain), str(chain)) for chain in chains]

    def audience(self, chain: Chain) -> tuple[str, ...]:
        """The players to relay a chain to."""
        return self.broadcast.unaware(chain)

    def pack(self, chain: Chain) -> bytes:
        return encode(chain)

    def receive(self, number: int, inbox: Inbox) -> None:
        _, step = self.rotation.place(number)
        for sender, data in inbox:
            with suppress(Malformed):
                self.on_message(step, sender, data)
        self.end_step(step)

    def on_message(self, step: int, sender: str, data: bytes) -> None:
        chain = decode(data, Chain)
        self.broadcast.check(step, sender, chain)
        self.broadcast.extract(chain)

    def end_step(self, step: int) -> None:
        if step == self.rotation.f + 1:
            value = self.broadcast.result()
            self.deliveries.delivered.append((self.broadcast.instance, value))
            self.notes.append("delivers " + ("sender-faulty" if value is None else repr(value)))

    def output(self) -> Deliveries:
        return self.deliveries


class LazyDolevStrong(DolevStrong):
    """Relays to as few as it can, and relies on the others to be obedient."""

    def audience(self, chain: Chain) -> tuple[str, ...]:
        return lazy_audience(self.rotation, self.broadcast, chain)
