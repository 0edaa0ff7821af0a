"""The work of one turn of the event loop does not grow with the records.

It is counted in SQLite's instructions, on the same story at two sizes.
"""

import asyncio
from collections import Counter
from random import Random

import pytest

from bard.faults.table import FAULTS
from bard.node.health import verdict
from bard.node.status import core_status
from bard.storage import paging
from bard.storage import records as s
from bard.storage.mender import held_codings
from bard.storage.owner import coding as codes
from bard.storage.owner import inspection
from bard.storage.storer.file_header import SHARD_MAGIC, make_header
from bard.storage.storer.shard_store import shard_path
from bard.wire.codec import encode
from tests.storage.steps import until_evicted

STORERS = ("node2", "node3", "node4", "node5")
FEW, MANY = 40, 160
WINDOW_MS = 60_000
# The last pages of several kinds of work can fall into one callback.
SLACK = {"statement": 200, "callback": 1500}


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr(paging, "READ_ROWS", 16)
    monkeypatch.setattr(paging, "WRITE_ROWS", 4)
    monkeypatch.setattr(s, "PAGE", 8)
    monkeypatch.setattr("bard.storage.storer.shard_store.PAGE", 8)
    for module in ("records", "owner.catalogue", "owner.trash", "owner.remote_patches"):
        monkeypatch.setattr(f"bard.storage.{module}.BATCH", 8)
    monkeypatch.setattr(held_codings, "BATCH", 8)
    monkeypatch.setattr("bard.storage.storer.releases._FORGOTTEN_AT_ONCE", 2)


def plant(world, objects):
    """Put node1's shard files on the disks of nodes that are off. Nobody has a record of them."""
    random, shards = Random(1), codes.split(bytes(30), 3, 4)
    cipher = codes.DescriptorCipher("node1", world.seeds["node1"].data_secret(), random)
    for number in range(objects):
        coding, descriptor = random.randbytes(16), codes.Descriptor(f"data/{number:04}", 30, 1)
        for index, name in enumerate(STORERS):
            info = cipher.describe(descriptor, coding, index, 3, 4, shards[index])
            data = make_header(SHARD_MAGIC, encode(info)) + shards[index]
            world[name].disk.files[shard_path("node1", info.shard.key)] = data
            world[name].disk.folders.add("shards/node1")


class Meter:
    """For each step of a story, the most that one callback, and one statement, has cost."""

    def __init__(self, monkeypatch):
        self.step, self.worst = None, Counter()
        self.statements, self._sql = {}, ""  # which ran at the worst
        self._in_callback = self._in_statement = 0
        run = asyncio.Handle._run

        def run_counted(handle):
            self._in_callback = 0
            run(handle)
            self._note("callback", self._in_callback)

        monkeypatch.setattr(asyncio.Handle, "_run", run_counted)

    def _note(self, what, cost):
        if self.step and cost > self.worst[self.step, what]:
            self.worst[self.step, what] = cost
            self.statements[self.step, what] = self._sql

    def watch(self, database):
        execute = database.execute

        def count():
            self._in_callback += 20
            self._in_statement += 20
            self._note("statement", self._in_statement)

        def execute_counted(*arguments):
            self._in_statement, self._sql = 0, arguments[0]
            return execute(*arguments)

        database._connection.set_progress_handler(count, 20)
        database.execute = execute_counted


async def until(world, condition):
    await world.until(lambda: "" if condition() else "the step has not ended", 100)


def look(node):
    return verdict.judge(node, core_status(node).backups, True, [])


def totals_are_true(database):
    def rows(query):
        return sorted(database.execute(query).fetchall())

    held = "count(*), sum(size), sum(mark) FROM held"
    recounts = {
        "coding_totals": "state, k, holders, width, count(*), sum(size) FROM codings "
        "GROUP BY 1, 2, 3, 4",
        "placed_totals": "storer, released, confirmed, count(*), sum(size), sum(mark) FROM placed "
        "GROUP BY 1, 2, 3",
        "trash_totals": "storer, count(*), sum(size) FROM placed JOIN trash USING (coding) "
        "GROUP BY 1",
        "held_totals": f"owner, {held} GROUP BY 1",
        "discarded_totals": f"owner, {held} JOIN discarded USING (owner) "
        "WHERE coding = substr(key, 1, 16) GROUP BY 1",
    }
    for table, recount in recounts.items():
        assert rows(f"SELECT * FROM {table}") == rows(f"SELECT {recount}"), table


