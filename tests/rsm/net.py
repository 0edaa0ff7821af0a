"""Several engines in virtual time, under a service that only lists its commands."""

import heapq
import itertools
import random

from msgspec.structs import replace

from bard.rsm.effects import NEVER
from bard.rsm.engine import Engine
from bard.rsm.replica import Replica
from bard.wire.codec import decode_any, digest, encode
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Charter, Member, Rules, largest_f
from bard.wire.signed import Signer

TIMEOUT = 1_000
HEARTBEAT = 3_000
MAX_RESPONSE = 200_000
NAMES = "abcdefghijk"


def seed_of(name):
    return MasterSeed(digest(name.encode()))


def member(name):
    return Member.from_seed(name, seed_of(name), "", 0)


class Ledger:
    """Service and source in one. `evict x`, `admit x` and `take-over x` change the roster."""

    def __init__(self):
        self.applied = []
        self.time_ms = 0
        self.waiting = []

    def apply(self, step):
        if step.batch is None:
            return
        self.time_ms = max(self.time_ms, step.batch.service_ms)
        for command in step.batch.commands:
            self.applied.append(command)
            match command.decode(errors="replace").split():
                case ["evict", name]:
                    step.convict(name, "test", b"")
                case ["admit", name]:
                    step.change_roster(step.roster.with_member(member(name)))
                case ["take-over", name]:
                    step.change_roster(step.roster.with_member(replace(member(name), identity=1)))

    def snapshot(self):
        return encode((self.applied, self.time_ms))

    def restore(self, snapshot):
        self.applied, self.time_ms = decode_any(snapshot, tuple[list[bytes], int])

    def service_time_ms(self):
        return self.time_ms

    def has_commands(self, now_ms):
        self.waiting = [one for one in self.waiting if one not in self.applied]
        return bool(self.waiting)

    def commands(self, now_ms):
        self.has_commands(now_ms)
        return self.waiting[:1], len(self.waiting) > 1


class Watched(Replica):
    """A replica whose messages the test sees, and may drop or change."""

    def __init__(self, net, *arguments):
        self.net = net
        super().__init__(*arguments)

    def send(self, peer, message):
        message = self.net.tamper(self.me, peer, message)
        if message is not None:
            before = len(self.outbox)
            super().send(peer, message)
            self.net.sent += [(self.me, *one) for one in self.outbox[before:]]


class Node:
    def __init__(self, net, name, identity, disk):
        session = next(net.numbers)
        self.disk = disk
        self.unsynced = {}
        self.deadline_ms = NEVER
        self.ledger = Ledger()
        self.signer = net.signer(name, identity)
        parts = (self.signer, net.charter, self.ledger, self.ledger, dict(disk), session, net.now)
        self.replica = Watched(net, *parts)
        self.engine = Engine(self.replica, session)
        self.log, self.accounts = self.replica.log, self.replica.accounts

    def sync(self):
        for key, value in self.unsynced.items():
            if value is None:
                self.disk.pop(key, None)
            else:
                self.disk[key] = value
        self.unsynced = {}


