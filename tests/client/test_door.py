"""A newcomer with a code, among five members of which one shows the rosters that suit it."""

import asyncio

import pytest
from msgspec.structs import replace

from bard.client.membership import by_code
from bard.client.membership.by_code import Applicant
from bard.client.membership.door import Door
from bard.client.membership.new_home import HomeOptions
from bard.errors import BardError, Malformed
from bard.home.folder import Home
from bard.lab.sim.simulation import in_virtual_time
from bard.net.bootstrap import UnknownKey
from bard.net.transport import Parcel, Unreachable
from bard.storage.ledger import membership as m
from bard.storage.ledger.invites import ClosedInvite, closure
from bard.storage.roster_sync import AskAdmission, AskRosters, Rosters
from bard.wire import invite_code
from bard.wire.codec import decode_any, encode
from bard.wire.roster import INVITEE, Invite
from tests.client.kit.test_discovery import founded, member, page, then
from tests.net.group import seed

NEWCOMER, RIVAL = member("barn"), member("shed")
EXPIRES_MS = 1000


class Members:
    """a to d are honest. e says what `lie` returns: a history, a closure or a parcel."""

    def __init__(self):
        self.before = then(founded("abcde"), version=2)
        addresses = ("e:1", "a:1", "b:1")
        self.code = invite_code.InviteCode(
            invite_code.VERSION, self.before.group, bytes(16), addresses
        )
        self.invite = Invite(self.code.signer().key.public, EXPIRES_MS)
        self.chain = self.open = then(self.before, invites=(self.invite,))
        self.lie = lambda signer: self.open
        self.wall_ms = dict.fromkeys("abcd", 0)
        self.on_redemption = self.admit
        self.are_away = lambda: False
        self.trickles = lambda ask: False  # whether e's answer never ends
        self.gone = ""
        self.delay_s = {}

    def admit(self, redemption):
        if self.chain is self.open:
            roster = m.changed(self.open.verifier(), {}, "", redemption)
            self.chain = then(self.open, *roster.members, invites=roster.invites)

    def close(self, cause):
        if cause == "expired":
            self.wall_ms = dict.fromkeys("abcd", EXPIRES_MS)
        elif cause == "withdrawn":
            self.chain = then(self.open, invites=(replace(self.invite, is_withdrawn=True),))
        else:
            self.admit(self.door(RIVAL).redemption)

    def honest(self, name, signer):
        if self.are_away() or name in self.gone:
            raise Unreachable(f"{name} is away.")
        roster = self.chain.latest
        if signer.identity == INVITEE and roster.invites:
            return closure(roster.invites[0], self.wall_ms[name]) or self.chain
        if roster.find(signer.name) is None:
            raise UnknownKey(f"{name} does not know this key.")
        return self.chain

    async def call(self, signer, address, request, patience_s):
        if (name := address.removesuffix(":1")) not in set("abcde"):
            raise Unreachable(f"Nothing answers at {address}.")
        await asyncio.sleep(self.delay_s.get(name, 0))
        said = self.lie(signer) if name == "e" else self.honest(name, signer)
        key, ask = (
            seed(name).identity(0).public,
            decode_any(request.head, AskAdmission | AskRosters),
        )
        if name == "e" and self.trickles(ask):
            await asyncio.Event().wait()
        if isinstance(said, Parcel):
            return key, said
        if isinstance(said, ClosedInvite):
            return key, Parcel(encode(said))
        if isinstance(ask, AskRosters):
            return key, page(said, request)
        if name != "e":
            self.on_redemption(ask.change)
        return key, Parcel(b"")

    def door(self, entry=NEWCOMER):
        return Door(self.code, (), entry, seed(entry.name), self.call)

    def join(self):
        async def run():
            door, loop = self.door(), asyncio.get_running_loop()
            started_s = loop.time()
            try:
                return await door.enter(await door.look())
            finally:
                self.taken_s = loop.time() - started_s

        return in_virtual_time(run)


@pytest.fixture
def members():
    return Members()


