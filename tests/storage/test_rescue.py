"""A log that has lost its quorum for good, and the authority's rescue of it."""

import asyncio

import pytest
from msgspec.structs import replace

from bard.client.kit.forks import Answer, choose
from bard.errors import BardError, Malformed
from bard.faults.table import FAULTS
from bard.lab.sim.events import Events
from bard.lab.sim.workload import Workload
from bard.net.transport import Parcel
from bard.node.log_entries import log_entries
from bard.node.rescue import AskConsent
from bard.node.status import core_status
from bard.rsm.certificates import CertifiedNote, RosterChain
from bard.rsm.machine import roster_without
from bard.rsm.messages import Propose
from bard.rsm.records import Equivocation
from bard.rsm.rescue import Consent, Plan, Rescue, certify, roster_hash
from bard.storage.ledger import evidence
from bard.storage.ledger import membership as m
from bard.storage.ledger.appointment import Appoint, Endorsement
from bard.storage.ledger.proofs import Proof
from bard.storage.records import Ping
from bard.wire.codec import digest, digest_of, encode
from bard.wire.keys import Key
from bard.wire.versions import NEWEST
from bard.witness.records import Request
from tests.storage.steps import key_of, until_evicted

THREE = ["node1", "node2", "node3"]
SEVEN = [f"node{number}" for number in range(1, 8)]


def log_of(world, name="node1"):
    return world[name].node.replica.log


def lose(world, *names):
    """The world's check for forks then spares them: a rescue may undo what they alone decided."""
    for name in names:
        world[name].is_honest = False
        world[name].crash()
    reached = max(one.replica.log.height for one in world.honest_nodes())
    world.hashes = {height: one for height, one in world.hashes.items() if height < reached}


def partition(world, *names):
    world.network.is_cut = lambda one, other: (one in names) != (other in names)
    world.network.relink()


async def signed_plan(world, *without, at="node1"):
    return Rescue.issue(world.authority, await world[at].node.rescuer.draft(without, 30))


async def rescue(world, *without, at="node1"):
    await world[at].node.rescuer.carry_out(await signed_plan(world, *without, at=at), 30)


async def runs_on(world, names, entries=12):
    """Wait until these members all hold the same later entry."""
    height = max(log_of(world, name).height for name in names) + entries

    def lacking():
        hashes = {getattr(log_of(world, name).entries.get(height), "hash", None) for name in names}
        heights = [log_of(world, name).height for name in names]
        return f"they stand at {heights}" * (None in hashes or len(hashes) > 1)

    await world.until(lacking, 120)


def forged(world, without, authority, signers=None, serial=2**49):
    """A rescue at node1's place, with consents that no node was asked for."""
    log = log_of(world)
    roster = roster_without(log.state, without)
    plan = Plan(
        world.charter.group,
        serial,
        log.height,
        digest_of(log.basis),
        roster,
        roster_hash(log.state.roster),
    )
    note = Rescue.issue(authority, plan)
    consent = Consent(digest(note.value))
    consents = [key_of(world, name, 0).sign(consent) for name in signers or roster.seated()]
    return CertifiedNote(encode(note), log.basis, certify(note, consents))


def copy_of(chain):
    return RosterChain(chain.charter, chain.handovers)


def kit_choice(world, chains, member, *peers):
    answers = [
        Answer.of(name, world.seeds[name].identity(0).public, chain)
        for name, chain in chains.items()
    ]
    return choose(answers, (), peers, member)


def kit_chooses(world, chains):
    return kit_choice(world, chains, "node1").rosters[-1]


