"""Finding the group's roster from outside, among members that may forge its history."""

import asyncio

import pytest
from msgspec.structs import replace

from bard.client.kit import discovery
from bard.errors import BardError
from bard.lab.sim.simulation import in_virtual_time
from bard.net.transport import Parcel, Unreachable
from bard.rsm.certificates import Basis, CertifiedNote, Handover, RosterChain
from bard.rsm.records import Certificate, Vote
from bard.storage.roster_sync import AskRosters, Rosters
from bard.wire.codec import decode, digest, digest_of, encode
from bard.wire.keys import Key
from bard.wire.kit import Kit
from bard.wire.roster import Charter, Member, Rules
from tests.net.group import Group, seed, signer

PAGE_BYTES = 4 << 20


def member(name, address=None):
    return Member.from_seed(name, seed(name), address or f"{name}:1", 0)


def founded(names, f=1, addresses=()):
    members = [member(name, dict(addresses).get(name)) for name in names]
    return RosterChain(Charter.issue(Key(bytes(32)), Rules(f), members))


def then(chain, *members, by=None, ballast=0, **changes):
    """The chain with one more roster, certified by the keys that its latest lists for `by`."""
    old, roster = chain.latest, replace(chain.latest, epoch=chain.latest.epoch + 1, **changes)
    for one in members:
        roster = roster.with_member(one)
    note = encode(Handover(roster))
    basis = Basis(old.epoch, bytes(32), (digest(note), *[bytes(32)] * ballast))
    vote = Vote("write", old.epoch, 0, digest_of(basis), bytes(32))
    signatures = tuple(
        (name, number, signer(name, number, chain.group).sign(vote).signature)
        for name in by or old.seated()[: old.quorum()]
        for number in [old[name].identity]
    )
    certificate = Certificate(old.epoch, 0, digest_of(basis), bytes(32), signatures)
    longer = RosterChain(chain.charter)
    longer.rosters, longer.handovers = [*chain.rosters], [*chain.handovers]
    assert longer.extend(CertifiedNote(note, basis, certificate))
    return longer


def forged(chain, by, *members):
    """Longer than any true one here, and with x, y and z in all the seats."""
    gone = [replace(one, standing="left") for one in chain.latest.members]
    chain = then(chain, *gone, *map(member, "xyz"), *members, by=by)
    for _ in range(8):
        chain = then(chain)
    return chain


def kit_of(chain, name="a"):
    return Kit.for_member(chain.group, chain.latest, name, seed(name))


def page(chain, request):
    handovers, size = [], 0
    for handover in chain.handovers[decode(request.head, AskRosters).epoch :]:
        if (size := size + len(encode(handover))) > PAGE_BYTES:
            break
        handovers.append(handover)
    return Parcel(b"", encode(Rosters(chain.charter, tuple(handovers))))


class Net:
    """Addresses that answer in virtual time."""

    def __init__(self):
        self.nodes = {}
        self.asked = set()

    def serve(self, chain, names, identity=0, delay_s=0.0, at="{}:1"):
        for name in names:
            self.nodes[at.format(name)] = seed(name).identity(identity).public, chain, delay_s

    async def call(self, signer, address, request, patience_s):
        self.asked.add(address)
        if address not in self.nodes:
            raise Unreachable(f"Nothing answers at {address}.")
        key, chain, delay_s = self.nodes[address]
        await asyncio.sleep(delay_s)
        return key, page(chain, request)

    def find(self, kit, *peers):
        async def timed():
            loop = asyncio.get_running_loop()
            started_s, chain = loop.time(), await discovery.find_with_kit(kit, peers)
            self.taken_s = loop.time() - started_s
            return chain.latest

        return in_virtual_time(timed)


@pytest.fixture
def net(monkeypatch):
    net = Net()
    monkeypatch.setattr(discovery, "call_and_identify", net.call)
    return net


def after_two_thefts(start):
    """c and d have recovered, and e holds their old keys: with its own, a past quorum."""
    chain = then(start, replace(start.latest["c"], identity=1))
    return then(chain, replace(start.latest["d"], identity=1))


def after_two_seats():
    """Returns the chain when b's signature alone was a quorum, and as it is now."""
    small = then(founded("abc", f=0), replace(member("c"), standing="left"))
    return small, then(then(small, *map(member, "def")), rules=Rules(1))


async def test_a_longer_history_signed_with_retired_keys_loses_on_real_connections():
    group = Group()
    start = founded("abcde", addresses={name: group.address() for name in "abcde"})
    true = after_two_thefts(start)
    false = then(start, by="cde")
    for _ in range(5):
        false = then(false, by="cde")

    async def serve(name, identity, chain):
        async def on_call(peer, request):
            return page(chain, request)

        _, handler = await group.node(name, identity, group=start.group)
        handler.on_call = on_call

    group.roster = start.latest
    try:
        for node in [("b", 0, true), ("c", 1, true), ("e", 0, false)]:
            await serve(*node)
        assert (await discovery.find_with_kit(kit_of(start), ())).latest == true.latest
    finally:
        await group.close()


