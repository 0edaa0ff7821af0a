"""The replicated part of BAR-B: who declares what, proofs, and their sanctions.

Evidence (`proofs`) is kept apart from punishment, which is here. A lie evicts. An admitted loss
costs quota, and past the allowance the seat. A storer that more than f owners have had to take to
the log may store no more than it really lends, until they have no more cause.
"""

from collections.abc import Collection

from bard.errors import Malformed
from bard.rsm.machine import Step
from bard.rsm.records import Bits
from bard.storage import records as s
from bard.storage.ledger import membership as m
from bard.storage.ledger.invites import Redemption, open_invite
from bard.storage.ledger.proofs import Facts, Finding, Proof, binding_until_ms, judge, open_question
from bard.storage.ledger.shares import shares_of
from bard.storage.ledger.shares import with_headroom as with_headroom
from bard.storage.ledger.state import Loss, Standing, State
from bard.units import format_duration
from bard.wire.codec import Name, Tagged, decode, decode_any, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier
from bard.wire.versions import encode_state
from bard.witness.records import MAX_REPLY_BODY, MAX_REQUEST_BODY, Reply, Request
from bard.witness.service import Witness

PROOF_BYTES = MAX_REQUEST_BODY + MAX_REPLY_BODY + 1024
FREE_LOSSES = 2
LOSS_PERCENT = 1
LOSS_FINE = 4  # times the size lost
_MOST_LOSSES = 4096  # remembered one by one; more would bloat the replicated state
COMPLAINT_PERIODS = 3  # audit periods for which an owner's need of the log counts against a storer
_MAKE_UP = 3  # times as long as it stored more than it lent
_UPDATES = 16  # in a row, and then one per audit period: each adds a roster that is kept for good


class Audit(Tagged, frozen=True, tag="Audit"):
    """A member's periodic work. `padding` makes it cost what a proof would: the report's NoPOM."""

    own_list: Signed
    understated: Bits  # owners who have long declared less than the sender holds for them
    padding: bytes


class Accusation(Tagged, frozen=True, tag="Accusation"):
    """A command that brings the proof of a lie, or of an admitted loss."""

    proof: Proof


class Cleared(Tagged, frozen=True, tag="Cleared"):
    """A command that withdraws the sender's complaint about a storer. From version 2 on."""

    storer: Name


Command = Audit | Accusation | Cleared | m.Change


