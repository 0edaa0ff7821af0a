"""A group of simulated machines, and the promises that must hold at every step."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from random import Random
from typing import Any, TypeVar

from msgspec.structs import replace

from bard.lab.sim.disk import Disk, MountedDisk
from bard.lab.sim.loop import Broken
from bard.lab.sim.network import Endpoint, SimNetwork
from bard.net.transport import Parcel, Peer
from bard.node.journal import seed_journal
from bard.node.node import HONEST, Node, Parts
from bard.rsm.messages import Agree
from bard.rsm.records import Vote
from bard.storage.announcements import Announcements
from bard.storage.host import Host
from bard.wire.codec import digest
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Charter, Member, Rules
from bard.wire.signed import Signer
from bard.wire.versions import NEWEST

T = TypeVar("T")

_EPOCH_MS = 1_800_000_000_000


class _CountedKey(Key):
    def __init__(self, seed: bytes, machine: "Machine") -> None:
        super().__init__(seed)
        self._machine = machine

    def sign(self, message: bytes) -> bytes:
        self._machine.signatures += 1
        return super().sign(message)


class Machine:
    """One member's computer. A twin, or a replacement after `recover`, is another machine."""

    def __init__(self, world: "World", name: str, label: str, identity: int = 0) -> None:
        self.world = world
        self.name = name
        self.label = label
        self.identity = identity
        self.parts = HONEST
        self.make_endpoint: Callable[[SimNetwork, str, Peer], Endpoint] = Endpoint
        self.is_honest = True
        self.announces = True  # the newest rules; until all do, an old group keeps to its own
        self.disk = Disk()
        self.skew_ms = 0
        self.signatures = 0
        self.writes_until_crash: int | None = None
        self.rotten: set[str] = set()
        self.node: Node | None = None
        self.mount: MountedDisk | None = None
        self.endpoints: list[Endpoint] = []  # one for each life
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._checked_height = 0

    def misbehave(self, parts: Parts) -> None:
        self.parts, self.is_honest = parts, False
        self.world.cheats.add(self.name)

    def start(self) -> None:
        world, seed = self.world, self.world.seeds[self.name]
        self.disk.after_crash(deletions_held=world.random.random() < 0.5)
        self.mount = MountedDisk(self.disk, self._around_write, self._check_deletion, self._wall_ms)
        endpoint = self.make_endpoint(world.network, self.label, Peer(self.name, self.identity))
        endpoint.before_send = self._check_durable
        random = Random(world.random.getrandbits(64))
        host = Host(endpoint, self.mount, self.mount, self._offload, self._wall_ms, random)
        key = _CountedKey(seed.identity(self.identity).seed, self)
        signer = Signer(world.charter.group, self.name, self.identity, key)
        settings = (seed.data_secret(), None, world.repair_after_ms, self.parts)
        self.endpoints.append(endpoint)
        self.node = node = Node(host, signer, world.charter, *settings)
        after_poll, self._checked_height = node.driver.after_poll, 0

        def check_after_poll() -> None:
            after_poll()
            if self.name in world.apart:
                self._checked_height = 0
            elif endpoint.is_alive and self.is_honest:
                self._check_log(node)

        node.driver.after_poll = check_after_poll
        self._hold_back_announcements(node.announcements)
        self.spawn(node.run())
        endpoint.start(node)

    def _hold_back_announcements(self, announcements: Announcements) -> None:
        """Make the node play one that has not been upgraded, until it `announces`."""
        on_call, collect = announcements.on_call, announcements.collect

        def answer() -> Parcel:
            if not self.announces:
                raise asyncio.CancelledError  # the call breaks, and is made again
            return on_call()

        async def ask() -> None:
            if self.announces:
                await collect()

        announcements.on_call, announcements.collect = answer, ask  # type: ignore[method-assign]

    def learn_rosters(self, informant: Node) -> None:
        """Copy the roster's history from another node, as `bard join` and `bard recover` do."""
        seed_journal(self.disk.database, informant.replica.log.chain.handovers)

    def crash(self) -> None:
        if self.node is not None and self.mount is not None:
            self.node, self.mount.is_alive, self.writes_until_crash = None, False, None
            self.endpoints[-1].stop()
            for task in self._tasks:
                task.cancel()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that dies with the node, and must not raise while it lives."""
        task, endpoint = asyncio.ensure_future(work), self.endpoints[-1]
        self._tasks[task] = None

        def on_done(_: object) -> None:
            del self._tasks[task]
            if not task.cancelled() and (error := task.exception()) and endpoint.is_alive:
                who = self.label if self.is_honest else f"{self.label}, which misbehaves,"
                self.world.fail(f"{who} stopped with an error", error)

        task.add_done_callback(on_done)
        return task

    def _wall_ms(self) -> int:
        return self.world.wall_ms() + self.skew_ms

    async def _offload(self, work: Callable[[], T], /) -> T:
        await asyncio.sleep(self.world.random.random() * 0.01)
        result = work()
        await asyncio.sleep(self.world.random.random() * 0.01)
        return result

    def _around_write(self) -> None:
        if self.writes_until_crash is not None:
            self.writes_until_crash -= 1
            if self.writes_until_crash < 0:
                self.world.say(f"{self.label} crashes at a write")
                self.crash()

    # Promises

    def _check_durable(self) -> None:
        if self.is_honest and self.mount is not None and self.mount.has_unsynced_vote:
            self.world.fail(f"{self.label} sent a packet while its vote was not on disk")

    def _check_deletion(self, path: str) -> None:
        """Fail if a shard is deleted that was neither released nor in the way."""
        if not (self.is_honest and self.node and path.startswith("shards/")) or path in self.rotten:
            return
        if path.startswith("shards/.patches/"):  # it goes with its shard, or when it is needless
            return
        _, owner, key = path.split("/")
        folder, coding = f"released/{owner}/", bytes.fromhex(key[:32])
        releases = (data for name, data in self.disk.files.items() if name.startswith(folder))
        shard_store, member = self.node.storer.shard_store, self.node.group.roster[self.name]
        room = min(member.contribution, self.disk.capacity or member.contribution)
        needs_room = self.disk.is_full or shard_store.used.total() > room // 2
        if not any(coding in data for data in releases) and not needs_room:
            self.world.fail(f"{self.label} deleted a shard that {owner} had not released")

    def _check_log(self, node: Node) -> None:
        log, world = node.replica.log, self.world
        if isinstance(led := node.replica.exchange.instance.votes.led, Agree):
            _check_lead(world, self.label, led)
        if log.height == self._checked_height:
            return
        first = log.height - len(log.entries)
        if first > self._checked_height and first > max(world.hashes, default=first) + 1:
            world.fail(f"The log forked: {self.label} has a checkpoint that no honest one reached")
        for height in range(max(self._checked_height, first), log.height):
            if height in log.entries:
                world.agree(self.label, height, log.entries[height].hash)
        world.agree(self.label, log.height - 1, log.state.head)
        self._checked_height = log.height
        for verdict in log.state.verdicts.values():
            world.note_verdict(verdict.accused, verdict.kind, verdict.height)
        if len(log.entries) > 2 * log.state.roster.rules.checkpoint_interval + 1:
            world.fail(f"{self.label} keeps {len(log.entries)} entries")


def _check_lead(world: "World", label: str, agree: Agree) -> None:
    """Fail if a leader drops a lock. A fork needs bad luck as well, and this check does not."""
    latest = max((read.peek(Vote) for read in agree.reads), key=lambda vote: vote.lock_turn)
    if (
        latest.lock_turn >= 0
        and digest(agree.lock.value if agree.lock else b"") != latest.value_hash
    ):
        world.fail(f"{label} leads turn {agree.turn} of {agree.instance} with the wrong value")


class World:
    """The machines, their network and charter, and the record of what honest nodes decided."""

    def __init__(
        self,
        random: Random,
        size: int,
        rules: Rules,
        contribution: int,
        delay_s: float,
        version: int = NEWEST,
        undo_windows_ms: Mapping[str, int] | None = None,
        founder: str = "",
    ) -> None:
        """With a `founder` the charter has that member alone, and `Events.grow` brings the rest."""
        self._undo_windows_ms = undo_windows_ms or {}
        self.random = random
        self.rules = rules
        self.contribution = contribution
        self.repair_after_ms = 10 * rules.turn_timeout_ms
        self.loop = asyncio.get_running_loop()
        self.network = SimNetwork(random, delay_s)
        self.authority = Key(random.randbytes(32))
        self.seeds: dict[str, MasterSeed] = {}
        self.machines: list[Machine] = []
        members = [self.enrol() for _ in range(size)]
        self.latecomers = [one for one in members if founder not in ("", one.name)]
        founders = [one for one in members if one not in self.latecomers]
        first_rules = replace(rules, f=0) if founder else rules
        self.charter = Charter.issue(self.authority, first_rules, founders, version, bool(founder))
        self.cheats: set[str] = set()
        self.apart: set[str] = set()  # a rescue may undo what these decide, until they hear of it
        self.verdicts: dict[tuple[str, int], str] = {}
        self.trace: list[str] = []
        self.is_over = False
        self.leap_ms = 0  # that passed while the whole group was off
        self.hashes: dict[int, tuple[bytes, str]] = {}
        self.failure: asyncio.Future[None] = self.loop.create_future()
        self.loop.set_exception_handler(
            lambda _, context: self.fail(context["message"], context.get("exception"))
        )

    def enrol(self) -> Member:
        name = f"node{len(self.seeds) + 1}"
        self.seeds[name] = MasterSeed(self.random.randbytes(32))
        self.machines.append(Machine(self, name, name))
        return Member.from_seed(
            name, self.seeds[name], name, self.contribution, self._undo_windows_ms.get(name, 0)
        )

    def __getitem__(self, label: str) -> Machine:
        return next(one for one in self.machines if one.label == label)

    def current(self, name: str) -> Machine:
        """The machine of a member's latest identity."""
        return max((one for one in self.machines if one.name == name), key=lambda one: one.identity)

    def key_at(self, address: str) -> bytes:
        """The key that answers at an address, which here is a member's name."""
        return self.seeds[address].identity(self.current(address).identity).public

    @property
    def now_s(self) -> float:
        return self.loop.time()

    def wall_ms(self) -> int:
        """What a clock that is right shows."""
        return _EPOCH_MS + self.leap_ms + int(self.now_s * 1000)

    def honest_nodes(self) -> list[Node]:
        """The honest nodes that run, and whose identity holds a seat or is about to."""
        honest = (one for one in self.machines if one.is_honest and one.name not in self.apart)
        nodes = (one.node for one in honest if one.node is not None)
        return [
            node
            for node in nodes
            if not node.owner.is_retired() and node.group.roster.is_seated(node.group.me)
        ]

    def say(self, text: str) -> None:
        self.trace.append(f"{self.now_s:9.3f}  {text}")

    def fail(self, text: str, cause: BaseException | None = None) -> None:
        if not self.failure.done():
            while isinstance(cause, BaseExceptionGroup):
                cause = cause.exceptions[0]
            error = Broken(f"{text}: {cause!r}" if cause else text)
            error.__cause__ = cause
            self.failure.set_exception(error)

    def agree(self, label: str, height: int, head: bytes) -> None:
        known, first = self.hashes.setdefault(height, (head, label))
        if known != head:
            self.fail(f"The log forked: {first} and {label} disagree on entry {height}")

    def note_verdict(self, accused: str, kind: str, height: int) -> None:
        if (accused, height) not in self.verdicts:
            self.verdicts[accused, height] = kind
            self.say(f"entry {height} evicts {accused}: {kind}")
            if accused not in self.cheats:
                self.fail(f"{accused} is honest, and was convicted of {kind}")

    async def until(self, lacking: Callable[[], str], patience_s: float) -> None:
        """Wait until `lacking` has nothing to report."""
        deadline_s = self.now_s + patience_s
        while lack := lacking():
            if self.now_s > deadline_s:
                raise Broken(f"After {patience_s:.0f} calm seconds, {lack}")
            await asyncio.sleep(self.rules.turn_timeout_ms / 2000)

    async def watch(self, story: Coroutine[Any, Any, T]) -> T:
        """Run a story until it ends or a promise breaks."""
        task = asyncio.ensure_future(story)
        endings: list[asyncio.Future[Any]] = [task, self.failure]
        await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
        self.is_over = True
        for machine in self.machines:
            machine.crash()
        task.cancel()
        if self.failure.done():
            self.failure.result()
        self.failure.cancel()
        return task.result()