@pytest.mark.parametrize("shown", ["before", "open"])
def test_an_old_roster_does_not_hide_an_admission(members, shown):
    members.lie = lambda signer: getattr(members, shown)
    assert members.join().latest == members.chain.latest
    assert members.chain.latest["barn"].standing == "invited"


@pytest.mark.parametrize("shown", ["before", "open"])
@pytest.mark.parametrize("is_forgotten", [False, True])
def test_an_old_roster_does_not_hide_it_from_a_second_try(members, shown, is_forgotten):
    members.lie = lambda signer: getattr(members, shown)
    members.admit(members.door().redemption)
    if is_forgotten:
        members.chain = then(members.chain, invites=())
    assert in_virtual_time(members.door().look).latest == members.chain.latest


def test_an_old_roster_refuses_nobody_while_the_others_are_away(members):
    def are_away():
        return members.chain is not members.open and asyncio.get_running_loop().time() < 30

    members.lie, members.are_away = lambda signer: members.before, are_away
    assert members.join().latest == members.chain.latest
    assert members.taken_s >= 30


@pytest.mark.parametrize("shown", ["before", "open"])
@pytest.mark.parametrize("cause", ["used", "withdrawn", "expired"])
@pytest.mark.parametrize("is_late", [False, True])
def test_an_old_roster_does_not_hide_that_a_code_is_closed(members, shown, cause, is_late):
    members.lie = lambda signer: getattr(members, shown)
    members.on_redemption = lambda redemption: members.close(cause)
    if not is_late:
        members.close(cause)
    with pytest.raises(BardError, match=f"has (been )?{cause}") as refusal:
        members.join()
    assert not isinstance(refusal.value, Malformed)
    assert members.taken_s < 5 or (shown, cause) == ("open", "expired")  # clocks may be wrong


def test_two_wrong_clocks_keep_nobody_out(members):
    members.wall_ms |= dict.fromkeys("ab", EXPIRES_MS)
    assert members.join().latest["barn"].standing == "invited"


@pytest.mark.parametrize("said", [ClosedInvite("withdrawn"), None])
def test_one_members_word_ends_no_wait_while_the_others_are_away(members, said):
    def are_away():
        return members.chain is not members.open and asyncio.get_running_loop().time() < 30

    def lie(signer):
        if said is None or signer.identity != INVITEE:
            raise UnknownKey("e does not know this key.")
        return said

    members.lie, members.are_away = lie, are_away
    assert members.join().latest == members.chain.latest


def test_a_forged_admission_is_outvoted_by_those_who_still_answer_to_the_code(members):
    used = replace(members.invite, used_by=NEWCOMER.keys[0])
    invited = replace(NEWCOMER, standing="invited", contribution=1)
    forgery = then(then(members.before, invited, invites=(used,)))
    claim = ClosedInvite("used", NEWCOMER.keys[0])
    members.lie = lambda signer: claim if signer.identity == INVITEE else forgery
    assert members.join().latest == members.chain.latest != members.open.latest


def test_an_admitted_newcomer_gets_its_home_and_keeps_its_kit(members, tmp_path, monkeypatch):
    monkeypatch.setattr(by_code, "call_and_identify", members.call)
    members.lie = lambda signer: members.before
    home, kit = Home(tmp_path / "home"), tmp_path / "barn.kit"
    chain = by_code.join_group(Applicant(home, "barn", HomeOptions(), kit, None), members.code, ())
    assert chain.latest == members.chain.latest
    assert kit.exists() and home.identity_file.exists()


def test_a_forged_refusal_deletes_no_kit(members, tmp_path, monkeypatch):
    def are_away():
        return members.chain is not members.open

    monkeypatch.setattr(by_code, "call_and_identify", members.call)
    fork = then(members.before, member("x"))
    members.lie, members.are_away = lambda signer: fork if are_away() else members.open, are_away
    newcomer = Applicant(Home(tmp_path / "home"), "barn", HomeOptions(), tmp_path / "kit", None)
    with pytest.raises(BardError, match="Keep the kit until"):
        by_code.join_group(newcomer, members.code, ())
    members.are_away = lambda: False
    members.lie = lambda signer: fork
    assert by_code.join_group(newcomer, members.code, ()).latest == members.chain.latest