@pytest.mark.parametrize("version", [1, NEWEST])
def test_a_stuck_group_is_rescued_admits_a_member_and_backs_up(play, version):
    async def story(world):
        work, events = Workload(world), Events(world)
        await until_evicted(world, "node5")
        await asyncio.sleep(5)
        for name in ("node1", "node4"):
            assert await work.put(world[name], 5000)
        lose(world, "node4", "node5")
        await asyncio.sleep(20)
        assert log_of(world).state.roster.version == version
        await rescue(world, "node4")
        await runs_on(world, THREE)
        roster = log_of(world).state.roster
        assert (roster.seated(), roster.rules.f, roster.version) == (THREE, 0, NEWEST)
        assert bool(world["node1"].node.ledger.old_stamps_until_ms) == (version == 1)

        await events.admit()
        await runs_on(world, [*THREE, "node6"])
        assert await work.put(world["node6"], 5000)
        for name in ("node1", "node4", "node6"):
            await work.check_kit(name, world["node6"].node)
        log = log_of(world, "node6")
        proof = evidence.parse(evidence.export(log.chain, log.verdicts["node5"]))
        assert evidence.verify(proof, world.charter.group).accused == "node5"

        world["node4"].announces = True
        world["node4"].start()
        await runs_on(world, ["node1", "node4"])
        await work.check_readable("node4", world["node4"].node.owner, "when left out")
        await events.order(m.Readmit("node4"))
        await runs_on(world, [*THREE, "node4", "node6"])
        assert await work.put(world["node4"], 5000)

    older = ["node4", "node5"] * (version == 1)
    play(story, faults={"node5": FAULTS["equivocate"].parts}, version=version, older=older)


def test_a_verdict_and_roster_that_were_decided_but_not_certified_survive(play):
    async def story(world):
        while log_of(world).state.next_roster.is_seated("node5"):
            await asyncio.sleep(0.002)
        lose(world, "node4", "node5")
        await asyncio.sleep(10)
        assert log_of(world).chain.latest.is_seated("node5")
        await rescue(world, "node4")
        await runs_on(world, THREE)
        log = log_of(world)
        proof = evidence.parse(evidence.export(log.chain, log.verdicts["node5"]))
        assert evidence.verify(proof, world.charter.group).accused == "node5"
        assert proof.verdict.basis.epoch == 1

    play(story, faults={"node5": FAULTS["equivocate"].parts})


def test_survivors_agree_though_one_is_behind_and_one_holds_a_lock(play):
    async def story(world):
        world["node3"].crash()
        await runs_on(world, ["node1", "node2"], 20)
        while world["node1"].node.replica.exchange.instance.votes.lock is None:
            await asyncio.sleep(0.001)
        lose(world, "node4", "node5")
        await asyncio.sleep(10)
        with pytest.raises(BardError, match="no answer from node3"):
            await signed_plan(world, "node4", "node5")
        assert log_of(world).pledge is None
        assert world["node1"].node.replica.exchange.instance.votes.lock is not None
        world["node3"].start()
        assert log_of(world, "node3").height < log_of(world).height
        await rescue(world, "node4", "node5")
        await runs_on(world, THREE)

    play(story, checkpoint_interval=8)


@pytest.mark.parametrize("victim", ["node1", "node2"])
@pytest.mark.parametrize("writes", range(8))
def test_a_rescue_ends_whenever_a_survivor_crashes(play, victim, writes):
    async def story(world):
        lose(world, "node4", "node5")
        signed = await signed_plan(world, "node4", "node5")

        async def attempt():
            try:
                await world["node1"].node.rescuer.carry_out(signed, 5)
            except BardError as error:
                return error

        world[victim].writes_until_crash = writes
        world["node1"].spawn(attempt())
        await world.until(lambda: "it runs" * bool(world[victim].node), 30)
        await asyncio.sleep(10)
        world[victim].start()
        await asyncio.sleep(10)
        if not any(
            log_of(world, name).pledge or log_of(world, name).chain.rescues for name in THREE
        ):
            await rescue(world, "node4", "node5")
        await runs_on(world, THREE)

    play(story)


def test_a_rescue_that_lost_a_survivor_is_replaced_and_then_does_nothing(play):
    async def story(world):
        lose(world, "node4", "node5")
        first = await signed_plan(world, "node4", "node5")
        complete = forged(world, ["node4", "node5"], world.authority, serial=first.peek().serial)
        lose(world, "node3")
        with pytest.raises(BardError, match="lacks the consent of node3"):
            await world["node1"].node.rescuer.carry_out(first, 3)
        second = await signed_plan(world, "node3", "node4", "node5")
        world["node1"].node.rescuer.on_call(AskConsent(), Parcel(b"", encode(second)))
        assert not log_of(world).add_handover(complete)
        await runs_on(world, ["node1", "node2"])
        assert not log_of(world).add_handover(complete)

        world["node3"].start()  # it had got all consents to the first
        assert log_of(world, "node3").add_handover(complete)
        await runs_on(world, THREE)
        assert log_of(world, "node3").state.roster.seated() == ["node1", "node2"]

    play(story)