class Net:
    """Fails as soon as two logs differ or an engine asks to be woken in the past."""

    def __init__(self, size=5, seed=0, **rules):
        self.names = list(NAMES[:size])
        rules = Rules(largest_f(size), TIMEOUT, HEARTBEAT, MAX_RESPONSE, **rules)
        self.charter = Charter.issue(Key(bytes(32)), rules, map(member, self.names))
        self.random = random.Random(seed)
        self.numbers = itertools.count(1)
        self.now = 0
        self.loss = 0.0
        self.delay_ms = (5, 5)
        self.bytes_per_s = {}  # by receiver, shared by all who send to it
        self._busy_until = {}
        self.cut = set()  # of (from, to)
        self.tamper = lambda source, target, message: message
        self.sent = []  # of (from, to, message)
        self.nodes = {}
        self.disks = {}
        self._heads = {}
        self._packets = []
        for name in self.names:
            self.start(name)

    def __getitem__(self, name):
        return self.nodes[name]

    def signer(self, name, identity=0):
        return Signer(self.charter.group, name, identity, seed_of(name).identity(identity))

    # What can happen

    def start(self, name, identity=0):
        self.nodes[name] = Node(self, name, identity, self.disks.setdefault(name, {}))
        self._link_up()

    def crash(self, *names):
        """Whatever was not synced is lost."""
        for name in names:
            del self.nodes[name]

    def restart(self, *names):
        self.crash(*names)
        for name in names:
            self.start(name)

    def isolate(self, *names):
        for inside, outside in itertools.product(names, set(NAMES) - set(names)):
            self.cut |= {(inside, outside), (outside, inside)}

    def heal(self):
        self.cut, self.loss = set(), 0.0
        self.tamper = lambda source, target, message: message
        self._link_up()

    def drop(self, unwanted):
        self.tamper = lambda *sent: None if unwanted(*sent) else sent[2]

    def submit(self, name, *commands):
        self[name].ledger.waiting += commands
        self[name].deadline_ms = self.now

    def inject(self, source, target, message):
        """Send a message that the source's replica did not make."""
        self[source].replica.outbox.append((target, message))
        self[source].deadline_ms = self.now

    def _link_up(self):
        for name, node in self.nodes.items():
            node.deadline_ms = self.now
            for peer in self.nodes:
                if peer != name:
                    node.engine.on_link_up(peer)

    # Time

    def run(self, duration_ms):
        end_ms = self.now + duration_ms
        while self._step(end_ms):
            pass
        self.now = end_ms

    def until(self, condition, within_ms=60_000):
        end_ms = self.now + within_ms
        while not condition():
            assert self._step(end_ms), f"Not by {end_ms} ms. Heights: {self.heights()}"

    def reach(self, height, within_ms=600_000):
        self.until(lambda: min(self.heights().values()) >= height, within_ms)

    def commit(self, name, *commands, within_ms=60_000):
        """Submit commands, and run until every running node has applied them."""
        self.submit(name, *commands)
        ledgers = [node.ledger for node in self.nodes.values()]
        self.until(lambda: all(commands[-1] in one.applied for one in ledgers), within_ms)

    def _step(self, end_ms):
        timers = ((node.deadline_ms, name) for name, node in self.nodes.items())
        timer_ms, name = min(timers, default=(NEVER, ""))
        arrival_ms = self._packets[0][0] if self._packets else NEVER
        if min(timer_ms, arrival_ms) > end_ms:
            return False
        self.now = min(timer_ms, arrival_ms)
        if arrival_ms < timer_ms:
            _, _, source, name, packet = heapq.heappop(self._packets)
            if name not in self.nodes:
                return True
            self[name].engine.on_packet(source, packet, self.now)
        self._poll(name)
        return True

    def _poll(self, name):
        node = self[name]
        effects = node.engine.poll(self.now, self.now)
        assert effects.deadline_ms > self.now, f"{name} would spin"
        state = node.log.state
        assert self._heads.setdefault(state.height, state.head) == state.head, "The log forked"
        node.deadline_ms = effects.deadline_ms
        node.unsynced.update(effects.persist)
        if effects.sync:
            node.sync()
        for peer, packet in effects.send:
            if (name, peer) not in self.cut and self.random.random() >= self.loss:
                arrival_ms = self.now + self.random.randint(*self.delay_ms)
                if peer in self.bytes_per_s:
                    arrival_ms = max(arrival_ms, self._busy_until.get(peer, 0))
                    arrival_ms += 1000 * len(packet) // self.bytes_per_s[peer]
                    self._busy_until[peer] = arrival_ms
                heapq.heappush(self._packets, (arrival_ms, next(self.numbers), name, peer, packet))

    # What the test looks at

    def heights(self):
        return {name: node.log.height for name, node in self.nodes.items()}

    def messages(self, kind, source=None, target=None):
        return [
            message
            for origin, to, message in self.sent
            if isinstance(message, kind) and source in (None, origin) and target in (None, to)
        ]

    def timeouts(self, name):
        """The senders whose instances timed out, in one node's log."""
        return [one.sender for one in self[name].log.entries.values() if not one.entry.value]

    def debts(self):
        return {
            (debtor, name): account.debt.weight
            for name, node in self.nodes.items()
            for debtor, account in node.accounts.books.items()
            if account.debt.weight
        }

    def verdicts(self):
        states = [node.log.state for node in self.nodes.values()]
        return {name: one.kind for state in states for name, one in state.verdicts.items()}
