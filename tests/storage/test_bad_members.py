"""Owners and storers that think, each against one rule of the design, and its neighbours."""

import asyncio
from contextlib import suppress

import pytest
from msgspec.structs import replace

from bard.errors import BardError
from bard.faults import greedy, selfish
from bard.faults.storage import ChallengeRefusingStorer, RenewalSkippingStorer
from bard.faults.table import FAULTS
from bard.lab.sim.events import Events
from bard.node.log_entries import log_entries
from bard.node.node import Parts
from bard.storage import records as s
from bard.storage.ledger import membership
from bard.storage.ledger.shares import shares_of
from bard.storage.owner.storer_client import Unanswered
from bard.storage.storer.storer import Outcome, Refusal, Storer
from bard.wire import merkle
from bard.wire.codec import encode
from bard.witness.records import Answer, Request
from tests.storage.steps import MIB, held, key_of, store_some, until_evicted
from tests.storage.test_lifetimes import tolerates

JUNK_STORER = {"node5": Parts(owner=greedy.JunkStoringOwner)}


# Unsigned is silence


@pytest.mark.parametrize("reason", ["no-seat", "retired", "busy", "no-disk", "over-quota"])
def test_no_unsigned_reason_excuses_a_challenge(play, reason):
    class Cheat(ChallengeRefusingStorer):
        def check_rights(self, signed, request, question):
            if isinstance(question, s.Claim):
                raise Refusal(reason)

    async def story(world):
        await store_some(world)
        assert await until_evicted(world, "node3") == "lost-data"

    play(story, faults={"node3": Parts(storer=Cheat)})


class FirstRefuser(ChallengeRefusingStorer):
    """Declines every other harmless question too, to keep the owner busy with those."""

    _count = 0

    def check_rights(self, signed, request, question):
        self._count += isinstance(question, s.Ping)
        if isinstance(question, s.Ping) and self._count % 2:
            raise Refusal("invalid")
        super().check_rights(signed, request, question)


class Babbler(selfish.QuietlyDiscardingStorer):
    """Its lists never end, and hold nothing that could be checked."""

    async def answer(self, signed, request, question, payload):
        if isinstance(question, s.Ping):
            return Outcome(s.Tally(1, 1, 1))
        if not isinstance(question, s.ListShards):
            return await super().answer(signed, request, question, payload)
        first = int.from_bytes(question.start[:16].ljust(16, b"\0")) + 1
        made_up = (s.Shard((first + n).to_bytes(16), bytes(32), 1) for n in range(s.PAGE))
        return Outcome(s.Listing(tuple(made_up)), encode([]), merkle.root(encode([])))


@pytest.mark.parametrize("cheat", [FirstRefuser, Babbler, selfish.StallingStorer])
def test_no_mix_of_answers_keeps_a_challenge_from_being_made(play, cheat):
    async def story(world):
        await store_some(world)
        kind = "no-response" if cheat is selfish.StallingStorer else "lost-data"
        assert await until_evicted(world, "node3", 200) in (kind, "lost-data")

    play(story, faults={"node3": Parts(storer=cheat)})


def test_a_receipt_by_a_key_that_cannot_be_punished_is_no_receipt(play):
    async def story(world):
        storer, later = world["node3"].node.storer, key_of(world, "node3", 1)
        sign = storer.sign

        def sign_with_later_key(request, outcome):
            reply = sign(request, outcome)
            return replace(reply, answer=later.sign(reply.answer.peek(Answer)))

        storer.sign = sign_with_later_key
        await store_some(world, count=1)
        assert "node3" not in world["node1"].node.owner.current("object/0")[0].holders

    play(story, faults={"node3": Parts()})


def test_a_holder_that_fails_its_challenges_does_not_count_and_is_repaired_around(play):
    async def story(world):
        await store_some(world)
        await world.until(lambda: "it counts" * (tolerates(world) == 1), 15)
        assert world["node1"].node.group.roster.is_seated("node3")
        await world.until(lambda: "nothing is mended" * (tolerates(world) < 1), 20)

    play(
        story, faults={"node3": Parts(storer=selfish.StallingStorer)}, max_response_time_ms=200_000
    )


def test_a_shard_left_out_of_a_renewal_is_not_written_off_for_nothing(play):
    async def story(world):
        await store_some(world)
        assert await until_evicted(world, "node3") == "nonsense"

    play(story, faults={"node3": Parts(storer=RenewalSkippingStorer)}, lease_ms=20_000)