def test_a_pledged_survivor_lets_no_member_that_returns_decide_the_instance(play):
    async def story(world):
        lose(world, "node4", "node5")
        signed = await signed_plan(world, "node4", "node5")
        world["node3"].crash()
        with pytest.raises(BardError, match="lacks the consent"):
            await world["node1"].node.rescuer.carry_out(signed, 3)
        for name in ("node1", "node2"):
            world[name].crash()
        for name in ("node1", "node2", "node4", "node5"):
            world[name].start()
        await asyncio.sleep(30)
        assert log_of(world).height == signed.peek().instance
        partition(world, "node4", "node5")
        world["node3"].start()
        await runs_on(world, THREE)
        partition(world)
        await runs_on(world, SEVEN[:5])
        assert log_of(world, "node5").state.roster.seated() == THREE

    play(story)


def test_a_pledge_ends_when_the_other_survivors_have_gone_on(play):
    async def story(world):
        lose(world, "node4", "node5")
        signed = await signed_plan(world, "node4", "node5")
        partition(world, "node1")
        world["node1"].node.rescuer.on_call(AskConsent(), Parcel(b"", encode(signed)))
        assert log_of(world).pledge == signed
        for name in ("node4", "node5"):
            world[name].start()
        await runs_on(world, SEVEN[1:5], 3)
        partition(world)
        await runs_on(world, SEVEN[:5])
        assert not log_of(world).chain.rescues

    play(story)


def test_a_later_rescue_frees_a_survivor_that_a_pledge_has_kept_behind(play):
    async def story(world):
        lose(world, *SEVEN[2:])
        signed = await signed_plan(world, *SEVEN[2:])
        lose(world, "node2")
        with pytest.raises(BardError, match="lacks the consent of node2"):
            await world["node1"].node.rescuer.carry_out(signed, 3)
        for name in SEVEN[2:]:
            world[name].is_honest = True
            world[name].start()
        await world["node3"].node.roster_sync.submit(m.Update("elsewhere", 1 << 29), 60)
        await runs_on(world, SEVEN[2:], 3)
        lose(world, *SEVEN[4:])
        assert log_of(world).height == signed.peek().instance
        await rescue(world, "node2", *SEVEN[4:], at="node3")
        await runs_on(world, ["node1", "node3", "node4"])

    play(story, size=7, max_response_time_ms=200_000)


@pytest.mark.parametrize("checkpoint_interval", [8, 1024])
def test_a_quorum_that_was_left_out_gives_up_its_own_branch(play, checkpoint_interval):
    async def story(world):
        stay, gone, work = SEVEN[:2], SEVEN[2:], Workload(world)
        assert await work.put(world["node3"], 5000)
        await runs_on(world, SEVEN, 3)
        lose(world, *gone)
        await rescue(world, *gone)
        await runs_on(world, stay)
        partition(world, *stay)
        for name in gone:
            world[name].start()
        await world["node3"].node.roster_sync.submit(m.Update("elsewhere", 1 << 29), 60)
        newcomer = m.OrderBody(world.charter.group, 1, m.Admit(world.enrol()))
        await world["node3"].node.roster_sync.submit(m.Order.issue(world.authority, newcomer), 60)
        world["node8"].learn_rosters(world["node3"].node)
        world["node8"].is_honest = False
        world["node8"].start()
        await runs_on(world, gone, 10)
        assert await work.put(world["node3"], 5000)
        assert await work.put(world["node8"], 5000)
        chains = {name: copy_of(log_of(world, name).chain) for name in SEVEN}
        assert chains["node4"].latest["node3"].address == "elsewhere"
        assert kit_chooses(world, chains).seated() == stay

        partition(world)
        await asyncio.sleep(10)
        await runs_on(world, SEVEN, 20)
        world["node3"].crash()
        world["node3"].start()
        assert log_of(world, "node3").chain.latest == log_of(world).chain.latest
        await Events(world).order(m.Readmit("node3"))
        await runs_on(world, SEVEN)
        await work.check_readable("node3", world["node3"].node.owner, "after its return")

    play(story, size=7, checkpoint_interval=checkpoint_interval, max_response_time_ms=200_000)