@pytest.mark.parametrize("delay_s", [0, 10, 100])
def test_invented_members_neither_vote_nor_end_the_search(net, delay_s):
    start = founded("abcde")
    true, false = after_two_thefts(start), forged(start, "cde")
    net.serve(false, "exyz")
    net.serve(true, "b", delay_s=delay_s)
    net.serve(true, "cd", identity=1, delay_s=delay_s)
    assert net.find(kit_of(start)) == true.latest


def test_a_members_latest_identity_speaks_for_it(net):
    start = founded("abcde")
    true = after_two_thefts(start)
    false = forged(start, "cde", member("c", "old-c:1"), member("d", "old-d:1"))
    net.serve(false, "e")
    net.serve(false, "cd", at="old-{}:1")
    net.serve(true, "cd", identity=1, delay_s=5)
    assert net.find(kit_of(start)) == true.latest
    assert {"old-c:1", "old-d:1"} <= net.asked


def test_an_identity_that_the_kit_knows_as_retired_has_no_say(net):
    start = founded("abcde")
    true = after_two_thefts(start)
    false = forged(start, "cde", member("c", "old-c:1"), member("d", "old-d:1"))
    net.serve(false, "cd", at="old-{}:1")
    net.serve(true, "b")
    assert net.find(kit_of(true), "old-c:1") == true.latest


def test_the_forger_as_only_contact_still_leads_to_the_members_before_the_fork(net):
    start = founded("abcde")
    true = after_two_thefts(start)
    net.serve(forged(start, "cde"), "exyz")
    net.serve(true, "ab", delay_s=30)
    kit = kit_of(start)
    assert net.find(replace(kit, contacts=kit.contacts[-1:])) == true.latest


def test_the_kits_contacts_outvote_a_member_that_once_was_a_quorum_alone(net):
    small, true = after_two_seats()
    net.serve(forged(small, "b"), "bxyz")
    net.serve(true, "def", delay_s=3)
    assert net.find(kit_of(true)) == true.latest


def test_a_tie_fails_unless_a_peer_is_named_on_one_side(net):
    small, true = after_two_seats()
    net.serve(forged(small, "b"), "bxyz")
    net.serve(true, "adef")
    for peers in [(), ("b:1", "d:1")]:
        with pytest.raises(BardError, match=r"(?s)different histories .* epoch 1.*--peer"):
            net.find(kit_of(small), *peers)
    assert net.find(kit_of(small), "d:1") == true.latest


def test_members_that_are_behind_are_no_fork(net):
    start = founded("abcde")
    net.serve(start, "bc")
    net.serve(true := then(start, member("f")), "d", delay_s=0.5)
    assert net.find(kit_of(start)) == true.latest


@pytest.mark.parametrize(("others", "most_s"), [("bcd", 2), ("b", 15)])
def test_one_member_that_stalls_holds_nobody_up(net, others, most_s):
    start = founded("abcde")
    net.serve(start, others)
    net.serve(start, "e", delay_s=10_000)
    assert net.find(kit_of(start)) == start.latest
    assert net.taken_s <= most_s + 0.1


def test_a_forgers_addresses_neither_stall_nor_flood_the_search(net):
    start = founded("abcde")
    crowd = [replace(member("x"), name=f"x{n}", address=f"x{n}:1") for n in range(2000)]
    false = then(start, by="cde", members=(*start.latest.members, *crowd))
    net.serve(false, "e")
    net.serve(false, [one.name for one in crowd[:200]], delay_s=10_000)
    net.serve(true := after_two_thefts(start), "ab", delay_s=1)
    assert net.find(kit_of(start)) == true.latest
    assert net.taken_s < 30 and len(net.asked) < 200


def test_a_heavy_history_may_take_longer_than_one_page_may(net):
    chain = start = founded("abcde")
    for _ in range(250):
        chain = then(chain, ballast=1520)
    assert len(encode(chain.handovers)) > 12 << 20
    net.serve(chain, "bcd", delay_s=120)
    net.serve(start, "e")  # quick, by withholding it all
    assert net.find(kit_of(start)) == chain.latest
    assert net.taken_s > 300


def grown_from_one():
    """A true history from a lone founder, and another that the founder's key alone has signed."""
    start = founded("a", f=0)
    pair = then(start, member("b"))
    return pair, then(pair, member("c"), member("d")), forged(start, "a", member("b"))


def test_a_lone_founders_second_history_does_not_win_by_its_own_vote(net):
    pair, true, false = grown_from_one()
    net.serve(false, "axyz")
    net.serve(true, "cd")
    early = kit_of(then(pair, member("c")), "b")  # it knows the founder and one more
    with pytest.raises(BardError, match="different histories"):
        net.find(early)
    assert net.find(early, "c:1") == true.latest
    assert net.find(kit_of(true, "b")) == true.latest
