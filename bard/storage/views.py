"""What owner and storer may know of the levels below them, and of the ledger.

Each part is handed the views that it needs, and none is handed the replica. So a part cannot
change replicated state, and its constructor says what it depends on.
"""

from collections.abc import Mapping, Sequence

from bard.rsm.debts import Accounts, Cost
from bard.rsm.replica import Replica
from bard.storage.ledger import membership as m
from bard.storage.ledger.ledger import Ledger
from bard.storage.ledger.proofs import Facts, Proof
from bard.storage.ledger.state import Standing
from bard.storage.records import OwnList, Question
from bard.storage.waiting import Notifier, monotonic_ms
from bard.wire.roster import Roster, Rules
from bard.wire.signed import Verifier
from bard.witness.cases import Case
from bard.witness.service import Witness


class GroupView:
    """Who we are, who the others are, what time it is, and how the log is doing."""

    def __init__(self, replica: Replica, witness: Witness) -> None:
        self._replica = replica
        self._witness = witness
        self.signer = replica.signer
        self.me = replica.me
        self.first_version = replica.log.chain.rosters[0].version
        self.started_alone = replica.log.chain.rosters[0].is_alone()
        self.advanced = Notifier()  # fires when the log has advanced

    @property
    def roster(self) -> Roster:
        """The roster with every change decided so far, or heard of from members who are ahead."""
        log = self._replica.log
        decided, certified = log.state.next_roster, log.chain.latest
        return certified if certified.epoch > decided.epoch else decided

    @property
    def rules(self) -> Rules:
        return self.roster.rules

    @property
    def now_ms(self) -> int:
        """Service time, in which leases and deadlines are counted."""
        return self._witness.service_time_ms()

    def most_seats(self) -> int:
        """The size of the group at its largest."""
        return max(len(one.seated()) for one in (self.roster, *self._replica.log.chain.rosters))

    @property
    def agreed_wall_ms(self) -> int:
        return self._witness.state.clock.time_ms

    @property
    def height(self) -> int:
        return self._replica.log.height

    @property
    def log_cost(self) -> int:
        """The most that the log can have cost one member so far, which caps its debts."""
        return self._replica.log.state.tab

    def has_entry(self, height: int) -> bool:
        return height in self._replica.log.entries

    def verifier(self) -> Verifier:
        return Verifier(self.signer.group, self.roster)

    def others(self) -> list[str]:
        """The other members who have not left, the evicted among them."""
        members = self.roster.members
        return [one.name for one in members if one.standing != "left" and one.name != self.me]

    def holds_seat(self) -> bool:
        member = self.roster.find(self.me)
        seat = ("seated", self.signer.identity)
        return member is not None and (member.standing, member.identity) == seat

    def is_in_step(self) -> bool:
        """Whether we have heard from a quorum since starting, and are not behind it."""
        return self._replica.is_in_step()

    def is_stalled(self) -> bool:
        return self._replica.is_stalled(monotonic_ms())

    def is_present(self, name: str) -> bool:
        """Whether the member takes its turns in the log."""
        return self._replica.log.state.schedule.is_present(name)

    def turns_taken(self, name: str) -> int:
        """How many of the member's batches the log has decided."""
        return self._witness.state.turns.get(name, 0)

    def has_hurry_to_spare(self, name: str) -> bool:
        """Whether the member may still make the log run faster than its heartbeat."""
        return self._replica.log.state.schedule.has_hurry_to_spare(name)


class LedgerView:
    """The ledger's answers, for the present roster and time."""

    def __init__(self, ledger: Ledger, group: GroupView) -> None:
        self._ledger = ledger
        self._group = group

    def __getitem__(self, name: str) -> Standing:
        return self._ledger[name]

    @property
    def standings(self) -> Mapping[str, Standing]:
        return self._ledger.state.standings

    @property
    def old_stamps_until_ms(self) -> int:
        return self._ledger.state.old_stamps_until_ms

    def facts(self) -> Facts:
        return self._ledger.facts(self._group.verifier(), self._group.now_ms)

    def quota(self, name: str) -> int:
        return self._ledger.quota(self._group.roster, name, self._group.now_ms)

    def is_over_quota(self, name: str) -> bool:
        return self._ledger.is_over_quota(self._group.roster, name, self._group.now_ms)

    def may_renew(self, name: str) -> bool:
        return self._ledger.may_renew(self._group.roster, name, self._group.now_ms)

    def lent_by(self, name: str) -> int:
        return self._ledger.lent_by(self._group.roster, name)

    def is_new_to(self, owner: str, storer: str) -> bool:
        """Whether the storer has joined, or lost its disk, since the owner's last OwnList."""
        roster, standing = self._group.roster, self[owner]
        if standing.own_list is None:
            return False
        recovered_ms = self[storer].recovering_until_ms - roster.rules.recovery_grace_ms
        has_joined = roster.members.index(roster[storer]) >= len(standing.sizes)
        return has_joined or recovered_ms > standing.own_list.peek(OwnList).time_ms

    def leased_to(self, owner: str, storer: str) -> int:
        """What the storer must hold by the owner's last OwnList, if that is within a lease."""
        group, standing = self._group, self[owner]
        if not (standing.own_list and group.roster.find(storer)) or self.is_new_to(owner, storer):
            return 0
        is_leased = group.now_ms < standing.own_list.peek(OwnList).time_ms + group.rules.lease_ms
        return is_leased * standing.sizes[group.roster.members.index(group.roster[storer])]

    def admits(self, question: Question) -> bool:
        """Whether our quota lets us put this question through the log."""
        group = self._group
        return self._ledger.admits(group.roster, group.me, question, group.now_ms)

    def padding_due(self) -> int:
        """The bytes of padding that our next audit must carry."""
        return self._ledger.padding_due(self._group.me)

    def would_punish(self, proof: Proof) -> bool:
        return self._ledger.would_punish(self.facts(), proof)

    def roster_after(self, change: m.Change) -> Roster:
        """The roster if we sent this change now. Raises `Malformed` if the log would refuse it."""
        group = self._group
        return self._ledger.roster_after(group.verifier(), group.me, change, group.now_ms)


class WitnessView:
    """Who owes the witness what."""

    def __init__(self, witness: Witness) -> None:
        self._witness = witness

    def cases_against(self, name: str) -> Sequence[Case]:
        """The escalated requests that a member has yet to answer, oldest first."""
        pending = self._witness.state.cases.pending_by_target.get(name)
        return pending.cases if pending else ()

    def is_idling(self, name: str) -> bool:
        """Whether the member has lately taken turns in which it got no further with its cases."""
        idling = self._witness.state.idling.get(name)
        return idling is not None and idling.idle_ms > 0

    def turns_of(self, name: str) -> int:
        """How often the member has sent a batch, and so had the chance to answer."""
        return self._witness.state.turns.get(name, 0)

    def is_audit_due(self, name: str) -> bool:
        return self._witness.is_duty_due(name)


class DebtView:
    """The debts between this node and each peer. They are local, and not replicated."""

    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts

    def is_ignored(self, name: str) -> bool:
        """Whether the member owes us more than its credit."""
        return self._accounts.is_ignored(name)

    def paid_to(self, name: str) -> int:
        return self._accounts[name].paid

    def charge(self, name: str, size: int) -> None:
        self._accounts.charge(name, Cost(size), size)