def test_a_survivor_that_lost_its_disk_consents_with_its_next_identity(play):
    async def story(world):
        lose(world, "node4", "node5")
        await Events(world).recover(world["node3"], keeps_running=False)
        await rescue(world, "node4", "node5")
        await runs_on(world, ["node1", "node2", "node3+"])
        assert log_of(world).state.roster["node3"].identity == 1

    play(story)


def test_a_log_that_runs_is_not_rescued(play):
    async def story(world):
        world["node5"].crash()
        with pytest.raises(BardError, match="still runs"):
            await signed_plan(world, "node5")
        await runs_on(world, THREE, 1)
        log = log_of(world)
        plan = Plan(
            log.chain.group,
            1,
            log.height,
            digest_of(log.basis),
            roster_without(log.state, ["node5"]),
            roster_hash(log.state.roster),
        )
        with pytest.raises(BardError, match="still runs"):
            await world["node1"].node.rescuer.carry_out(Rescue.issue(world.authority, plan), 5)
        assert log.pledge is None

    play(story)


def test_a_survivor_consents_only_to_the_authority_and_only_to_leaving_members_out(play):
    async def story(world):
        lose(world, "node4", "node5")
        rescuer = world["node1"].node.rescuer
        plan = await rescuer.draft(["node4", "node5"], 30)
        richer = plan.roster.with_member(replace(plan.roster["node2"], contribution=1))
        for key, wrong, cause in (
            (world.seeds["node2"].identity(0), plan, "not signed by"),
            (world.authority, replace(plan, group=bytes(32)), "another group"),
            (world.authority, replace(plan, instance=plan.instance + 1), "not for the place"),
            (world.authority, replace(plan, basis=bytes(32)), "not for the place"),
            (world.authority, replace(plan, former=bytes(32)), "not for the place"),
            (world.authority, replace(plan, roster=richer), "not for the place"),
        ):
            with pytest.raises(BardError, match=cause):
                await rescuer.carry_out(Rescue.issue(key, wrong), 5)
        assert log_of(world).pledge is None

        chain, gone = copy_of(log_of(world).chain), ["node4", "node5"]
        with pytest.raises(Malformed, match="not signed by"):
            chain.extend(forged(world, gone, world.seeds["node1"].identity(0)))
        with pytest.raises(Malformed, match="lacks the consent"):
            chain.extend(forged(world, gone, world.authority, signers=["node1", "node2"]))
        sibling = copy_of(chain)
        sibling.rosters[0] = replace(chain.latest, raises_f=True)
        with pytest.raises(Malformed, match="another history"):
            sibling.extend(forged(world, gone, world.authority))
        assert chain.extend(forged(world, gone, world.authority))

    play(story)


def test_a_former_authority_rescues_nothing_and_the_new_one_can(play):
    async def story(world):
        former, events, before = world.authority, Events(world), copy_of(log_of(world).chain)
        old_rescue = forged(world, THREE, former)
        await events.order(m.SetAuthority(Key(bytes(32)).public))
        await runs_on(world, SEVEN[:5], 2)
        assert not log_of(world).add_handover(old_rescue)
        assert before.extend(old_rescue)
        chains = {name: log_of(world, name).chain for name in THREE}
        assert len(kit_chooses(world, chains | {"node4": before, "node5": before}).seated()) == 5

        lose(world, "node4", "node5")
        with pytest.raises(BardError, match="present authority"):
            await rescue(world, "node4", "node5")
        world.authority = Key(bytes(32))
        await rescue(world, "node4", "node5")
        await runs_on(world, THREE)

    play(story)


def test_what_a_member_signed_while_left_out_is_not_held_against_it(play):
    async def story(world):
        stay, gone = SEVEN[:2], SEVEN[2:]
        await runs_on(world, SEVEN, 3)
        lose(world, *gone)
        signed = await signed_plan(world, *gone)
        partition(world, *stay)
        for name in gone:
            world[name].start()
        proposals, apart = {}, world["node3"].node
        while log_of(world, "node3").height < signed.peek().instance + 100:
            await asyncio.sleep(0.005)
            if isinstance(led := apart.replica.exchange.instance.votes.led, Propose):
                proposals[led.instance] = led.proposal
        request = apart.storer_client.sign("node4", Ping())
        await world["node1"].node.rescuer.carry_out(signed, 30)
        partition(world)
        await world.until(lambda: "it has not heard" * (not apart.replica.log.chain.rescues), 60)
        await Events(world).order(m.Readmit("node3"))

        assert request.peek(Request).time_ms > world["node1"].node.group.now_ms
        assert not world["node1"].node.ledger.would_punish(Proof(request, None))
        while not isinstance(led := apart.replica.exchange.instance.votes.led, Propose) or (
            led.instance not in proposals
        ):
            assert log_of(world).height <= max(proposals)
            await asyncio.sleep(0.005)
        world["node1"].node.replica.equivocation = Equivocation(
            proposals[led.instance], led.proposal
        )
        await runs_on(world, THREE)
        assert log_of(world).state.roster.is_seated("node3")

    play(story, size=7, max_response_time_ms=400_000, lease_ms=1_000_000)