class Life:
    """The steps in the life of node1's objects, in order."""

    def __init__(self, world, objects):
        self.world, self.objects = world, objects

    @property
    def owner(self):
        return self.world["node1"].node.owner

    def store(self, name="node2"):
        return self.world[name].node.storer

    async def recover_with_two_storers_off(self):
        for name in ("node1", "node2", "node3"):
            self.world[name].start()
        catalogue = self.owner.catalogue
        await until(self.world, lambda: catalogue.tally("node3").count == self.objects)
        assert len((await self.owner.find_doubt("data/")).names) == self.objects
        await asyncio.sleep(0)
        assert look(self.world["node1"].node).name == "unavailable"

    async def rebuild_and_renew(self):
        for name in ("node4", "node5"):
            self.world[name].start()
        catalogue = self.owner.catalogue
        await until(
            self.world,
            lambda: all(
                catalogue.tally(one).count == self.objects
                and not catalogue.due_for_renewal(one, -1)
                for one in STORERS
            ),
        )

    async def restart(self):
        await asyncio.sleep(2)
        for name in ("node1", "node2"):
            self.world[name].crash()
            self.world[name].start()
        await self.store().disk.indexed.wait()
        assert self.store().shard_store.tally("node1") == self.owner.catalogue.tally("node2")

    async def audit(self):
        await asyncio.sleep(25)

    async def list_and_report(self):
        assert len(await self.owner.list("")) == self.objects
        await asyncio.sleep(0)
        assert look(self.world["node1"].node).name == "safe"

    async def survey(self):
        never_sent = s.StoreInfo("node1", b"\xfe" * 16, 0, 3, 4, 90, bytes(32), b"")
        self.owner.catalogue.expect("node2", never_sent)
        assert await inspection.survey(self.owner) == []
        assert self.owner.catalogue.tally("node2").count == self.objects

    async def list_a_sparse_trash(self):
        database = self.world["node2"].disk.database
        last = database.execute("SELECT max(key) FROM held WHERE owner = 'node1'").fetchone()[0][
            :16
        ]
        (held_back := self.store().held_back).discard("node1", [last])
        assert held_back.history("node1", s.ListHistory(b"", only_trash=True))[1]
        held_back.revive("node1", [last])

    async def repair(self):
        (liar := self.world["node5"]).crash()
        liar.misbehave(FAULTS["corrupt"].parts)
        liar.start()
        await until_evicted(self.world, "node5")
        liar.crash()
        health = self.owner.catalogue.health
        await until(self.world, lambda: [one.k for one in health()] == [2])
        await asyncio.sleep(2)
        await self.owner.survey("node2")

    async def fill_the_trash(self):
        for name, _ in await self.owner.list(""):
            self.owner.release(self.owner.current(name)[0].id)
            await self.owner.catalogue.pause()
        held_back, held = self.store().held_back, self.store().shard_store
        await until(self.world, lambda: held_back.tally("node1") == held.tally("node1"))

    async def look_at_the_trash(self):
        assert sum([len(page) async for page in self.owner.trash.contents()]) >= self.objects
        assert await self.store().held_back.page_without_trash("node1", b"") == []
        database = self.world["node2"].disk.database
        assert await held_codings.next_codings(database, "node1", b"", False) == []
        await asyncio.sleep(0)
        assert core_status(self.world["node2"].node).lent.owed == 0
        assert core_status(self.world["node1"].node).quota.held_back

    async def compare_marks(self):
        coding = next(self.owner.catalogue.codings_on("node2"))
        self.store().held_back.revive("node1", [coding])
        await self.owner.survey("node2")
        assert await self.owner.trash.tally("node2") == self.store().held_back.tally("node1")

    async def empty_the_trash(self):
        await until(self.world, lambda: self.store("node3").shard_store.used["node1"] == 0)
        # The last answers would else be taken in during the next step, at one size or the other.
        await until(self.world, lambda: not any(map(self.owner.catalogue.releasing_size, STORERS)))

    async def restart_with_releases(self):
        self.world["node3"].crash()
        self.world["node3"].start()
        await self.store("node3").disk.indexed.wait()
        assert self.store("node3").shard_store.releases.count("node1")

    async def forget(self):
        await self.owner.catalogue.forget_released(2**50)
        await self.store("node3").shard_store.releases.forget_expired(2**61)
        assert not self.store("node3").shard_store.file_count("node1")


