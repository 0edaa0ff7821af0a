"""An honest replica whose messages and batches pass through the coalition's steps."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from heapq import merge
from typing import Any

from msgspec.structs import replace

from bard.errors import Malformed
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.editor import with_fresh_ids
from bard.lab.adversary.kinds import Route, kind_named, open_bytes
from bard.lab.adversary.limits import Values
from bard.lab.adversary.other_history import Fork
from bard.lab.adversary.scenario import Misdeed, Tampering
from bard.lab.sim.world import Machine
from bard.net.transport import Peer
from bard.rsm import messages as m
from bard.rsm.machine import open_batch
from bard.rsm.records import MAX_BATCH_BYTES, Batch, Entry
from bard.rsm.replica import Replica
from bard.rsm.source import Source
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import encode
from bard.witness.records import Escalation

_FRAMING_BYTES = 5


def volunteered(coalition: Coalition, number: int, values: Values) -> Iterator[Any]:
    """Yield the records that a step sends unasked, each edited on its own."""
    step = coalition.moves[number]
    assert isinstance(step, Tampering)
    coalition.note_use(number, values.me, step.kind)
    record = coalition.memory.record(step.kind, step.source)
    if record is None:
        record = values.make_record(kind_named(step.route, step.kind))
    if step.route == "propose" and step.source != "oldest":  # a repeat would change nothing
        record = with_fresh_ids(record, values)
    for _ in range(step.copies):
        yield coalition.edit(number, values, record)


def _evenly(floods: list[Iterator[bytes]]) -> Iterator[bytes]:
    """Merge floods of commands so that each gets an equal share of the bytes."""

    def with_offsets(flood: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
        offset = 0
        for command in flood:
            yield offset, command
            offset += len(command) + _FRAMING_BYTES

    return (command for _, command in merge(*map(with_offsets, floods), key=lambda one: one[0]))


class _HurriedSource:
    """The node's own source of commands, which has work for as long as a step hurries."""

    def __init__(self, source: Source, replica: "TamperingReplica") -> None:
        self._source = source
        self._replica = replica

    def has_commands(self, now_ms: int) -> bool:
        return self._source.has_commands(now_ms) or self._replica.is_hurried()

    def commands(self, now_ms: int) -> tuple[list[bytes], bool]:
        commands, more = self._source.commands(now_ms)
        return commands, more or self._replica.is_hurried()