def test_a_renewal_that_is_answered_only_when_asked_again_still_renews(play):
    class Cheat(Storer):
        _count = 0

        def check_rights(self, signed, request, question):
            self._count += isinstance(question, s.Renew)
            if isinstance(question, s.Renew) and self._count % 2:
                raise Refusal("no-seat")

    async def story(world):
        await store_some(world)
        await asyncio.sleep(45)
        owner = world["node1"].node.owner
        assert owner.catalogue.oldest_lease_ms("node3") > owner.group.now_ms - 20_000

    play(story, faults={"node3": Parts(storer=Cheat)}, lease_ms=20_000)


# Trust moves forward


def test_a_release_by_a_retired_key_is_no_excuse_for_a_later_receipt(play):
    async def story(world):
        await Events(world).recover(world["node1"], keeps_running=False)
        owner, storer = world["node1+"].node.owner, world["node3"].node.storer
        await owner.await_seat()
        await asyncio.sleep(5)
        await owner.put("a", bytes(30_000))
        release = s.Release((owner.current("a")[0].id,))
        request = Request("node3", b"", 0, encode(release), 0, merkle.root(b""))
        stolen = key_of(world, "node1", 0).sign(request)
        await storer.shard_store.release(stolen, release.codings, 0)
        storer.excuse = lambda *_: s.Released(stolen)
        await world.until(lambda: "nobody is convicted" * (not world.verdicts), 30)
        assert list(world.verdicts.values()) == ["false-denial"]

    play(story, faults={"node3": Parts()})


def test_an_owner_cannot_frame_a_storer_by_retiring_the_key_that_released(play):
    async def story(world):
        owner, storer_client = world["node5"].node.owner, world["node5"].node.storer_client
        claims = []
        for _ in range(4):
            store, shard = owner.junk(5000)
            honest = storer_client.sign("node2", store).peek(Request)
            early = storer_client.view.signer.sign(replace(honest, time_ms=honest.time_ms + 11_000))
            receipt = (await storer_client.call("node2", early, store, shard)).reply
            claims.append(s.Retrieve(store.info.shard, receipt))
        release = s.Release(tuple(claim.shard.coding for claim in claims))
        with suppress(Unanswered):
            await storer_client.request_once("node2", release)
        await storer_client._escalate("node2", release, b"")
        await Events(world).recover(world["node5"], keeps_running=False)
        successor = world["node5+"].node
        await successor.owner.await_seat()
        for claim in claims:
            assert isinstance(
                (await successor.storer_client._escalate("node2", claim, b"")).body, s.Served
            )

    play(story, faults=JUNK_STORER)


def test_a_renewal_cannot_slip_in_while_a_release_is_being_written(play):
    async def story(world):
        owner, storer_client = world["node5"].node.owner, world["node5"].node.storer_client
        store, shard = owner.junk(5000)
        await storer_client.request_once("node2", store, shard)
        shard_store = world["node2"].node.storer.shard_store
        release = shard_store.release

        async def release_slowly(*arguments):
            await asyncio.sleep(3)
            await release(*arguments)

        shard_store.release = release_slowly
        releasing = asyncio.ensure_future(
            storer_client.request_once("node2", s.Release((store.info.coding,)))
        )
        await asyncio.sleep(2)
        assert (
            await storer_client.request_once("node2", s.Renew((store.info.shard,)))
        ).body.shards == ()
        await releasing

    play(story, faults=JUNK_STORER)


# Each owner has a share


def test_shares_fit_the_storer_and_no_owners_size_shrinks_anothers(play):
    async def story(world):
        roster = world.charter.open()
        assert shares_of(roster, "node1") == dict.fromkeys(roster.seated()[1:], 25)
        giant = roster.with_member(replace(roster["node5"], contribution=2**49))
        assert shares_of(giant, "node1") == shares_of(roster, "node1")
        modest = roster.with_member(replace(roster["node5"], contribution=4))
        assert shares_of(modest, "node1") == {"node2": 32, "node3": 32, "node4": 32, "node5": 4}

    play(story, contribution=100)


