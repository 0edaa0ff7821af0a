"""Edits stay valid, for every kind of record and without code for any one of them."""

from random import Random
from typing import Annotated

import msgspec
import pytest

from bard.lab.adversary.editor import Editor, Parcel, pick, with_fresh_ids
from bard.lab.adversary.kinds import KINDS, open_bytes, walk
from bard.lab.adversary.limits import Values, limits_of
from bard.lab.adversary.memory import Memory
from bard.lab.adversary.scenario import Edit
from bard.rsm import messages as m
from bard.rsm.records import Batch, Proposal
from bard.storage import records as s
from bard.storage.ledger.proofs import open_question
from bard.wire import merkle
from bard.wire.codec import Count, Name, Tagged, decode, digest, encode
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Charter, Member, Rules
from bard.wire.signed import Signer, Verifier
from bard.witness.records import Request

SEEDS = {name: MasterSeed(name.encode() * 32) for name in "abc"}
MEMBERS = [Member.from_seed(name, seed, "", 1 << 20) for name, seed in SEEDS.items()]
CHARTER = Charter.issue(Key(bytes(32)), Rules(0), MEMBERS)
VERIFIER = Verifier(CHARTER.group, CHARTER.open())
SIGNER = Signer(CHARTER.group, "a", 0, SEEDS["a"].identity(0))
ALL_KINDS = sorted(
    {kind for kinds in KINDS.values() for kind in kinds}, key=lambda one: one.__name__
)


@pytest.fixture
def values():
    return Values("a", ["b", "c"], 7, 9000, 4096, Memory(), Random(0), SIGNER.sign)


def edited(values, record, field, limit):
    def sign_again(signed):
        is_ours = (signed.signer, signed.identity) == ("a", 0)
        return SIGNER.sign_bytes(signed.body) if is_ours else signed

    return Editor(values, sign_again).apply(Edit(field, limit), record)


def test_an_edit_inside_a_proposal_is_hashed_and_signed_again(values):
    value = encode(Batch(1, 2))
    propose = m.Propose(7, SIGNER.sign(Proposal(7, digest(value))), value)
    changed = edited(values, propose, "Batch.time_ms", "largest")
    assert decode(changed.value, Batch) == Batch(2**50 - 1, 2)
    assert VERIFIER.open(changed.proposal, Proposal) == Proposal(7, digest(changed.value))


def test_a_store_with_another_payload_is_still_one_that_a_storer_must_answer(values):
    shard = b"a shard"
    info = s.StoreInfo("a", bytes(16), 0, 1, 2, len(shard), merkle.root(shard), b"")
    request = Request("b", b"", 0, encode(s.Store(info)), info.size, info.root)
    call = Parcel(encode(s.Ask(SIGNER.sign(request))), shard)
    changed = edited(values, call, "Parcel.payload", "largest")
    _, store = open_question(VERIFIER, open_bytes(changed.head).request)
    assert (store.info.size, store.info.root) == (4096, merkle.root(changed.payload))
    assert with_fresh_ids(store, values).info.coding != store.info.coding


def test_a_value_is_borrowed_from_what_another_member_sent(values):
    values.memory.note("Fetch", m.Fetch(3, 100), is_own=False)
    assert edited(values, m.Fetch(7, 1), "Fetch.height", "someone else's") == m.Fetch(3, 1)


@pytest.mark.parametrize("kind", ALL_KINDS, ids=lambda kind: kind.__name__)
def test_every_kind_can_be_made_up_and_each_field_pushed_to_each_limit(values, kind):
    record = values.make_record(kind)
    assert decode(encode(record), kind) == record
    for label, declared, value in walk(record):
        results = [edited(values, record, label, limit) for limit in limits_of(declared, value)]
        assert all(map(encode, results))
        assert any(one != record for one in results) or isinstance(value, msgspec.Struct), label


def test_an_empty_list_is_filled_with_items_that_were_seen(values):
    values.memory.note("Batch", Batch(1, 2, (b"x", b"y")), is_own=False)
    changed = edited(values, Batch(1, 2), "Batch.commands", "one more")
    assert decode(encode(changed), Batch).commands == (b"y",)


def test_a_new_kind_needs_no_code(values):
    class Gossip(Tagged, frozen=True, tag="Gossip"):
        about: Annotated[tuple[Name, ...], msgspec.Meta(max_length=5)]
        times: Count

    record = values.make_record(Gossip)
    assert {pick(lot, record).field for lot in range(20)} == {"Gossip.about", "Gossip.times"}
    assert (
        decode(encode(edited(values, record, "Gossip.about", "most")), Gossip).about == ("b",) * 5
    )
