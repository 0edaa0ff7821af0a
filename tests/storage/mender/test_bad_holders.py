"""What one member can do to the others while they mend, and to the kit that reads the result."""

import asyncio
from random import Random

import pytest

from bard.faults.mending import IdleMender, WithholdingServer
from bard.lab.sim.events import Events
from bard.net.transport import Parcel, Peer
from bard.node.node import Parts
from bard.storage import patch_records as p
from bard.storage.ledger.membership import Update
from bard.storage.mender import patch_server
from bard.storage.mender.patch_server import PatchServer
from bard.storage.owner import coding
from bard.storage.records import Declined
from bard.wire.codec import decode_any, encode
from tests.storage.mender.steps import (
    LENIENT,
    MENDED_S,
    OBJECTS,
    await_own_list,
    lose,
    open_kit,
    patches,
    read_with_kit,
    store,
)


@pytest.fixture
def fetches(monkeypatch):
    """The callers of each `AskPatched`, by honest and other members alike."""
    callers, on_call = [], PatchServer.on_call

    def note(server, peer, call):
        callers.extend([peer.name] * isinstance(call, p.AskPatched))
        return on_call(server, peer, call)

    monkeypatch.setattr(PatchServer, "on_call", note)
    return callers


def depths(world, name):
    query = "SELECT depth FROM patches WHERE owner = 'node1'"
    return [depth for (depth,) in world[name].node.host.database.execute(query)]


class Staller(PatchServer):
    async def _patched(self, caller, call):
        await asyncio.sleep(4.5)
        return await super()._patched(caller, call)


def test_a_holder_that_answers_just_in_time_sets_the_pace_of_neither_mending_nor_the_kit(play):
    async def story(world):
        for number in range(20):
            await world["node1"].node.owner.put(str(number), b"abc")
        await lose(world, "node1", "node2")
        await asyncio.sleep(MENDED_S)
        assert len(depths(world, "node7")) == 20
        world["node4"].crash()
        began_s = world.now_s
        assert len(await read_with_kit(world)) == 20
        assert world.now_s < began_s + 20

    play(story, size=8, f=2, faults={"node3": Parts(patch_server=Staller)}, **LENIENT)


def test_a_holder_on_a_slow_line_is_waited_for_when_it_is_needed(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        for node in world.honest_nodes():
            node.mender.absences.repair_after_ms = 10**7
        world["node3"].crash()
        reader = await open_kit(world)
        network = reader.storer_client.host.network
        call = network.call

        async def call_slowly(name, request, patience_s):
            await asyncio.sleep(30 * (name == "node4" and b"AskPatched" in request.head))
            return await call(name, request, patience_s)

        network.call = call_slowly
        assert await reader.get("large") == OBJECTS["large"]

    play(story, size=7, **LENIENT)


class Flapper(PatchServer):
    """Denies its shards for 20 s in every 40."""

    def _holdings(self, caller, call):
        if asyncio.get_running_loop().time() % 40 < 20:
            return Parcel(encode(p.Holdings((), 0)))
        return super()._holdings(caller, call)


def test_a_holder_that_denies_and_claims_by_turns_makes_the_others_fetch_once(play, fetches):
    async def story(world):
        await store(world)
        await lose(world, "node1")
        await asyncio.sleep(90)
        assert fetches.count("node5") == 2 * len(OBJECTS)

    play(story, faults={"node3": Parts(patch_server=Flapper)}, **LENIENT)


def test_shards_that_are_of_no_object_are_fetched_once(play, fetches, monkeypatch):
    async def story(world):
        split = coding.split
        with monkeypatch.context() as changed:
            changed.setattr(
                coding,
                "split",
                lambda *code: [
                    one[:80] + Random(one).randbytes(len(one) - 80) for one in split(*code)
                ],
            )
            await world["node1"].node.owner.put("junk", bytes(1001))
            await world["node1"].node.owner.put("more", bytes(2001))
        await lose(world, "node1", "node2")
        await asyncio.sleep(30)
        assert not patches(world) and fetches.count("node7") == 2 * 5

    play(story, size=8, f=2, **LENIENT)


def test_a_needed_holder_that_serves_nothing_costs_one_fetch_for_each_look(play, fetches):
    async def story(world):
        for number in range(20):
            await world["node1"].node.owner.put(str(number), b"abc")
        await lose(world, "node1", "node2")
        assert 0 < fetches.count("node5") <= 2 * 4

    play(story, faults={"node3": Parts(patch_server=WithholdingServer)}, **LENIENT)


def test_a_shirker_cannot_put_off_the_others_layer_by_changing_the_roster(play):
    async def story(world):
        await store(world)
        await lose(world, "node1")
        world["node2"].crash()
        world.cheats.add("node2")
        for number in range(6):
            await world["node3"].node.roster_sync.submit(Update("node3", 2**30 + number + 1), 20)
            await asyncio.sleep(4)
        assert depths(world, "node7") == [2] * len(OBJECTS)

    play(story, size=7, faults={"node3": Parts(mender=IdleMender)}, **LENIENT)


def test_a_newcomer_does_not_lower_the_parity_that_holders_restore(play):
    async def story(world):
        world["node1"].node.owner._parity = 2
        await store(world)
        await await_own_list(world)
        await lose(world, "node1")
        await Events(world).admit()
        await lose(world, "node2")
        assert depths(world, "node7") == [1] * len(OBJECTS)

    play(story, size=7, **LENIENT)


def test_asking_about_codings_that_nobody_holds_is_rationed_too(play, monkeypatch):
    monkeypatch.setattr(patch_server, "most_files", lambda share: 100)

    async def story(world):
        call = p.AskHoldings("node1", tuple(bytes([number]) * 16 for number in range(64)))
        server = world["node5"].node.patch_server
        heads = [(await server.on_call(Peer("node2", 0), call)).head for _ in range(1000)]
        assert decode_any(heads[0], p.Holdings | Declined) == p.Holdings((), 0)
        assert decode_any(heads[-1], p.Holdings | Declined) == Declined("busy")

    play(story)
