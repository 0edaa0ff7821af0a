from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from bard.errors import BardError, ObjectUnreadable, UnknownVersion
from bard.storage.owner.owner import QUOTA_REMEDY, Owner
from bard.storage.owner.storer_client import Unanswered
from tests.client.restic.client import AS_RESTIC, DATA, NAME


def raised_by(method, *arguments, **answers):
    """The error in the owner's own words, since the gateway knows some by those."""
    owner = Mock(**{f"{name}.return_value": value for name, value in answers.items()})
    owner.group.holds_seat.return_value = False
    with pytest.raises(BardError) as caught:
        method(owner, *arguments)
    return caught.value


def too_few(*reasons):
    failures = {f"node{n}": Unanswered(f"node{n}", why) for n, why in enumerate(reasons)}
    owner = SimpleNamespace(parity=1, _parity=None, candidates=list)
    owner.lack_of_members = lambda: Owner.lack_of_members(owner)
    return Owner._too_few(owner, [], failures)


@pytest.fixture
def answer_to(start, store):
    def answer_to(error):
        store.put = Mock(side_effect=error)
        return start()("POST", f"/data/{NAME}", DATA, **AS_RESTIC)

    return answer_to


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (raised_by(Owner.check_quota, 1, False, used=5, quota=5), 403),
        (raised_by(Owner.check_seat), 403),
        (raised_by(Owner._check_identity, is_retired=True), 403),
        (UnknownVersion("object", 9), 403),
        (too_few(), 403),
        (too_few("full", "over-quota"), 403),
        (too_few("full", "away"), 503),
        (too_few("away", "busy"), 503),
        (ObjectUnreadable("It needs 3 shards."), 503),
    ],
)
def test_restic_is_told_the_cause_and_to_stop_unless_it_may_pass(answer_to, error, status):
    answer = answer_to(error)
    assert answer.status == status and answer.reason.startswith(str(error)[:20])


def test_only_the_advice_of_a_full_quota_is_replaced(answer_to, said):
    answer = answer_to(BardError(f"Over quota: all. {QUOTA_REMEDY} Held back: `bard trash`."))
    assert said == [answer.reason] and "`restic forget" in answer.reason
    assert "bard prune" not in answer.reason and answer.reason.endswith("Held back: `bard trash`.")


def test_a_cause_cannot_break_out_of_the_status_line(answer_to):
    assert answer_to(BardError("a\r\nB: \x1b é")).reason == r"a B: \x1b \xe9"


def test_the_packs_of_a_prune_may_pass_the_quota_and_those_of_a_backup_may_not(start, store):
    ask, store.put = start(), Mock()

    def has_headroom(*listings):
        for listing in listings:
            ask("GET", listing)
        ask("POST", f"/data/{NAME}", DATA)
        return store.put.call_args.args[2]

    assert not has_headroom("/index/", "/other/data/")
    assert has_headroom("/index/", "/data/", "/locks/")
    assert not has_headroom("/index/")
