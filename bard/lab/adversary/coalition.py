"""The cheats as one party: their strategy, their keys, and all that any of them has seen."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from random import Random
from typing import Any

from msgspec.structs import replace

from bard.lab.adversary.editor import Editor, pick
from bard.lab.adversary.kinds import Route, open_bytes, walk
from bard.lab.adversary.limits import Values
from bard.lab.adversary.memory import Memory
from bard.lab.adversary.reach import Reach
from bard.lab.adversary.scenario import ANY, KITS, Edit, Move, Step, Tampering
from bard.lab.sim.world import Machine, World
from bard.net.transport import Peer
from bard.wire.keys import IDENTITIES, Key
from bard.wire.roster import READER
from bard.wire.signed import Signed, Signer
from bard.witness.records import Request

# What an unbounded field is blown up to: nearly a batch, most of a frame, or a small shard.
ROOM: dict[Route, int] = {
    "send": 768 << 10,
    "receive": 0,
    "propose": 40 << 10,
    "call": 96 << 10,
    "answer": 96 << 10,
}


class Coalition:
    """Says which steps apply to a record, and edits it with any key of any cheat."""

    def __init__(self, world: World, names: Sequence[str], moves: Sequence[Move], seed: int):
        self.world = world
        self.names = tuple(names)
        self.victim = ""  # a cheat whose kit, with its further keys, is out of our reach
        self.moves = list(moves)  # a drawn edit is replaced here once it has picked its field
        self.random = Random(seed)
        self.memory = Memory()
        self.reach = Reach()
        self.read_bytes: Counter[str] = Counter()  # of our own shards, by the storer that sent them
        self.began_s: float | None = None  # None before and after the attack
        self.are_too_many: Callable[[], bool] = lambda: False  # for an f that a rescue has lowered
        self.picked: deque[tuple[Step, Edit]] = deque(maxlen=32)  # lately, by edits of any field
        self.travelled: set[tuple[Route, str]] = set()  # the kinds that a step could have met
        self.used: set[int] = set()  # the steps that did something
        # When each question was refused, by asker, cheat and kind, since one was last answered.
        self.refused_s: dict[tuple[str, str, str], list[float]] = {}
        self._occasions: Counter[int] = Counter()
        self._told: set[tuple[int, str]] = set()
        self._key = cache(self._derive_key)
        self._by_route: dict[str, list[int]] = {}
        for number, move in enumerate(moves):
            if isinstance(move, Tampering) and not move.is_unasked:
                self._by_route.setdefault(move.route, []).append(number)

    def is_active(self, move: Move, member: str) -> bool:
        if self.began_s is None or member not in (move.members or self.names):
            return False
        elapsed_s = self.world.now_s - self.began_s
        is_due = move.start_s <= elapsed_s and (move.end_s is None or elapsed_s < move.end_s)
        return is_due and not self.are_too_many()

    def is_due(self, number: int) -> bool:
        """Count an occasion for a step, and say whether it acts on this one."""
        self._occasions[number] += 1
        return (self._occasions[number] - 1) % self.moves[number].every == 0

    def steps_for(
        self, member: str, route: Route, kind: str, peer: Peer | None
    ) -> Iterator[tuple[int, Tampering]]:
        """Yield the steps that act on this record, with their numbers."""
        self.travelled.add((route, kind))
        for number in self._by_route.get(route, ()):
            step = self.moves[number]
            assert isinstance(step, Tampering)
            if step.kind not in (ANY, kind) or not self.is_active(step, member):
                continue
            is_kit = peer is not None and peer.identity == READER and KITS in step.peers
            if (peer is None or not step.peers or peer.name in step.peers or is_kit) and (
                self.is_due(number)
            ):
                self.note_use(number, member, kind)
                yield number, step

    def note_use(self, number: int, member: str, kind: str) -> None:
        move = self.moves[number]
        self.used.add(number)
        if isinstance(move, Tampering):
            self.reach.actions[move.route, kind, move.action] += 1
        if (number, member) not in self._told:
            self._told.add((number, member))
            self.world.say(f"{member} begins step {number + 1}: {kind}")

    def note_pursued(self, signed: Signed) -> None:
        """Note a request that has gone to the log."""
        if isinstance(request := open_bytes(signed.body), Request):
            kind = type(open_bytes(request.body)).__name__
            self.refused_s.pop((signed.signer, request.target, kind), None)

    def values(self, machine: Machine, route: Route, addressee: str | None) -> Values:
        node = machine.node
        assert node is not None
        others = [name for name in self.world.seeds if name != machine.name]
        others.sort(key=lambda name: (name != addressee, name in self.names))
        group, room = node.group, ROOM[route]
        context = (group.height, group.now_ms, room, self.memory, self.random, group.signer.sign)
        return Values(machine.name, others, *context)

    def edit(self, number: int, values: Values, record: Any) -> Any:
        """Apply a step's edits to a record."""
        step = self.moves[number]
        assert isinstance(step, Tampering)
        if not all(edit.field for edit in step.edits):
            self.reach.fields.update(label for label, _, _ in walk(record))
            edits = tuple(one if one.field else pick(one.lot, record) for one in step.edits)
            step = self.moves[number] = replace(step, edits=edits)
        for edit in step.edits:
            if edit.field == ANY:
                edit = pick(self.random.getrandbits(30), record)
                self.picked.append((step, edit))
            edited = Editor(values, self._sign_again).apply(edit, record)
            if edited is not record:
                self.reach.altered[edit.field] += 1
            record = edited
        return record

    def _derive_key(self, name: str, identity: int) -> Key:
        seed = self.world.seeds[name]
        return seed.reader() if identity == READER else seed.identity(identity)

    def _sign_again(self, signed: Signed) -> Signed:
        """Sign with the key that the statement names, retired or not, if a cheat holds it."""
        if signed.signer not in self.names or not READER <= signed.identity < IDENTITIES:
            return signed
        if signed.signer == self.victim and signed.identity:
            return signed
        key = self._key(signed.signer, signed.identity)
        signer = Signer(self.world.charter.group, signed.signer, signed.identity, key)
        return signer.sign_bytes(signed.body)
