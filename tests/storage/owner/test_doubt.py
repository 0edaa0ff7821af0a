"""What a reader admits that it may not know, and how long it waits to find out."""

import asyncio
from random import Random

import pytest

from bard.doubt import Doubt
from bard.errors import ObjectMissing, ObjectUnreadable
from bard.faults.storage import ShardOmittingStorer
from bard.lab.sim.disk import Disk, MountedDisk
from bard.lab.sim.events import Events
from bard.lab.sim.network import Endpoint
from bard.net.transport import Parcel, Peer
from bard.node.node import Parts
from bard.storage import records as s
from bard.storage.host import Host
from bard.storage.owner import inspection
from bard.storage.owner.kit_reader import KitReader
from bard.storage.storer.storer import Storer
from bard.wire.codec import decode_any, encode
from bard.wire.roster import READER
from bard.wire.signed import Signer
from bard.witness.records import Request

CALM = {"max_response_time_ms": 10**7, "lease_ms": 10**8, "audit_period_ms": 10**7}


class Refuser(Storer):
    """It lists nothing, with an excuse that it does not sign."""

    async def on_ask(self, signed, payload):
        if isinstance(decode_any(signed.peek(Request).body, s.Question), s.ListShards):
            return Parcel(encode(s.Declined("busy")))
        return await super().on_ask(signed, payload)


def trickle(network, storer):
    """Calls to `storer` make just enough progress never to be given up."""
    call = network.call

    async def slowly(name, *arguments):
        await asyncio.sleep(10_000 if name == storer else 0)
        return await call(name, *arguments)

    network.call = slowly


async def open_kit(world, trickler=None):
    seed, informant = world.seeds["node1"], world.honest_nodes()[-1]
    endpoint = Endpoint(world.network, f"kit at {world.now_s}", Peer("node1", READER))
    trickle(endpoint, trickler)
    mount = MountedDisk(Disk(), lambda: None, lambda path: None)
    host = Host(endpoint, mount, mount, informant.host.offload, lambda: 0, Random(0))
    signer = Signer(world.charter.group, "node1", READER, seed.reader())
    reader = KitReader(host, signer, informant.group.roster, seed.data_secret())
    reader.first_look = asyncio.ensure_future(reader.survey_all())
    await reader.surveyed()
    return reader


async def put(world, name, *rotten_on):
    owner = world["node1"].node.owner
    await owner.put(name, name.encode() * 1000)
    for storer in rotten_on:
        machine, coding = world[storer], owner.current(name)[0].id.hex()
        machine.crash()
        (path,) = (path for path in machine.disk.files if f"node1/{coding}" in path)
        del machine.disk.files[path]
        machine.disk.lose_database()
        world.cheats.add(storer)
        await asyncio.sleep(0.1)
        machine.start()


def stop(world, *names):
    for name in names:
        world[name].crash()


async def restart(machine):
    machine.crash()
    await asyncio.sleep(0.1)
    machine.start()
    await machine.node.owner.surveyed()
    return machine.node.owner


@pytest.mark.parametrize(("size", "f"), [(3, 0), (4, 0), (5, 1), (7, 1), (8, 2)])
def test_a_kit_doubts_only_when_more_are_off_than_the_parity(play, size, f):
    async def story(world):
        await put(world, "a")
        off = [f"node{number}" for number in range(2, 3 + max(1, f))]
        stop(world, "node1", *off[1:])
        kit = await open_kit(world)
        assert not kit.doubt() and await kit.get("a")
        with pytest.raises(ObjectMissing):
            await kit.get("never")
        if size > 3:
            stop(world, off[0])
            kit = await open_kit(world)
            assert kit.doubt() == Doubt(tuple(off), ("a",), is_unbounded=True)
            assert kit.doubt("other/").is_unbounded
            for name in ("a", "never"):
                with pytest.raises(ObjectUnreadable, match=off[-1]):
                    await kit.get(name)

    play(story, size, f=f, **CALM)


def test_a_parity_below_f_lowers_the_number_that_may_be_off(play):
    async def story(world):
        world["node1"].node.owner._parity = 1
        await put(world, "a")
        stop(world, "node1", "node2", "node3")
        assert (await open_kit(world)).doubt("other/").is_unbounded

    play(story, 8, f=2, **CALM)


