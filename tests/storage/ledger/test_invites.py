"""What the log makes of codes, also when a member relays what it should not."""

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.storage.ledger import invites as i
from bard.storage.ledger import membership as m
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Member, Roster, Rules, invitee_name
from bard.wire.signed import Signer, Verifier

GROUP, AUTHORITY = bytes(32), Key(b"a" * 32)


def seed(number):
    return MasterSeed(bytes([number]) * 32)


def entry(number):
    return Member.from_seed(f"n{number}", seed(number), "", 1 << 30)


def code(number):
    return Key(bytes([100 + number]) * 32)


def order(change, key=AUTHORITY):
    return m.Order.issue(key, m.OrderBody(GROUP, 1, change))


def opening(number):
    return order(i.OpenInvite(code(number).public, 1000))


def redemption(number, member=None, group=GROUP):
    return i.Redemption.issue(group, code(number), member or entry(number))


def arrival(number, identity=0):
    signer = Signer(GROUP, f"n{number}", identity, seed(number).identity(identity))
    return i.Arrival(signer.sign(i.Ready()))


def joining(*numbers):
    return [step(number) for number in numbers for step in (opening, redemption, arrival)]


def after(*changes, version=2):
    roster = Roster(AUTHORITY.public, Rules(0), (entry(0),), version=version, raises_f=True)
    for change in changes:
        roster = m.changed(Verifier(GROUP, roster), {}, "n0", change)
    return roster


def test_a_newcomer_has_no_seat_until_it_arrives():
    assert after(opening(1), redemption(1)).seated() == ["n0"]
    assert after(*joining(1)).seated() == ["n0", "n1"]


def test_one_admitted_by_card_waits_too_but_not_by_the_first_rules():
    admit = order(m.Admit(entry(1)))
    assert after(admit)["n1"].standing == "invited"
    assert after(admit, arrival(1)).seated() == after(admit, version=1).seated() == ["n0", "n1"]


def test_nobody_takes_the_name_by_which_a_codes_holder_says_hello():
    clash = replace(entry(1), name=invitee_name(code(2).public))
    for change in (redemption(1, clash), order(m.Admit(clash))):
        with pytest.raises(Malformed, match="is taken"):
            after(opening(1), opening(2), change)


def test_f_rises_with_the_seats_until_the_authority_lowers_it():
    rising = [after(*joining(*range(1, size))).rules.f for size in (4, 5, 7, 8)]
    assert rising == [0, 1, 1, 2]
    assert after(*joining(1, 2, 3, 4), order(m.SetF(0)), *joining(5, 6, 7)).rules.f == 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ([redemption(1)], "no such code"),
        ([order(i.OpenInvite(code(1).public, 9), code(1))], "not signed by this group"),
        ([opening(1), redemption(1), redemption(1, entry(2))], "used"),
        ([opening(1), order(i.WithdrawInvite(code(1).public)), redemption(1)], "withdrawn"),
        ([opening(1), order(m.SetAuthority(code(9).public)), redemption(1)], "withdrawn"),
        ([opening(1), redemption(1, group=b"x" * 32)], "not signed with the code"),
        ([opening(1), replace(redemption(1), entry=redemption(2).entry)], "not signed with"),
        ([opening(1), redemption(1, replace(entry(1), keys=entry(0).keys))], "another member"),
        ([opening(1), redemption(1, replace(entry(1), identity=1))], "cannot take"),
        (
            [opening(1), redemption(1), order(m.SetAuthority(code(9).public)), arrival(1)],
            "not waiting",
        ),
        ([opening(1), redemption(1), arrival(1, identity=1)], "not waiting"),
        ([*joining(1, 2, 3), order(m.Remove("n1")), arrival(1)], "not waiting"),
    ],
)
def test_the_log_refuses(changes, words):
    after(*changes[:-1])
    with pytest.raises(Malformed, match=words):
        after(*changes)


def test_a_group_of_version_1_takes_no_code():
    with pytest.raises(Malformed, match="version 2"):
        after(opening(1), version=1)


def test_the_list_is_bounded_and_loses_closed_codes_first():
    roster = after(opening(0), *joining(1), *map(opening, range(2, i.MOST_INVITES + 1)))
    assert len(roster.invites) == i.MOST_INVITES
    assert roster.invite(code(0).public) and not roster.invite(code(1).public)