STEPS = [name for name, one in vars(Life).items() if asyncio.iscoroutinefunction(one)]


def costs(play, objects):
    async def story(world):
        for machine in world.machines:
            machine.crash()
            meter.watch(machine.disk.database)
        plant(world, objects)
        life = Life(world, objects)
        for meter.step in STEPS:
            await getattr(life, meter.step)()
            await asyncio.sleep(0)
            meter.step = None
            for machine in world.machines:
                totals_are_true(machine.disk.database)
            await asyncio.sleep(0)

    with pytest.MonkeyPatch.context() as monkeypatch:
        meter = Meter(monkeypatch)
        play(
            story, undo_windows_ms={"node1": WINDOW_MS}, lease_ms=10**7, max_response_time_ms=10**6
        )
    return meter


@pytest.mark.slow
def test_four_times_the_records_cost_no_turn_of_the_loop_more(play, small_pages):
    few, many = costs(play, FEW), costs(play, MANY)
    assert {step for step, _ in many.worst} == set(STEPS)
    grown = [
        f"{key}: from {few.worst[key]} to {cost}, at {many.statements[key]}"
        for key, cost in many.worst.items()
        if cost > 1.3 * few.worst[key] + SLACK[key[1]]
    ]
    assert not grown, "\n".join(grown)


def test_a_store_sweeps_expired_shards_a_page_at_a_time(play, small_pages, monkeypatch):
    async def story(world):
        for machine in world.machines:
            machine.crash()
        plant(world, FEW)
        for machine in world.machines[1:]:
            machine.start()
        await asyncio.sleep(5)
        machine, deleted = world["node2"], []
        storer = machine.node.storer
        machine.disk.database.execute("UPDATE held SET leased_ms = -1000000")
        before = storer.shard_store.used["node1"]
        machine.rotten |= {*machine.disk.files}  # or the world would miss a release
        lent = machine.node.group.roster["node2"].contribution
        storer.shard_store.used["node4"] = lent - before // 4
        sweep = storer.held_back.drop_expired

        def sweep_counted(wanted_bytes):
            count, has_more = storer.shard_store.file_count("node1"), sweep(wanted_bytes)
            deleted.append(count - storer.shard_store.file_count("node1"))
            return has_more

        monkeypatch.setattr(storer.held_back, "drop_expired", sweep_counted)
        await world["node3"].node.owner.put("new", b"x")
        assert storer.shard_store.used["node3"]
        assert (max(deleted), sum(deleted)) == (paging.WRITE_ROWS, FEW * 3 // 4 + 1)

    play(story)


def test_a_start_mends_the_index_of_a_folder_of_many_pages(play, small_pages):
    async def story(world):
        machine = world["node2"]
        for one in world.machines:
            one.crash()
        plant(world, FEW)
        paths = sorted(machine.disk.files)
        later = {path: machine.disk.files.pop(path) for path in paths[:10]}
        for _ in range(2):
            machine.start()
            await machine.node.storer.disk.indexed.wait()
            machine.disk.database.commit()
            keys = machine.disk.database.execute("SELECT key FROM held").fetchall()
            on_disk = {path for path in paths if path in machine.disk.files}
            assert {shard_path("node1", key) for (key,) in keys} == on_disk
            assert len(on_disk) == FEW - 10
            machine.crash()
            machine.disk.files |= {**later, "shards/node1/notes.txt": b"no shard"}
            for path in paths[-10:]:
                machine.disk.files.pop(path, None)

    play(story)


def test_a_list_in_pages_has_each_name_once_with_its_latest_size(play, small_pages):
    async def story(world):
        owner, names = world["node1"].node.owner, [f"a/{number:02}" for number in range(20)]
        for size, name in enumerate([*names, "a", "b/0", *names[::2]]):
            await owner.put(name, bytes(size))
        whole = await owner.list("a/")
        assert [name for name, _ in whole] == names
        assert (whole[0][1], whole[1][1]) == (22, 1)
        for limit in (1, 7, 16, 17):
            for at in (0, 3, 19):
                assert await owner.list("a/", names[at], limit) == whole[at + 1 :][:limit]

    play(story, undo_windows_ms={"node1": WINDOW_MS})
