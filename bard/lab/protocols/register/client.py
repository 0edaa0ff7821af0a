"""A client of the register, in its three variants. One round is the paper's delta.

A read returns only a pair that every trusted server reports, and one of those is honest. A server
loses that trust only for something that an honest one never does.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from random import Random

import msgspec

from bard.lab.protocols.register import messages as m
from bard.lab.protocols.register.history import Operation
from bard.lab.protocols.rounds import CountingSigner, Inbox, Player, Post, statements
from bard.wire.codec import Tagged
from bard.wire.signed import Verifier

OPERATION_ROUNDS = 7  # none takes longer

Steps = Generator[None, None, None]  # each `yield` waits for the end of a round


class ClientHistory(msgspec.Struct):
    """A client's output: its operations, and the servers that it caught."""

    operations: list[Operation] = []
    detected: list[str] = []


class Client(Player):
    """Runs a script of reads and writes, and stops trusting the servers that it catches."""

    def __init__(
        self,
        variant: m.Variant,
        signer: CountingSigner,
        verifier: Verifier,
        servers: Sequence[str],
        script: Mapping[int, str | None],
        check_rate: float,
        random: Random,
    ) -> None:
        """`script` gives, by round, a value to write or None for a read."""
        super().__init__()
        self._variant = variant
        self._signer = signer
        self._verifier = verifier
        self._servers = tuple(servers)
        self._script = script
        self._check_rate = check_rate
        self._random = random
        self._trusted = list(servers)
        self._latest = m.WriteAck(0, b"")  # the last write that all trusted servers acknowledged
        self._acks: dict[m.WriteAck, set[str]] = defaultdict(set)
        self._replies: dict[str, set[m.Pair]] = defaultdict(set)
        self._written: dict[int, m.Pair] = {}
        self._testimony: dict[int, m.Pair] = {}
        self._outbox: list[Post] = []
        self._steps: Steps | None = None
        self._history = ClientHistory()

    def send(self, number: int) -> list[Post]:
        if number in self._script:
            value = self._script[number]
            operation = Operation("read" if value is None else "write", value, number)
            self._history.operations.append(operation)
            self._replies.clear()
            self._steps = self._read(operation) if value is None else self._write(value)
            self._resume(number)
        posts, self._outbox = self._outbox, []
        return posts

    def receive(self, number: int, inbox: Inbox) -> None:
        for sender, message in statements(self._verifier, inbox, m.FromServer | m.AmongClients):
            match message, sender == m.CLIENTS:
                case m.WriteAck(), False if message.timestamp > self._latest.timestamp:
                    self._acks[message].add(sender)
                case m.Reply(current, previous), False:
                    self._replies[sender] |= {current, previous}
                case m.Detected(server), True if server in self._trusted:
                    self._trusted.remove(server)
                case m.Query(timestamp), True if timestamp in self._written:
                    pair = self._written[timestamp]
                    self._post([m.CLIENTS], m.Testimony(pair), f"its word for {pair}")
                case m.Testimony(pair), True:
                    self._testimony[pair.timestamp] = pair
        for ack, servers in list(self._acks.items()):
            if servers.issuperset(self._trusted) and ack.timestamp > self._latest.timestamp:
                self._latest = ack
                del self._acks[ack]
        self._resume(number)

    def output(self) -> ClientHistory:
        return self._history

    def _resume(self, number: int) -> None:
        """Run the current operation up to its next wait, and record its end."""
        if self._steps is not None and next(self._steps, "done"):
            operation, self._steps = self._history.operations[-1], None
            operation.ended = number
            self.notes.append(f"ends its {operation}")

    def _post(self, to: Iterable[str], message: Tagged, label: str) -> None:
        self._outbox.append(self._signer.post(to, message, label))

    def _detect(self, is_faulty: Callable[[str], bool], reason: str) -> None:
        """Stop trusting each server that `is_faulty`, and tell the other clients."""
        for server in list(filter(is_faulty, self._trusted)):
            self._trusted.remove(server)
            self._history.detected.append(server)
            self._post([m.CLIENTS], m.Detected(server), f"that {server} {reason}")

    def _detect_other_than(self, pair: m.Pair) -> None:
        """Detect the servers that reported another value with this pair's timestamp."""
        self._detect_values(pair.timestamp, lambda theirs: theirs == pair)

    def _detect_values(self, timestamp: int, is_right: Callable[[m.Pair], bool]) -> None:
        def has_lied(server: str) -> bool:
            pairs = self._replies[server]
            return any(one.timestamp == timestamp and not is_right(one) for one in pairs)

        self._detect(has_lied, "reported a value that was not written")

    def _write(self, value: str) -> Steps:
        pair = m.Pair(self._latest.timestamp + 1, value)
        ack = m.WriteAck(pair.timestamp, pair.fingerprint() if self._variant == "P-hash" else b"")
        self._written[pair.timestamp] = pair
        self._post(self._servers, m.Write(pair, ack.fingerprint), f"a write of {pair}")
        dummy_reads = 2 * (self._variant == "P")
        for _ in range(dummy_reads):
            yield
            self._post(self._servers, m.Read(), "a read (a dummy)")
        yield
        yield
        if self._latest != ack:
            self._detect(lambda server: server not in self._acks[ack], "did not acknowledge")
        if dummy_reads:
            self._detect(lambda server: pair not in self._replies[server], "hid the write")
            self._detect_other_than(pair)
        for _ in range(dummy_reads):
            self._post(self._servers, m.ReadAck(), "the end of a read")
        yield  # every client has now heard the detections, and so knows the new timestamp

    def _read(self, operation: Operation) -> Steps:
        floor = self._latest
        if not floor.timestamp:
            return
        self._post(self._servers, m.Read(), "a read")
        yield
        yield
        if self._common(floor) is None:
            yield  # a write may be under way
        if self._common(floor) is None:
            self._detect_replies(floor.timestamp)
        if self._common(floor) is None and self._random.random() < self._check_rate:
            yield from self._check(floor)
        pair = self._common(floor)
        operation.value, operation.aborted = (pair.value, False) if pair else (None, True)
        self._post(self._servers, m.ReadAck(), "the end of a read")

    def _common(self, floor: m.WriteAck) -> m.Pair | None:
        """The newest pair that every trusted server has reported, if there is one.

        It is never older than `floor`, the last write known at the start, or a liar could roll the
        register back.
        """
        reports = [self._replies[server] for server in self._trusted]
        pairs = set.intersection(*reports) if reports else set()
        fresh = (pair for pair in pairs if pair.timestamp >= floor.timestamp)
        return max(fresh, key=lambda pair: (pair.timestamp, pair.value or ""), default=None)

    def _detect_replies(self, floor: int) -> None:
        """Detect the servers whose replies no honest one could have sent.

        An honest server was at most one write ahead of us, so it has reported `floor`.
        """

        def stamps(server: str) -> set[int]:
            return {pair.timestamp for pair in self._replies[server]}

        self._detect(lambda server: floor not in stamps(server), "did not report the last write")
        newest = self._latest.timestamp + 1
        self._detect(lambda server: max(stamps(server)) > newest, "reported a future write")
        if floor in self._written:
            self._detect_other_than(self._written[floor])

    def _check(self, floor: m.WriteAck) -> Steps:
        """Check the replies against the fingerprint (P-hash) or the writer's word (P-cv).

        This is costly, so a reader runs it only with the probability `check_rate`.
        """
        if self._variant == "P-hash":
            self._detect_values(floor.timestamp, lambda one: one.fingerprint() == floor.fingerprint)
        elif self._variant == "P-cv":
            self._post([m.CLIENTS], m.Query(floor.timestamp), "a call for the writer")
            yield
            yield
            if floor.timestamp in self._testimony:
                self._detect_other_than(self._testimony[floor.timestamp])
