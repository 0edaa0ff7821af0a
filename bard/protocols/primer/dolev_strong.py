"""The broadcast of Dolev and Strong, repeated with a rotating leader, and its lazy variant."""

from contextlib import suppress

import msgspec

from bard.errors import Malformed
from bard.protocols.primer.chains import Broadcast, Chain, Table
from bard.protocols.rounds import Inbox, Pen, Player, Post
from bard.wire.codec import decode, encode


class Deliveries(msgspec.Struct):
    delivered: list[tuple[int, str | None]] = []  # of instance and value


def proposal(instance: int) -> str:
    return f"value {instance + 1}"


def lazy_audience(table: Table, broadcast: Broadcast, chain: Chain) -> tuple[str, ...]:
    """Just enough that, with the signers, one of them must be honest and finish the job."""
    unaware = broadcast.unaware(chain)
    if len(chain.signers) > table.f:
        return unaware  # the last step: nobody could finish it
    enough = min(len(table.names) - 1, table.f + 1)
    return unaware[: max(0, enough - len(broadcast.extracted[chain.value]))]


class DolevStrong(Player):
    def __init__(self, table: Table, pen: Pen) -> None:
        super().__init__()
        self.table = table
        self.pen = pen
        self.broadcast = Broadcast(table, pen, 0)
        self.deliveries = Deliveries()

    def send(self, number: int) -> list[Post]:
        instance, step = self.table.place(number)
        if step == 1:
            self.broadcast = Broadcast(self.table, self.pen, instance)
            if self.broadcast.leader == self.pen.name:
                self.broadcast.propose(proposal(instance))
        chains = self.broadcast.relays()
        return [Post(self.audience(chain), self.pack(chain), str(chain)) for chain in chains]

    def audience(self, chain: Chain) -> tuple[str, ...]:
        return self.broadcast.unaware(chain)

    def pack(self, chain: Chain) -> bytes:
        return encode(chain)

    def receive(self, number: int, inbox: Inbox) -> None:
        _, step = self.table.place(number)
        for sender, data in inbox:
            with suppress(Malformed):
                self.on_message(step, sender, data)
        self.end_step(step)

    def on_message(self, step: int, sender: str, data: bytes) -> None:
        chain = decode(data, Chain)
        self.broadcast.check(step, sender, chain)
        self.broadcast.extract(chain)

    def end_step(self, step: int) -> None:
        if step == self.table.f + 1:
            value = self.broadcast.result()
            self.deliveries.delivered.append((self.broadcast.instance, value))
            self.notes.append("delivers " + ("sender-faulty" if value is None else repr(value)))

    def output(self) -> Deliveries:
        return self.deliveries


class LazyDolevStrong(DolevStrong):
    def audience(self, chain: Chain) -> tuple[str, ...]:
        return lazy_audience(self.table, self.broadcast, chain)