@pytest.mark.parametrize("size", [4, 5, 7])
def test_one_rotten_shard_and_one_member_off_are_a_doubt(play, size):
    async def story(world):
        await put(world, "old")
        await put(world, "new", "node4")
        stop(world, "node1", "node2")
        kit = await open_kit(world)
        assert kit.doubt() == Doubt(("node2",), ("new",))
        assert not kit.doubt("o") and await kit.list("") == [("old", 3000)]
        with pytest.raises(ObjectUnreadable, match="node2 has not been heard from"):
            await kit.get("new")
        world["node2"].start()
        await asyncio.sleep(1)
        assert not (await open_kit(world)).doubt()

    play(story, size, f=int(size > 4), **CALM)


def test_what_a_liar_omits_while_another_is_off_is_a_doubt(play):
    async def story(world):
        for name in "abcdef":
            await put(world, name)
        stop(world, "node1", "node2")
        kit = await open_kit(world)
        listed = dict(await kit.list(""))
        assert kit.doubt().names and sorted([*listed, *kit.doubt().names]) == list("abcdef")

    play(story, faults={"node4": Parts(storer=ShardOmittingStorer)}, **CALM)


@pytest.mark.parametrize("how", ["refuses", "trickles"])
def test_a_storer_that_gives_no_list_is_unheard_and_is_not_waited_for(play, how):
    async def story(world):
        await put(world, "old")
        await put(world, "new", "node4")
        stop(world, "node1")
        started_s = world.now_s
        kit = await open_kit(world, "node2" if how == "trickles" else None)
        assert kit.doubt() == Doubt(("node2",), ("new",))
        for _ in range(10):
            with pytest.raises(ObjectMissing):
                await kit.get("never")
        assert await kit.get("old") and world.now_s - started_s < 20

    play(story, faults={"node2": Parts(storer=Refuser)} if how == "refuses" else {}, **CALM)


def test_the_remnant_of_a_deleted_object_is_no_doubt(play):
    async def story(world):
        await put(world, "gone")
        stop(world, "node2")
        await world["node1"].node.owner.delete("gone")
        stop(world, "node1")
        world["node2"].start()
        await asyncio.sleep(1)
        for off in ([], ["node3"]):
            stop(world, *off)
            kit = await open_kit(world)
            assert kit.catalogue.health("found") and not kit.doubt()
            with pytest.raises(ObjectMissing):
                await kit.get("gone")

    play(story, **CALM)


def test_a_continuous_home_has_no_doubt_however_many_are_off(play):
    async def story(world):
        await put(world, "a")
        await Events(world).admit()
        stop(world, "node2", "node3", "node4", "node6")
        assert not (await restart(world["node1"])).doubt()

    play(story, **CALM)


@pytest.mark.parametrize("loss", ["recovered", "old copy"])
def test_a_home_that_missed_something_doubts_until_the_member_is_back(play, loss):
    async def story(world):
        home = world["node1"]
        await put(world, "old")
        database = home.disk.database
        tables = ("codings", "placed", "compared")
        copy = {one: database.execute(f"SELECT * FROM {one}").fetchall() for one in tables}
        await put(world, "new", "node4")
        stop(world, "node1", "node2")
        if loss == "recovered":
            await Events(world).recover(home, keeps_running=False)
            home = world["node1+"]
            await home.node.owner.surveyed()
        else:
            database.rollback()
            for table, rows in copy.items():
                database.execute(f"DELETE FROM {table}")
                for row in rows:
                    database.execute(
                        f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row
                    )
            database.commit()
        for _ in range(2):  # the second start adopts nothing, and must remember
            owner = await restart(home)
            assert owner.doubt() == Doubt(("node2",), ("new",))
            await asyncio.sleep(3)
        world["node2"].start()
        await asyncio.sleep(10)
        assert not owner.doubt() and await owner.get("new")
        stop(world, "node2", "node3")
        assert not (await restart(home)).doubt()

    play(story, 7, **CALM)


def test_deleting_a_doubtful_object_gives_it_up(play):
    async def story(world):
        await put(world, "new", "node4")
        stop(world, "node2")
        await Events(world).recover(world["node1"], keeps_running=False)
        owner = world["node1+"].node.owner
        await asyncio.sleep(30)
        assert owner.doubt()
        await owner.delete("new")
        assert not owner.doubt()

    play(story, 7, **CALM)


def test_a_check_waits_for_a_trickling_storer_only_briefly_and_once(play):
    async def story(world):
        owner, overdue = world["node1"].node.owner, {}
        for name in "abcdef":
            await put(world, name)
        trickle(owner.host.network, "node3")
        started_s = world.now_s
        assert await inspection.survey(owner) == ["node3"]
        for name in "abcdef":
            assert await inspection.inspect(owner, name, False, overdue) == (0, [], ["node3"], [])
        assert world.now_s - started_s < 40

    play(story, **CALM)