def test_two_proposals_after_a_rescue_still_evict(play):
    async def story(world):
        lose(world, *SEVEN[5:])
        world["node5"].crash()
        await rescue(world, *SEVEN[4:])
        world["node4"].crash()
        world["node4"].misbehave(FAULTS["equivocate"].parts)
        world["node4"].start()
        assert await until_evicted(world, "node4") == "equivocation"
        await runs_on(world, THREE, 3)
        log = log_of(world)
        proof = evidence.parse(evidence.export(log.chain, log.verdicts["node4"]))
        assert evidence.verify(proof, world.charter.group).accused == "node4"

    play(story, size=7)


@pytest.mark.parametrize("deed", ["appoint", "rescue"])
def test_a_survivors_kit_does_not_follow_those_who_stay_apart(play, deed):
    async def story(world):
        stay, gone = SEVEN[:2], SEVEN[2:]
        lose(world, *gone)
        await rescue(world, *gone)
        await runs_on(world, stay, 3)
        partition(world, *stay)
        for name in gone:
            world[name].start()
        if deed == "appoint":
            wish = Endorsement(world.authority.public, bytes(32))
            change = Appoint(wish.key, tuple(key_of(world, name, 0).sign(wish) for name in gone))
            await world["node3"].node.roster_sync.submit(change, 60)
        else:
            await world["node3"].node.roster_sync.submit(m.Update("elsewhere", 1 << 29), 60)
            world["node7"].crash()
            await rescue(world, *stay, "node7", at="node3")
        chains = {name: copy_of(log_of(world, name).chain) for name in SEVEN[:6]}
        assert len(kit_choice(world, chains, "node1").tied) == 2
        assert kit_choice(world, chains, "node1", "node2").rosters[-1].seated() == stay
        assert kit_choice(world, chains, "node3").rosters[-1].is_seated("node3")

        partition(world)
        await runs_on(world, stay)
        assert log_of(world).state.roster.seated() == stay

    play(story, size=7, max_response_time_ms=200_000)


def test_status_leads_through_a_rescue_and_the_log_shows_it(play):
    async def story(world):
        def attention():
            return " ".join(core_status(world["node1"].node).attention)

        assert "rescue" not in attention()
        lose(world, "node4", "node5")
        signed = await signed_plan(world, "node4", "node5")
        assert "`bard group rescue --without node4 --without node5`" in attention()
        world["node3"].crash()
        with pytest.raises(BardError, match="lacks the consent"):
            await world["node1"].node.rescuer.carry_out(signed, 3)
        assert "has consented to a rescue" in attention() and "consent of node3" in attention()
        world["node3"].start()
        await runs_on(world, THREE)
        assert "rescue" not in attention()
        assert core_status(world["node1"].node).members[3].note == "left out by a rescue"
        entry, *later = log_entries(world["node1"].node, signed.peek().instance)
        assert (entry.rescue, entry.timed_out) == (True, False)
        assert not any(one.rescue for one in later)

    play(story)


def test_a_group_that_has_shrunk_keeps_its_parity_and_says_what_backups_lack(play):
    async def story(world):
        lose(world, "node3", "node4", "node5")
        await rescue(world, "node3", "node4", "node5")
        await runs_on(world, SEVEN[:2], 3)
        node = world["node1"].node
        with pytest.raises(BardError, match=r"needs 2 other members.*`bard invite`"):
            await node.owner.put("object", b"data")
        assert any("needs 2 other members" in one for one in core_status(node).attention)
        await Events(world).admit()
        await runs_on(world, ["node1", "node6"], 5)
        await node.owner.put("object", b"data")
        assert core_status(node).backups.tolerates == 1

    play(story)
