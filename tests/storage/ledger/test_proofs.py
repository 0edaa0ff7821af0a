"""Each reply that a storer can sign, and what a judge makes of it."""

from random import Random

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.storage import records as s
from bard.storage.ledger.proofs import Facts, Proof, judge
from bard.storage.owner.coding import Descriptor, DescriptorCipher
from bard.wire import merkle
from bard.wire.codec import digest, encode
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import READER, Charter, Member, Rules
from bard.wire.signed import Signer, Verifier
from bard.witness.records import Answer, Reply, Request

SEEDS = {name: MasterSeed(digest(name.encode())) for name in ("owner", "storer", "third")}
DATA = Random(0).randbytes(100_000)
MEMBERS = [Member.from_seed(name, seed, "", 150_000) for name, seed in SEEDS.items()]
CHARTER = Charter.issue(Key(bytes(32)), Rules(0, lease_ms=1000), MEMBERS)
FACTS = Facts(Verifier(CHARTER.group, CHARTER.open()), 500, {})
INFO = DescriptorCipher("owner", bytes(32), Random(0)).describe(
    Descriptor("a", 1, 1), bytes(16), 0, 1, 2, DATA
)
SHARD, HASHES = INFO.shard, merkle.leaf_hashes(DATA)


def sign(name, statement, identity=0):
    key = SEEDS[name].reader() if identity == READER else SEEDS[name].identity(identity)
    return Signer(CHARTER.group, name, identity, key).sign(statement)


def ask(question, by="owner", time_ms=100, identity=0):
    payload = DATA if isinstance(question, s.Store) else b""
    request = Request("storer", b"", time_ms, encode(question), len(payload), merkle.root(payload))
    return sign(by, request, identity)


def exchange(question, body, payload=b"", identity=0):
    request, body = ask(question), encode(body)
    answer = Answer(request.id, digest(body), len(payload), merkle.root(payload))
    return Proof(request, Reply(sign("storer", answer, identity), body))


def verdict(*arguments, facts=FACTS, **options):
    finding = judge(facts, exchange(*arguments, **options))
    assert finding is None or finding.accused == "storer"
    return finding and finding.kind


RECEIPT = exchange(s.Store(INFO), s.Receipt("owner", 100, (SHARD,))).reply
CLAIM = s.Retrieve(SHARD, RECEIPT)


def test_a_shard_is_served_whole_or_the_storer_is_corrupt():
    assert verdict(CLAIM, s.Served(INFO), DATA) is None
    assert verdict(CLAIM, s.Served(INFO), DATA[:-1]) == "corrupt"
    other = replace(INFO, root=merkle.root(b"other"))
    assert verdict(CLAIM, s.Served(other), b"other") == "corrupt"


def test_a_challenge_needs_the_very_leaf_that_was_asked_for():
    def proven(number):
        return s.Proven(INFO, HASHES[number], merkle.path_to(HASHES, number))

    challenge = s.Retrieve(SHARD, RECEIPT, 1)
    assert verdict(challenge, proven(1), merkle.leaf(DATA, 1)) is None
    assert verdict(challenge, proven(0), merkle.leaf(DATA, 0)) == "corrupt"
    assert verdict(challenge, proven(1), b"") == "corrupt"


def test_missing_is_a_lie_only_against_a_receipt():
    assert verdict(s.Retrieve(SHARD), s.Missing()) is None
    assert verdict(CLAIM, s.Missing()) == "false-denial"
    assert verdict(CLAIM, s.Lost(0)) is None


def test_released_needs_the_owners_release_of_that_coding():
    release = s.Release((SHARD.coding,))
    assert verdict(CLAIM, s.Released(ask(release))) is None
    for wrong in (
        ask(release, by="third"),
        ask(release, identity=READER),
        ask(s.Release((b"x" * 16,))),
        ask(s.Ping()),
    ):
        assert verdict(CLAIM, s.Released(wrong)) == "false-denial"


def test_expired_holds_from_the_end_of_the_lease():
    assert verdict(CLAIM, s.Expired(), facts=FACTS._replace(now_ms=1099)) == "false-denial"
    assert verdict(CLAIM, s.Expired(), facts=FACTS._replace(now_ms=1100)) is None


def test_only_a_later_identity_is_recovering():
    assert verdict(CLAIM, s.Recovering()) == "false-denial"
    assert verdict(CLAIM, s.Recovering(), identity=1) is None


def test_a_list_must_hold_the_shard_whose_receipt_was_shown():
    assert verdict(s.Confirm(SHARD, RECEIPT), s.Listing((SHARD,))) is None
    assert verdict(s.Confirm(SHARD, RECEIPT), s.Listing(())) == "omission"


def test_full_needs_other_members_lists_that_add_up():
    def full(*lists):
        return s.Full(tuple(sign(name, s.OwnList(0, (0, size, 0))) for name, size in lists))

    assert verdict(s.Store(INFO), full(("owner", 30_000), ("third", 30_000))) is None
    assert verdict(s.Store(INFO), full(("owner", 30_000))) == "false-full"
    assert verdict(s.Store(INFO), full(("owner", 30_000), ("owner", 30_000))) == "false-full"
    assert verdict(s.Store(INFO), full(("storer", 90_000))) == "false-full"
    lowered_once = FACTS._replace(least_contribution={"storer": 0})
    assert verdict(s.Store(INFO), full(), facts=lowered_once) is None


def test_a_receipt_for_something_else_is_nonsense():
    assert verdict(s.Store(INFO), s.Receipt("owner", 100, (SHARD,))) is None
    assert verdict(s.Store(INFO), s.Receipt("owner", 99, (SHARD,))) == "nonsense"
    assert verdict(s.Store(INFO), s.Done()) == "nonsense"


def test_a_stamp_from_the_future_convicts_the_requester():
    assert judge(FACTS, Proof(ask(s.Ping(), time_ms=501))) == ("owner", 0, "future-stamp")
    assert judge(FACTS, Proof(ask(s.Ping(), time_ms=500))) is None


def test_an_owner_cannot_frame_a_storer():
    missing = exchange(s.Retrieve(SHARD), s.Missing())
    for forged in (
        Proof(ask(CLAIM), missing.reply),
        Proof(missing.request, replace(missing.reply, body=encode(s.Done()))),
        exchange(s.Retrieve(replace(SHARD, size=1), RECEIPT), s.Missing()),
        exchange(s.Retrieve(SHARD, RECEIPT, 4), s.Missing()),
    ):
        with pytest.raises(Malformed):
            judge(FACTS, forged)
