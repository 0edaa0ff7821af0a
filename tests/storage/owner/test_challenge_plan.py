"""A storer that has lost much stops counting, and one that has lost nothing is not swept."""

import asyncio
from collections import Counter
from itertools import pairwise

import pytest

from bard.errors import BardError
from bard.lab.sim.events import Events
from bard.node.node import Parts
from bard.node.status import _backups, _member
from bard.storage import paging
from bard.storage import records as s
from bard.storage.owner.challenge_plan import CHALLENGES
from bard.storage.storer.storer import Outcome, Storer, _listing_of
from tests.storage.steps import held, store_some

CALM = {  # so that nothing is audited, renewed or repaired around unless the story says so
    "heartbeat_ms": 4000,
    "audit_period_ms": 3_000_000,
    "max_response_time_ms": 600_000,
    "lease_ms": 30_000_000,
    "repair_after_ms": 600_000,
}


def watch(monkeypatch, name="node3", slow=(), delay_s=4.5):
    """Count what node1 asks of a member, which answers some kinds just in time."""
    asked, answer = Counter(), Storer.answer

    async def counting(self, signed, request, question, payload):
        if self.group.me == name and signed.signer == "node1":
            asked[type(question)] += 1
            await asyncio.sleep(delay_s * isinstance(question, slow))
        return await answer(self, signed, request, question, payload)

    monkeypatch.setattr(Storer, "answer", counting)
    return asked


def keys_at(node, storer="node3"):
    return [one.shard.key for one in node.owner.catalogue.between(storer, b"", s.LAST_KEY)]


async def stored(world, count):
    await store_some(world, count=count, size=300)
    await asyncio.sleep(3)
    return world["node1"].node


async def empty_its_disk(world, monkeypatch):
    """Have node3 begin anew, so that it has a free excuse for each shard, and give those slowly."""
    watch(monkeypatch, slow=(s.Retrieve, s.Confirm))
    await Events(world).recover(world["node3"], False)
    await asyncio.sleep(250)  # Challenges wait for a drawn-out list for up to 240 s.


def test_a_storer_that_draws_out_its_excuses_does_not_count_meanwhile(play, monkeypatch):
    async def story(world):
        node = await stored(world, 200)
        await empty_its_disk(world, monkeypatch)
        for _ in range(40):
            await asyncio.sleep(1)
            assert not node.storer_client.is_counted("node3")
        assert "failed a challenge" in _member(node, node.group.roster["node3"]).note
        assert await node.owner.get("object/0") == bytes(300)

    play(story, **CALM)


def test_a_storer_that_began_anew_gets_its_shards_back_and_counts_again(play, monkeypatch):
    async def story(world):
        node = await stored(world, 30)
        await empty_its_disk(world, monkeypatch)
        assert _backups(node).tolerates == 1
        assert held(world.current("node3"), "node1") == held(world["node2"], "node1")
        assert [one.k for one in _backups(node).codes] == [3]

    play(story, **CALM)


def test_a_suspect_is_repaired_around_at_once_if_the_user_asks(play, monkeypatch):
    async def story(world):
        node = await stored(world, 200)
        await empty_its_disk(world, monkeypatch)
        assert await node.repairer.repair("object/0")
        (coding,) = node.owner.current("object/0")
        assert (coding.k, coding.holders) == (2, "node2,node4,node5")

    play(story, **CALM)


def test_a_restart_clears_no_suspect(play, monkeypatch):
    async def story(world):
        await stored(world, 200)
        await empty_its_disk(world, monkeypatch)
        world["node1"].crash()
        world["node1"].start()
        await asyncio.sleep(2)
        client = world["node1"].node.storer_client
        assert client.is_available("node3") and not client.is_counted("node3")

    play(story, **CALM)


def test_a_sweep_goes_on_after_a_restart(play, monkeypatch):
    async def story(world):
        node = await stored(world, 40)
        asked = watch(monkeypatch, slow=s.Retrieve)
        node.on_loss("node3")
        await asyncio.sleep(25)
        assert node.storer_client.is_counted("node3")  # no sample has failed
        world["node1"].crash()
        world["node1"].start()
        await asyncio.sleep(60)
        assert 40 + CHALLENGES < asked[s.Retrieve] < 40 + 4 * CHALLENGES

    play(story, **CALM)


def test_sweeps_that_go_on_after_a_restart_hold_up_no_backup(play, monkeypatch):
    async def story(world):
        node = await stored(world, 100)
        for name in ("node3", "node4"):
            asked = watch(monkeypatch, name, slow=s.Retrieve, delay_s=1)
            node.on_loss(name)
        node.owner.catalogue.commit()
        world["node1"].crash()
        world["node1"].start()
        await asyncio.wait_for(world["node1"].node.owner.put("next", bytes(300)), 8)
        assert asked[s.Retrieve] < 40
        await asyncio.sleep(30)
        assert asked[s.Retrieve] > 100

    play(story, **CALM)


def test_a_shard_close_behind_another_is_drawn_as_often_as_any(play):
    async def story(world):
        node = await stored(world, 40)
        keys, plan = keys_at(node), node.monitors["node3"]._plan
        gaps = {key: int.from_bytes(key) - int.from_bytes(before) for before, key in pairwise(keys)}
        hidden = sorted(gaps, key=gaps.get)[:10]
        plan.samples = 2000
        drawn = [one.placed.shard.key for _ in range(500) for one in await plan.next_batch()]
        assert 400 < sum(key in hidden for key in drawn) < 600

    play(story, **CALM)