class TamperingReplica(Replica):
    """Subclass it with a `coalition` and a `machine`."""

    coalition: Coalition
    machine: Machine

    def __init__(self, *arguments: Any) -> None:
        self._ignored: set[tuple[str, str]] = set()
        self._fork: tuple[Fork, Misdeed] | None = None
        self._volunteered_s: dict[int, float] = {}
        self._unasked = {
            number: move
            for number, move in enumerate(self.coalition.moves)
            if isinstance(move, Tampering) and move.is_unasked and move.route == "propose"
        }
        super().__init__(*arguments)
        self.source = _HurriedSource(self.source, self)

    def _is_running(self) -> bool:
        return self.machine.node is not None and self.machine.node.replica is self

    def _steps(self, route: Route, kind: str, peer: str | None) -> list[tuple[int, Tampering]]:
        if not self._is_running():
            return []
        return list(self.coalition.steps_for(self.me, route, kind, Peer(peer, 0) if peer else None))

    def _rework(
        self, route: Route, record: Any, peer: str | None, steps: list[tuple[int, Tampering]]
    ) -> list[Any]:
        """What goes out in a record's place: nothing, itself, or copies of something else."""
        coalition, copies = self.coalition, 1
        for number, step in steps:
            if step.action == "drop":
                return []
            if step.action == "replay":
                record = coalition.memory.record(type(record).__name__, "oldest") or record
            if step.edits:
                record = coalition.edit(number, coalition.values(self.machine, route, peer), record)
            copies = max(copies, step.copies)
        return [record] * copies

    def _later(self, steps: list[tuple[int, Tampering]], work: Any) -> None:
        """Do the work now, or after the longest delay among the steps."""

        def late() -> None:
            if self._is_running() and self.machine.node is not None:
                with suppress(Malformed):
                    work()
                self.machine.node.driver.wake()

        if delays := [step.seconds for _, step in steps if step.action == "delay"]:
            self.coalition.world.loop.call_later(max(delays), late)
        else:
            work()

    # Messages

    def send(self, peer: str, message: m.Message) -> None:
        kind = type(message).__name__
        self.coalition.memory.note(kind, message, is_own=True)
        # Two cheats that turn each other's answers into questions would only flood each other.
        is_plain = isinstance(message, m.Status) and peer in self.coalition.world.cheats
        steps = [] if is_plain else self._steps("send", kind, peer)
        for reworked in self._rework("send", message, peer, steps):
            self._later(steps, partial(Replica.send, self, peer, reworked))

    def receive(self, peer: str, message: m.Message, now_ms: int) -> None:
        kind = type(message).__name__
        self.coalition.memory.note(kind, message, is_own=False)
        if self._fork and self._is_shown(self._fork[1], peer):
            self._send_all(self._fork[0].answer(peer, message))
        steps = self._steps("receive", kind, peer)
        actions = {step.action for _, step in steps}
        if "ignore once" in actions:
            self._ignored ^= {(peer, kind)}
        if "drop" not in actions and not (
            "ignore once" in actions and (peer, kind) in self._ignored
        ):
            self._later(steps, lambda: Replica.receive(self, peer, message, monotonic_ms()))

    def volunteer(self, number: int, peer: str) -> None:
        values = self.coalition.values(self.machine, "send", peer)
        self.outbox += [(peer, one) for one in volunteered(self.coalition, number, values)]

    # Another history

    def show_fork(self, move: Misdeed) -> None:
        """Extend the fork past the group's log, and have it speak beside us, if we can make one."""
        world = self.coalition.world
        if world.charter.open().seated() != [self.me]:
            return
        fork = self._fork[0] if self._fork else Fork(world, self.me, self.coalition.random)
        self._fork = fork, move
        fork.overtake(self.log.height)
        for peer in self.peers():
            self._send_all(fork.greet(peer) if self._is_shown(move, peer) else [])

    def _is_shown(self, move: Misdeed, peer: str) -> bool:
        return self.coalition.is_active(move, self.me) and peer in (move.peers or [peer])

    def _send_all(self, outbox: list[tuple[str, m.Message]]) -> None:
        for peer, message in outbox:
            self.send(peer, message)

    # Batches

    def is_hurried(self) -> bool:
        steps = self._unasked.values()
        return any(not one.seconds and self.coalition.is_active(one, self.me) for one in steps)

    def _decide(self, entry: Entry, now_ms: int) -> None:
        is_own, batch = self.log.state.schedule.sender == self.me, open_batch(entry.value)
        for record in (batch, *map(open_bytes, batch.commands[:16])) if batch else ():
            self.coalition.memory.note(type(record).__name__, record, is_own)
        for record in map(open_bytes, batch.commands) if batch and self.coalition.refused_s else ():
            if isinstance(record, Escalation):
                self.coalition.note_pursued(record.request)
        super()._decide(entry, now_ms)

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        batch = super().make_batch(now_ms, wall_ms)
        if not self._is_running():
            return batch
        if self.coalition.are_too_many():  # its own cheating may have made others its debtors
            batch = replace(batch, badlist=b"")
        commands, room = [], MAX_BATCH_BYTES - len(encode(replace(batch, commands=())))
        for command in self._commands(batch):
            if (room := room - len(command) - _FRAMING_BYTES) < 0:
                break
            commands.append(command)
        batch = replace(batch, commands=tuple(commands))
        reworked = self._rework("propose", batch, None, self._steps("propose", "Batch", None))
        fits = reworked and len(encode(reworked[0])) <= MAX_BATCH_BYTES  # or its own node stops
        return reworked[0] if fits else Batch(batch.time_ms, batch.service_ms)

    def _commands(self, batch: Batch) -> Iterator[bytes]:
        for command in map(open_bytes, batch.commands):
            steps = self._steps("propose", type(command).__name__, None)
            yield from map(encode, self._rework("propose", command, None, steps))
        coalition, now_s = self.coalition, self.coalition.world.now_s
        floods: list[Iterator[bytes]] = []
        for number, step in self._unasked.items():
            is_rested = now_s >= self._volunteered_s.get(number, 0) + step.seconds
            if coalition.is_active(step, self.me) and is_rested and coalition.is_due(number):
                self._volunteered_s[number] = now_s
                values = coalition.values(self.machine, "propose", next(iter(step.peers), None))
                floods.append(map(encode, volunteered(coalition, number, values)))
        yield from _evenly(floods)