@pytest.mark.parametrize("way", ["directly", "through the log"])
def test_no_member_can_fill_a_storer(play, way):
    async def story(world):
        squatter = world["node5"].node.owner
        if way == "directly":
            for storer in squatter.candidates():
                await squatter.fill(storer)
        for _ in range(6 * (way != "directly")):
            await squatter.storer_client._escalate("node2", *squatter.junk(MIB // 8))
        assert MIB // 4 <= held(world["node2"], "node5") < 0.38 * MIB
        await store_some(world, count=3, size=MIB // 5)
        assert {
            len(one.holders.split(",")) for one in world["node1"].node.owner.catalogue.health()
        } == {4}

    play(story, faults=JUNK_STORER, contribution=MIB)


def test_no_member_can_bring_a_cap_on_a_storer(play):
    async def story(world):
        await store_some(world)
        await world["node5"].node.owner.stage_refusal("node1")
        victim = world["node1"].node
        assert "node5" in victim.ledger["node1"].slow_stores
        assert victim.owner.quota() == 4 * MIB

    play(story, faults=JUNK_STORER, contribution=4 * MIB)


def test_back_dated_stores_count_against_the_own_list(play):
    async def story(world):
        await asyncio.sleep(15)
        squatter = world["node5"].node.owner
        for storer in squatter.candidates():
            store, shard = squatter.junk(5000)
            honest = squatter.storer_client.sign(storer, store).peek(Request)
            request = squatter.group.signer.sign(replace(honest, time_ms=0))
            await squatter.storer_client.call(storer, request, store, shard)
        assert await until_evicted(world, "node5") == "over-quota"

    play(story, faults=JUNK_STORER, lease_ms=10_000, audit_period_ms=4000)


def test_a_storer_refuses_an_owner_that_declares_more_than_its_quota(play):
    async def story(world):
        cheat = world["node5"].node
        cheat.auditor.sizes = lambda: (1 << 30,) * 5
        await asyncio.sleep(15)
        with pytest.raises(Unanswered, match="over its quota"):
            await cheat.storer_client.request_once("node2", *cheat.owner.junk(5000))

    play(story, faults=JUNK_STORER)


def test_a_storer_takes_no_more_from_an_owner_that_keeps_understating(play):
    async def story(world):
        cheat = world["node5"].node
        await cheat.storer_client.request_once("node2", *cheat.owner.junk(5000))
        await asyncio.sleep(25)
        with pytest.raises(Unanswered, match="over its quota"):
            await cheat.storer_client.request_once("node2", *cheat.owner.junk(5000))

    play(story, faults=JUNK_STORER, audit_period_ms=3000)


def test_a_requester_whose_vows_never_come_is_billed(play):
    async def story(world):
        await asyncio.sleep(5)
        await store_some(world, "node5")
        await asyncio.sleep(12)
        accounts = world["node2"].node.replica.accounts
        assert accounts["node5"].received > 16_000 > accounts["node4"].received

    play(story, faults={"node5": Parts(storer_client=selfish.VowSkippingClient)})


def test_the_allowance_for_rot_follows_the_owners_word_and_not_the_storers(play):
    class Boaster(selfish.QuietlyDiscardingStorer):
        def excuse(self, owner, shard, receipt):
            return s.Lost(1 << 40)

    async def story(world):
        await store_some(world)
        assert await until_evicted(world, "node3") == "lost-data"

    play(story, faults={"node3": Parts(storer=Boaster)})


@pytest.mark.parametrize("cheat", [selfish.RoomDenyingStorer, selfish.FirstOfferRefusingStorer])
def test_a_storer_that_several_owners_cannot_store_on_is_capped(play, cheat):
    async def story(world):
        for _ in range(12):
            for name in ("node1", "node2"):
                await store_some(world, name, count=1)
            await asyncio.sleep(5)
            if world["node3"].node.owner.quota() < MIB:
                with pytest.raises(BardError, match="Over quota"):
                    await store_some(world, "node3", count=1, size=2 * MIB)
                return
        raise AssertionError("It kept its quota.")

    play(story, faults={"node3": Parts(storer=cheat)}, audit_period_ms=200_000)


def test_a_cap_that_lasts_a_whole_lease_ends_the_renewals_too(play):
    async def story(world):
        cheat = world["node3"].node
        await store_some(world, "node3", count=9, size=4 * MIB)
        for name in ("node1", "node2"):
            await store_some(world, name, count=1)
        await asyncio.sleep(70)
        assert cheat.owner.catalogue.oldest_lease_ms("node1") < cheat.group.now_ms - 16_000

    faults = {"node3": Parts(storer=selfish.RoomDenyingStorer)}
    play(story, faults=faults, lease_ms=16_000, audit_period_ms=5000)


def test_lending_only_for_the_moment_of_a_renewal_renews_nothing(play):
    async def story(world):
        cheat = world["node3"].node
        await store_some(world, "node3", count=9, size=4 * MIB)
        await cheat.roster_sync.submit(membership.Update("node3", 0), 10)
        await asyncio.sleep(25)
        await cheat.roster_sync.submit(membership.Update("node3", 1 << 30), 10)
        await asyncio.sleep(10)
        assert cheat.owner.quota() == 0
        assert cheat.owner.catalogue.oldest_lease_ms("node1") < 10_000
        await asyncio.sleep(25)
        assert cheat.owner.catalogue.oldest_lease_ms("node1") > 30_000

    play(story, lease_ms=30_000)


# Nobody waits on one peer


@pytest.mark.parametrize("delay_s", [2.3, 4.9])
def test_a_slow_storer_holds_up_no_backup_and_no_deletion(play, delay_s):
    class Trickler(Storer):
        async def on_ask(self, signed, payload):
            await asyncio.sleep(delay_s)
            return await super().on_ask(signed, payload)

    async def story(world):
        await asyncio.sleep(10)
        began_s = world.now_s
        await store_some(world, count=10)
        assert world.now_s - began_s < 12
        began_s = world.now_s
        for number in range(10):
            await world["node1"].node.owner.delete(f"object/{number}")
        assert world.now_s - began_s < 8

    play(story, faults={"node3": Parts(storer=Trickler)})


def test_a_storer_that_gives_no_list_holds_up_no_repair(play):
    class Secretive(Storer):
        async def answer(self, signed, request, question, payload):
            if isinstance(question, s.Ping):
                return Outcome(s.Tally(1, 1, 1))
            if isinstance(question, s.ListShards):
                return Outcome(s.Listing(()), b"junk", merkle.root(b"junk"))
            return await super().answer(signed, request, question, payload)

    async def story(world):
        await store_some(world, count=1)
        world["node2"].crash()
        await asyncio.sleep(18)
        assert tolerates(world) == 1

    play(story, faults={"node3": Parts(storer=Secretive)})


# Valid is not harmless


def test_roster_changes_and_binds_are_rationed(play):
    async def story(world):
        await asyncio.sleep(100)
        chain = world["node1"].node.replica.log.chain
        assert 16 <= chain.latest.epoch <= 18
        assert chain.encoded_bytes < 18 * 3000
        with pytest.raises(BardError, match="too often"):
            await world["node5"].node.roster_sync.submit(membership.Update("elsewhere", 1), 5)

    play(story, faults={"node5": FAULTS["bloat"].parts}, audit_period_ms=60_000, heartbeat_ms=500)


@pytest.mark.parametrize("way", ["junk", "escalations"])
def test_no_member_can_keep_the_log_spinning(play, way):
    async def escalate(storer_client):
        while True:
            await storer_client._escalate("node2", s.Ping(), b"")

    async def story(world):
        if way == "escalations":
            world["node5"].spawn(escalate(world["node5"].node.storer_client))
        await asyncio.sleep(90)
        log, honest = world["node1"].node.replica.log, world["node1"].node
        height = log.height
        await asyncio.sleep(100)
        assert log.height - height <= 4 * 10  # ten heartbeats
        began_s = world.now_s
        await honest.roster_sync.submit(membership.Update("moved", 1 << 30), 60)
        assert world.now_s - began_s < 25

    parts = FAULTS["spin"].parts if way == "junk" else Parts()
    rules = {"heartbeat_ms": 10_000, "audit_period_ms": 10**6, "max_response_time_ms": 10**6}
    play(story, faults={"node5": parts}, lease_ms=10**7, **rules)


def test_a_member_that_censors_the_next_sender_gets_it_no_timeout(play):
    async def story(world):
        await asyncio.sleep(60)
        entries = log_entries(world["node2"].node, 0)
        assert [one.timed_out for one in entries if one.sender == "node1"][:10] == [False] * 10

    play(story, faults={"node5": FAULTS["censor"].parts})