def test_a_wait_in_vain_ends_with_what_too_few_have_said(members):
    members.on_redemption = lambda redemption: members.close("withdrawn")
    members.are_away = lambda: members.chain is not members.open
    members.lie = lambda signer: closure(members.chain.latest.invites[0], 0) or members.open
    with pytest.raises(BardError, match=r"(?s)Keep the kit.*has been withdrawn"):
        members.join()


@pytest.mark.parametrize("says_withdrawn", [False, True])
def test_a_second_try_that_hears_one_member_says_to_keep_the_kit(
    members, tmp_path, monkeypatch, says_withdrawn
):
    monkeypatch.setattr(by_code, "call_and_identify", members.call)
    first = Applicant(Home(tmp_path / "lost"), "barn", HomeOptions(), tmp_path / "kit", None)
    by_code.join_group(first, members.code, ())
    members.gone = "abcd"
    members.lie = lambda signer: ClosedInvite("withdrawn") if says_withdrawn else members.before
    with pytest.raises(BardError, match="Keep the kit until"):
        by_code.join_group(first._replace(home=Home(tmp_path / "home")), members.code, ())


def test_an_answer_that_never_ends_hides_no_admission(members):
    members.trickles = lambda ask: isinstance(ask, AskAdmission)
    assert members.join().latest["barn"].standing == "invited"


def test_an_answer_that_never_ends_holds_up_no_refusal(members):
    members.on_redemption = lambda redemption: members.close("withdrawn")
    members.trickles = lambda ask: isinstance(ask, AskRosters) and members.chain is not members.open
    with pytest.raises(BardError, match=r"has been withdrawn\. Ask"):
        members.join()
    assert members.taken_s < 5


def test_a_charter_from_the_future_ends_no_wait(members):
    def are_away():
        return members.chain is not members.open and asyncio.get_running_loop().time() < 30

    newer = Parcel(b"", encode(Rosters(replace(members.open.charter, version=99), ())))
    members.lie, members.are_away = lambda signer: newer, are_away
    assert members.join().latest["barn"].standing == "invited"


def test_a_wrong_clock_and_a_lie_keep_nobody_out(members):
    members.wall_ms["a"], members.gone = EXPIRES_MS, "cd"
    members.lie = lambda signer: ClosedInvite("expired")
    assert members.join().latest["barn"].standing == "invited"


def test_an_empty_answer_does_not_hide_the_cause(members):
    members.close("used")
    members.lie = lambda signer: Parcel(b"")
    with pytest.raises(BardError, match="has been used"):
        members.join()


def test_an_old_roster_does_not_hide_that_a_code_is_forgotten(members):
    members.chain = then(members.open, invites=())
    with pytest.raises(BardError, match="knows no such code"):
        members.join()


def test_a_slow_link_gets_its_request_through(members):
    members.delay_s = dict.fromkeys("abcde", 11)
    assert members.join().latest["barn"].standing == "invited"


def test_a_look_that_never_ends_does_not_hide_the_cause(members):
    members.on_redemption = lambda redemption: members.close("expired")
    members.trickles = lambda ask: isinstance(ask, AskRosters) and any(members.wall_ms.values())
    with pytest.raises(BardError, match="has expired"):
        members.join()


def test_two_quick_members_with_an_old_roster_do_not_hide_a_code(members):
    honest = members.honest
    members.honest = lambda name, signer: members.before if name == "a" else honest(name, signer)
    members.lie, members.delay_s = lambda signer: members.before, dict.fromkeys("bcd", 1.5)
    assert in_virtual_time(members.door().look).latest == members.open.latest


def test_a_passing_tie_ends_no_wait(members):
    def lie(signer):
        is_tied = members.chain is not members.open and asyncio.get_running_loop().time() < 30
        members.gone = "bcd" if is_tied else ""
        return then(members.before, member("x")) if is_tied else members.open

    members.lie = lie
    assert members.join().latest == members.chain.latest
    assert members.taken_s >= 30