class Ledger:
    """Applies storage's commands and decides its sanctions. It is the witness's `Application`."""

    def __init__(self) -> None:
        self.state = State()

    def snapshot(self) -> bytes:
        return encode_state(self.state)

    def restore(self, snapshot: bytes) -> None:
        self.state = decode(snapshot, State)

    def __getitem__(self, name: str) -> Standing:
        """A member's standing, for reading.

        It adds no entry, since that would change what is replicated.
        """
        return self.state.standings.get(name) or Standing()

    def edit(self, name: str) -> Standing:
        """A member's standing, for a command that changes it."""
        return self.state.standings.setdefault(name, Standing())

    def lent_by(self, roster: Roster, name: str) -> int:
        """The bytes that the owners' OwnLists place on this storer."""
        place = roster.members.index(roster[name])
        standings = self.state.standings
        declared = {owner: sum(one.sizes[place : place + 1]) for owner, one in standings.items()}
        if roster.version == 1:
            return sum(declared.values())
        # Each owner's word counts up to its share, or one could vouch for a storer alone.
        shares = shares_of(roster, name)
        former = roster[name].contribution // max(1, len(shares))
        declared.pop(name, None)
        return sum(min(size, shares.get(owner, former)) for owner, size in declared.items())

    def quota(self, roster: Roster, name: str, now_ms: int) -> int:
        """The bytes that a member may store: its contribution, less any cap and fines."""
        standing, quota = self[name], self._credited(roster, name, now_ms)
        if now_ms < standing.capped_until_ms:
            quota = min(quota, self.lent_by(roster, name))
        lost = sum(loss.size for loss in standing.losses.values() if now_ms < loss.until_ms)
        return max(0, quota - LOSS_FINE * lost)

    def _credited(self, roster: Roster, name: str, now_ms: int) -> int:
        """The contribution, unless it was raised again only lately: see `_on_update`."""
        member, (former, until_ms) = roster.find(name), self[name].withheld
        contribution = member.contribution if member else 0
        return min(contribution, former) if now_ms < until_ms else contribution

    def is_over_quota(self, roster: Roster, name: str, now_ms: int) -> bool:
        """Whether the member's last OwnList declares more than its quota and headroom."""
        return sum(self[name].sizes) > with_headroom(self.quota(roster, name, now_ms))

    def may_renew(self, roster: Roster, name: str, now_ms: int) -> bool:
        """Whether the member may renew leases.

        Neither a fine nor a cap stops that, until a cap has lasted for a whole lease.
        """
        if self[name].capped_for_ms > roster.rules.lease_ms:
            return not self.is_over_quota(roster, name, now_ms)
        return sum(self[name].sizes) <= with_headroom(self._credited(roster, name, now_ms))

    def admits(self, roster: Roster, name: str, question: s.Question, now_ms: int) -> bool:
        """Whether a member's quota lets it put this question through the log."""
        if isinstance(question, s.Renew | s.Extend) and roster.version > 1:
            return self.may_renew(roster, name, now_ms)
        is_write = isinstance(question, s.Store | s.Renew)
        return not (is_write and self.is_over_quota(roster, name, now_ms))

    def facts(self, verifier: Verifier, now_ms: int) -> Facts:
        return Facts(verifier, now_ms, self.state.least_contribution, self.state.retired_ms)

    def roster_after(
        self, verifier: Verifier, sender: str, change: m.Change, now_ms: int
    ) -> Roster:
        """The roster after a change.

        Raises `Malformed`, in words for a user, if it cannot be made now.
        """
        after = m.changed(verifier, self.state.serials, sender, change, now_ms)
        period_ms = after.rules.audit_period_ms
        wait_ms = self[sender].updates_until_ms - (_UPDATES - 1) * period_ms - now_ms
        is_rationed = isinstance(change, m.Update | m.SetUndoWindow)
        if is_rationed and after != verifier.roster and wait_ms > 0:
            raise Malformed(
                f"{sender} has changed its address, contribution or undo window too often. "
                f"Try again in {format_duration(wait_ms + 1000)}."
            )
        return after

    def padding_due(self, name: str) -> int:
        """The padding that makes the member's next audit cost as much as a proof."""
        return max(0, PROOF_BYTES - self[name].proven_bytes)

    def counts_loss(self, roster: Roster, proof: Proof, now_ms: int) -> bool:
        """Whether a proof that holds no lie admits a loss that has not been counted yet."""
        if proof.reply is None or not isinstance(decode_any(proof.reply.body, s.Body), s.Lost):
            return False
        shard, receipt = _claim(proof)
        standing = self[proof.reply.answer.signer]
        has_ended = binding_until_ms(roster, receipt, now_ms) <= now_ms
        is_current = standing.pardoned_ms < receipt.time_ms and not has_ended
        return is_current and shard.hash not in standing.losses

    def would_punish(self, facts: Facts, proof: Proof) -> bool:
        """Whether the proof would evict or fine someone, if the log judged it now."""
        roster = facts.verifier.roster
        if finding := judge(facts, proof):
            is_early = proof.request.peek(Request).time_ms <= self[finding.accused].early_until_ms
            if finding.kind == "future-stamp" and is_early:
                return False
            return self._is_liable(roster, finding.accused, finding.identity, proof)
        if proof.reply is None or not self.counts_loss(roster, proof, facts.now_ms):
            return False
        return self._is_liable(
            roster, proof.reply.answer.signer, proof.reply.answer.identity, proof
        )

    def _is_liable(self, roster: Roster, name: str, identity: int, proof: Proof) -> bool:
        """Whether the proof counts against the member's seat.

        A retired key may be in a thief's hands, so only the current one can cost that.
        """
        is_current = roster.is_seated(name) and roster[name].identity == identity
        return is_current and proof.request.peek(Request).time_ms > self[name].pardoned_ms

    # `Application`

    def execute(self, step: Step, command: bytes, witness: Witness) -> None:
        match decode_any(command, Command):
            case Audit() as audit:
                self._on_audit(step, audit, witness)
            case Accusation(proof):
                if self._punish(step, proof, witness):
                    self.edit(step.sender).proven_bytes += len(command)
            case Cleared(storer):
                if (
                    step.roster.version > 1
                    and self[storer].slow_stores.pop(step.sender, None) is not None
                ):
                    self._set_cap(step.roster, storer)
            case change:
                self._on_change(step, change, witness)

    def admit(self, step: Step, request: Signed, witness: Witness) -> None:
        _, question = open_question(step.verifier(), request)
        if not self.admits(step.roster, request.signer, question, witness.service_time_ms()):
            raise Malformed("The requester is over its quota.")

    def judge(self, step: Step, request: Signed, reply: Reply, witness: Witness) -> None:
        if self._punish(step, Proof(request, reply), witness):
            return
        if not isinstance(decode_any(request.peek(Request).body, s.Question), s.Store):
            return
        # Backups do not wait for the log, so a storer that answers only here dodges its share.
        storer, now_ms = reply.answer.signer, witness.service_time_ms()
        self.edit(storer).slow_stores[request.signer] = now_ms
        if step.roster.version > 1:
            self._set_cap(step.roster, storer)
        else:
            self._cap_by_version_1(step.roster, reply, now_ms)

    def on_rescue(self, step: Step, former: Roster, witness: Witness) -> None:
        if former.version == 1:
            self._leave_version_1(step.roster, witness.service_time_ms())

    def _set_cap(self, roster: Roster, storer: str) -> None:
        """Cap the storer's quota for as long as more than f owners' complaints stand.

        One of so many is honest.
        """
        standing, rules = self.edit(storer), roster.rules
        latest = sorted(standing.slow_stores.values(), reverse=True)[rules.f : rules.f + 1]
        standing.capped_until_ms = sum(
            ms + COMPLAINT_PERIODS * rules.audit_period_ms for ms in latest
        )

    def _cap_by_version_1(self, roster: Roster, reply: Reply, now_ms: int) -> None:
        standing, rules = self.edit(reply.answer.signer), roster.rules
        window_ms = COMPLAINT_PERIODS * rules.audit_period_ms
        if sum(now_ms < at_ms + window_ms for at_ms in standing.slow_stores.values()) > rules.f:
            standing.capped_until_ms = max(standing.capped_until_ms, now_ms + window_ms)
        if isinstance(decode_any(reply.body, s.Body), s.NoRoom):
            standing.capped_until_ms = max(standing.capped_until_ms, now_ms + rules.lease_ms)

    def _on_change(self, step: Step, change: m.Change, witness: Witness) -> None:
        before, now_ms = step.roster, witness.service_time_ms()
        if not before.is_seated(step.sender):
            return
        is_own_affair = isinstance(change, m.Update | m.SetUndoWindow | m.Leave)
        if is_own_affair and before.version > 1 and step.is_sender_retired:
            return
        if isinstance(change, Redemption):
            open_invite(before, change.key, witness.state.clock.time_ms)
        step.change_roster(self.roster_after(step.verifier(), step.sender, change, now_ms))
        if step.roster.authority != before.authority:
            self.state.serials.clear()  # or a thief's highest serial would bind the new key
        elif isinstance(change, m.Order):
            body = change.peek()
            self.state.serials[body.subject] = body.serial
            if isinstance(body.change, m.Readmit):
                self._pardon(step, body.change.name, now_ms)
        elif isinstance(change, m.Takeover):
            # Debts, losses and open cases stay with the seat, or a takeover would shed them.
            name = change.succession.signer
            self.edit(name).recovering_until_ms = now_ms + before.rules.recovery_grace_ms
            if before.version > 1:
                self._note_retired_keys(step.roster, name, now_ms)
                self.edit(name).updates_until_ms = 0  # a thief may have used them all
        elif isinstance(change, m.Update):
            least = self.state.least_contribution.get(step.sender, before[step.sender].contribution)
            self.state.least_contribution[step.sender] = min(least, change.contribution)
            if before.version > 1 and step.roster != before:
                self._on_update(step, before, now_ms)
        elif isinstance(change, m.SetUndoWindow) and step.roster != before:
            self._count_update(step, now_ms)
        elif isinstance(change, m.Switch) and before.version == 1:
            self._leave_version_1(step.roster, now_ms)

    def _count_update(self, step: Step, now_ms: int) -> None:
        standing, period_ms = self.edit(step.sender), step.roster.rules.audit_period_ms
        standing.updates_until_ms = max(standing.updates_until_ms, now_ms) + period_ms

    def _on_update(self, step: Step, before: Roster, now_ms: int) -> None:
        """Ration the sender's updates, and delay a raise that follows storing more than it lent.

        Else it would lend only for the moment that it takes to renew its leases.
        """
        standing, rules = self.edit(step.sender), before.rules
        self._count_update(step, now_ms)
        if standing.short_since_ms:
            owed_ms = max(0, standing.withheld[1] - now_ms)
            owed_ms += _MAKE_UP * (now_ms - standing.short_since_ms)
            former = self._credited(before, step.sender, now_ms)
            standing.withheld = (former, now_ms + min(owed_ms, rules.lease_ms))
            standing.short_since_ms = 0
        self._note_shortfall(step, now_ms)

    def _note_shortfall(self, step: Step, now_ms: int) -> None:
        standing = self.edit(step.sender)
        is_short = sum(standing.sizes) > with_headroom(step.roster[step.sender].contribution)
        standing.short_since_ms = (standing.short_since_ms or now_ms) if is_short else 0

    def _leave_version_1(self, roster: Roster, now_ms: int) -> None:
        """Lift the caps that one refusal brought, and note the keys that are retired already."""
        self.state.old_stamps_until_ms = now_ms + roster.rules.lease_ms
        for member in roster.members:
            self._set_cap(roster, member.name)
            self._note_retired_keys(roster, member.name, now_ms)

    def _note_retired_keys(self, roster: Roster, name: str, now_ms: int) -> None:
        times = self.state.retired_ms.setdefault(name, [])
        times += [max(1, now_ms, self.state.old_stamps_until_ms)] * (
            roster[name].identity - len(times)
        )

    def _pardon(self, step: Step, name: str, now_ms: int) -> None:
        self.state.standings[name] = Standing(pardoned_ms=now_ms)
        if step.state.rescue_serial:
            self.edit(name).early_until_ms = now_ms + step.roster.rules.lease_ms
        step.state.verdicts.pop(name, None)
        for standing in self.state.standings.values():
            others = set(step.roster.from_bits(standing.understated)) - {name}
            standing.understated = step.roster.to_bits(others)

    def _on_audit(self, step: Step, audit: Audit, witness: Witness) -> None:
        """Record the sender's OwnList, and evict whom more than f audits accuse of understating."""
        own_list = step.verifier().open_canonical(audit.own_list, s.OwnList)
        if audit.own_list.signer != step.sender or len(own_list.sizes) > len(step.roster.members):
            raise Malformed("The OwnList is not the sender's, for this roster.")
        # Its time is the cut that storers count up to, so it must be that of this very place.
        if own_list.time_ms != witness.previous_time_ms:
            raise Malformed("The OwnList is for another cut.")
        if len(audit.padding) < self.padding_due(step.sender):
            raise Malformed("The audit is cheaper than a proof.")
        standing = self.edit(step.sender)
        standing.own_list, standing.sizes = audit.own_list, own_list.sizes
        standing.understated, standing.proven_bytes = audit.understated, 0
        witness.finish_duty(step, step.sender)
        for accused in step.roster.from_bits(audit.understated):
            accusers = [
                name
                for name in step.roster.seated()
                if accused in step.roster.from_bits(self[name].understated)
            ]
            if len(accusers) > step.roster.rules.f:
                step.convict(accused, "over-quota", encode(accusers))
        if step.roster.version > 1:
            now_ms = witness.service_time_ms()
            self._note_shortfall(step, now_ms)
            self._count_open_cases(step, witness)
            for storer in step.roster.seated():
                self._count_capped_time(storer, now_ms)
                self._review_losses(step, storer, now_ms)

    def _count_capped_time(self, storer: str, now_ms: int) -> None:
        standing = self.edit(storer)
        span_ms, standing.reviewed_ms = now_ms - (standing.reviewed_ms or now_ms), now_ms
        span_ms *= 1 if now_ms < standing.capped_until_ms else -1
        standing.capped_for_ms = max(0, standing.capped_for_ms + span_ms)

    def _count_open_cases(self, step: Step, witness: Witness) -> None:
        """Count a case of the sender's that a storer sits on as a complaint.

        Else a storer could put off its cap until the deadline.
        """
        now_ms = witness.service_time_ms()
        for storer, pending in witness.state.cases.pending_by_target.items():
            idling = witness.state.idling.get(storer)
            is_sitting = idling is not None and idling.idle_ms > step.roster.rules.audit_period_ms
            if is_sitting and any(one.request.signer == step.sender for one in pending.cases):
                self.edit(storer).slow_stores[step.sender] = now_ms
                self._set_cap(step.roster, storer)

    def _review_losses(self, step: Step, storer: str, now_ms: int) -> None:
        """Evict a storer whose losses pass the allowance by the owners' own figures.

        The allowance is based on the most that they declared in a lease, so no owner can shrink it.
        """
        standing, rules, lent = (
            self.edit(storer),
            step.roster.rules,
            self.lent_by(step.roster, storer),
        )
        has_losses = any(now_ms < loss.until_ms for loss in standing.losses.values())
        is_stale = now_ms > standing.most_lent_ms + rules.lease_ms and not has_losses
        if lent >= standing.most_lent or is_stale:
            standing.most_lent, standing.most_lent_ms = lent, now_ms
        settled = [
            loss
            for loss in standing.losses.values()
            if now_ms < loss.until_ms and 0 < loss.at_ms < now_ms - 2 * rules.audit_period_ms
        ]
        if _is_past_allowance(settled, standing.most_lent):
            step.convict(storer, "lost-data", encode((settled[:8], standing.most_lent)))

    def _punish(self, step: Step, proof: Proof, witness: Witness) -> bool:
        """Punish what the proof shows. False if it shows nothing new."""
        facts = self.facts(step.verifier(), witness.service_time_ms())
        if not self.would_punish(facts, proof):
            return False
        finding = judge(facts, proof) or self._count_loss(step, proof, facts.now_ms)
        if finding is not None:
            step.convict(finding.accused, finding.kind, encode(proof))
        return True

    def _count_loss(self, step: Step, proof: Proof, now_ms: int) -> Finding | None:
        """Record an admitted loss. Returns a finding if the storer is now past its allowance."""
        assert proof.reply is not None
        storer = step.roster[proof.reply.answer.signer]
        standing, (shard, receipt) = self.edit(storer.name), _claim(proof)
        losses = {key: loss for key, loss in standing.losses.items() if now_ms < loss.until_ms}
        until_ms = binding_until_ms(step.roster, receipt, now_ms)
        losses[shard.hash] = Loss(shard.size, until_ms, now_ms if step.roster.version > 1 else 0)
        standing.losses = losses
        lost = sum(loss.size for loss in losses.values())
        # Its own figure is enough to convict it, but not to clear it: see `_review_losses`.
        held = min(decode(proof.reply.body, s.Lost).held + lost, storer.contribution)
        if _is_past_allowance(losses.values(), held) or len(losses) > _MOST_LOSSES:
            return Finding(storer.name, storer.identity, "lost-data")
        return None


def _is_past_allowance(losses: Collection[Loss], held: int) -> bool:
    lost = sum(loss.size for loss in losses)
    return len(losses) > FREE_LOSSES and 100 * lost > LOSS_PERCENT * held


def _claim(proof: Proof) -> tuple[s.Shard, s.Receipt]:
    question = decode_any(proof.request.peek(Request).body, s.Claim)
    return question.shard, decode(question.receipt.body, s.Receipt)