def test_a_repair_with_too_few_who_count_says_so_and_sends_nothing(play):
    async def story(world):
        node = await stored(world, 1)
        before = node.owner.current("object/0")
        node.storer_client.suspects.update(["node2", "node3", "node4"])
        with pytest.raises(BardError, match="needs 2 other members"):
            await node.repairer.repair("object/0")
        assert node.owner.current("object/0") == before

    play(story, **CALM)


def test_losses_at_the_far_end_of_a_sweep_show_at_once(play, monkeypatch):
    async def story(world):
        node = await stored(world, 100)
        watch(monkeypatch, slow=(s.Retrieve, s.Confirm))
        for key in keys_at(node)[20:]:
            world["node3"].node.storer.shard_store.drop("node1", key)
        node.on_loss("node3")
        await asyncio.sleep(5)
        assert node.storer_client.is_available("node3")
        assert _backups(node).tolerates == 0 and not node.storer_client.is_counted("node3")

    play(story, faults={"node3": Parts(storer=Haunted)}, **CALM)


class Haunted(Storer):
    """Lists shards that their owner has released, and says that it must keep them."""

    ghosts = ()

    def listing(self, owner, start):
        if owner == "node1" and self.ghosts:
            return _listing_of([one for one in self.ghosts if one.shard.key >= start])
        return super().listing(owner, start)

    async def answer(self, signed, request, question, payload):
        match question if signed.signer == "node1" and self.ghosts else None:
            case s.Ping():
                return Outcome(s.Tally(1, 1, 1))
            case s.Release():
                return Outcome(s.Kept(2**45))
            case s.Renew(shards):
                return Outcome(s.Receipt("node1", request.time_ms, shards))
        return await super().answer(signed, request, question, payload)


async def haunt(world, is_forgotten):
    """Have node3 list 59 released shards again, and drop the one that is wanted."""
    node, storer = await stored(world, 60), world["node3"].node.storer
    ghosts = storer.shard_store.page("node1", b"")
    for number in range(1, 60):
        node.owner.release_for_good(node.owner.current(f"object/{number}")[0].id)
    await asyncio.sleep(60)
    (wanted,) = keys_at(node)
    if is_forgotten:
        await node.owner.catalogue.forget_released(2**50)
    storer.ghosts = ghosts
    storer.shard_store.drop("node1", wanted)
    node.monitors["node3"].compare()
    await asyncio.sleep(3)
    assert len(keys_at(node)) == 60
    return node, wanted


HAUNTED = {"faults": {"node3": Parts(storer=Haunted)}, "undo_windows_ms": {"node1": 30_000}, **CALM}


def test_released_shards_draw_no_challenge_away(play, monkeypatch):
    monkeypatch.setattr(paging, "READ_ROWS", 8)

    async def story(world):
        node, wanted = await haunt(world, is_forgotten=False)
        asked = watch(monkeypatch, slow=s.Retrieve)
        node.monitors["node3"].challenge_once()
        await asyncio.sleep(5)
        assert asked[s.Retrieve] == 1 and wanted not in keys_at(node)

    play(story, **HAUNTED)


def test_a_storer_that_excuses_itself_with_forgotten_releases_does_not_count(play, monkeypatch):
    async def story(world):
        node, wanted = await haunt(world, is_forgotten=True)
        watch(monkeypatch, slow=s.Retrieve, delay_s=1)
        node.monitors["node3"].challenge_once()
        await asyncio.sleep(1.5)
        for _ in range(70):
            assert wanted not in keys_at(node) or not node.storer_client.is_counted("node3")
            await asyncio.sleep(1)
        assert wanted not in keys_at(node)

    play(story, **HAUNTED)


def test_a_release_during_a_challenge_spares_a_storer_no_sample(play, monkeypatch):
    async def story(world):
        node = await stored(world, 1)
        asked = watch(monkeypatch, slow=s.Retrieve)
        node.monitors["node3"].audit()
        await asyncio.sleep(0.5)
        await node.owner.put("kept", b"")
        await node.owner.delete("object/0")
        for _ in range(20):
            await asyncio.sleep(1)
            assert node.storer_client.is_counted("node3")
        assert asked[s.Retrieve] == 2 * CHALLENGES

    play(story, **CALM)


def test_a_deletion_during_a_renewal_begins_no_sweep(play, monkeypatch):
    async def story(world):
        node = await stored(world, 20)
        asked = watch(monkeypatch, slow=s.Renew, delay_s=1)
        renewing = asyncio.ensure_future(
            node.owner.remote_shards.renew("node3", node.group.now_ms - 1)
        )
        await asyncio.sleep(0.1)
        await node.owner.delete("object/0")
        await renewing
        await asyncio.sleep(10)
        assert asked[s.Renew] and not asked[s.Retrieve]

    play(story, **CALM)


def test_a_crash_before_a_shard_is_sent_begins_no_sweep(play, monkeypatch):
    async def story(world):
        node = await stored(world, 20)
        node.owner._store = lambda *arguments: asyncio.Event().wait()
        putting = asyncio.ensure_future(node.owner.put("unsent", bytes(300)))
        await asyncio.sleep(0.1)
        node.owner.catalogue.commit()
        asked = watch(monkeypatch)
        world["node1"].crash()
        world["node1"].start()
        await asyncio.sleep(15)
        assert len(keys_at(world["node1"].node)) == 20 and asked[s.Retrieve] == 1
        putting.cancel()

    play(story, **CALM)
