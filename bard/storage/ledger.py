"""The replicated part of BAR-B: who declares what, proofs, and their sanctions.

Evidence (`proofs`) is kept apart from punishment, which is here. A lie evicts. An admitted loss
costs quota, and past the allowance the seat.
"""

import msgspec

from bard.errors import Malformed
from bard.rsm.machine import Step
from bard.rsm.records import Bits
from bard.storage import membership as m
from bard.storage import records as s
from bard.storage.proofs import Facts, Finding, Proof, judge, open_question
from bard.wire.codec import Record, Tagged, decode, decode_any, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed
from bard.witness.records import MAX_REPLY_BODY, MAX_REQUEST_BODY, Reply, Request
from bard.witness.service import Witness

PROOF_BYTES = MAX_REQUEST_BODY + MAX_REPLY_BODY + 1024
FREE_LOSSES = 2
LOSS_PERCENT = 1
LOSS_FINE = 4  # times the size lost
_MOST_LOSSES = 4096  # remembered one by one; more would bloat the replicated state


class Audit(Tagged, frozen=True):
    """A member's periodic work. `padding` makes it cost what a proof would: the report's NoPOM."""

    own_list: Signed
    understated: Bits  # owners who have long declared less than the sender holds for them
    padding: bytes


class Accusation(Tagged, frozen=True):
    """A lie, or an admitted loss."""

    proof: Proof


class Loss(Record, frozen=True):
    size: int
    until_ms: int  # when the receipt expires


class Standing(msgspec.Struct, array_like=True):
    own_list: Signed | None = None
    sizes: tuple[int, ...] = ()  # of `own_list`
    understated: bytes = b""
    proven_bytes: int = 0  # of its accusations that held since its last audit
    losses: dict[bytes, Loss] = {}
    capped_until_ms: int = 0  # until then its quota is what it really lends
    slow_stores: dict[str, int] = {}  # when each owner last had to store on it through the log
    pardoned_ms: int = -1  # nothing from before this counts against it
    recovering_until_ms: int = 0


class State(msgspec.Struct, array_like=True):
    standings: dict[str, Standing] = {}
    least_contribution: dict[str, int] = {}
    serials: dict[str, int] = {}  # of the authority's latest order on each subject


def with_headroom(quota: int) -> int:
    """What storers accept: recoding and repacking write before they release."""
    return quota + max(quota // 20, 32 << 20)


class Ledger:
    """The witness's `Application`."""

    def __init__(self) -> None:
        self.state = State()

    def snapshot(self) -> bytes:
        return encode(self.state)

    def restore(self, snapshot: bytes) -> None:
        self.state = decode(snapshot, State)

    def __getitem__(self, name: str) -> Standing:
        """For reading: a node's own questions must not change what is replicated."""
        return self.state.standings.get(name) or Standing()

    def edit(self, name: str) -> Standing:
        return self.state.standings.setdefault(name, Standing())

    def lent_by(self, roster: Roster, name: str) -> int:
        place = roster.members.index(roster[name])
        return sum(sum(one.sizes[place : place + 1]) for one in self.state.standings.values())

    def quota(self, roster: Roster, name: str, now_ms: int) -> int:
        standing, member = self[name], roster.find(name)
        quota = member.contribution if member else 0
        if now_ms < standing.capped_until_ms:
            quota = min(quota, self.lent_by(roster, name))
        lost = sum(loss.size for loss in standing.losses.values() if now_ms < loss.until_ms)
        return max(0, quota - LOSS_FINE * lost)

    def is_over_quota(self, roster: Roster, name: str, now_ms: int) -> bool:
        return sum(self[name].sizes) > with_headroom(self.quota(roster, name, now_ms))

    def padding_due(self, name: str) -> int:
        return max(0, PROOF_BYTES - self[name].proven_bytes)

    def counts_loss(self, roster: Roster, proof: Proof, now_ms: int) -> bool:
        """Whether a proof that holds no lie admits a loss that has not been counted yet."""
        if proof.reply is None or not isinstance(decode_any(proof.reply.body, s.Body), s.Lost):
            return False
        shard, receipt = _claim(proof)
        standing = self[proof.reply.answer.signer]
        is_current = standing.pardoned_ms < receipt.time_ms > now_ms - roster.rules.lease_ms
        return is_current and shard.hash not in standing.losses

    def would_punish(self, facts: Facts, proof: Proof) -> bool:
        roster = facts.verifier.roster
        if finding := judge(facts, proof):
            return self._is_liable(roster, finding.accused, finding.identity, proof)
        if proof.reply is None or not self.counts_loss(roster, proof, facts.now_ms):
            return False
        return self._is_liable(
            roster, proof.reply.answer.signer, proof.reply.answer.identity, proof
        )

    def _is_liable(self, roster: Roster, name: str, identity: int, proof: Proof) -> bool:
        """A retired key may be in a thief's hands, so only the current one can cost the seat."""
        is_current = roster.is_seated(name) and roster[name].identity == identity
        return is_current and proof.request.peek(Request).time_ms > self[name].pardoned_ms

    # `Application`

    def execute(self, step: Step, command: bytes, witness: Witness) -> None:
        match decode_any(command, Audit | Accusation | m.Change):
            case Audit() as audit:
                self._on_audit(step, audit, witness)
            case Accusation(proof):
                if self._hear(step, proof, witness):
                    self.edit(step.sender).proven_bytes += len(command)
            case change:
                self._on_change(step, change, witness)

    def admit(self, step: Step, request: Signed, witness: Witness) -> None:
        _, question = open_question(step.verifier(), request)
        over = self.is_over_quota(step.roster, request.signer, witness.service_time_ms())
        if over and isinstance(question, s.Store | s.Renew):
            raise Malformed("The requester is over its quota.")

    def judge(self, step: Step, request: Signed, reply: Reply, witness: Witness) -> None:
        if self._hear(step, Proof(request, reply), witness):
            return
        if not isinstance(decode_any(request.peek(Request).body, s.Question), s.Store):
            return
        # Backups do not wait for the log, so a storer that answers only here dodges its share.
        standing, rules = self.edit(reply.answer.signer), step.roster.rules
        now_ms, window_ms = witness.service_time_ms(), 3 * rules.audit_period_ms
        standing.slow_stores[request.signer] = now_ms
        if sum(now_ms < at_ms + window_ms for at_ms in standing.slow_stores.values()) > rules.f:
            standing.capped_until_ms = max(standing.capped_until_ms, now_ms + window_ms)
        if isinstance(decode_any(reply.body, s.Body), s.NoRoom):
            standing.capped_until_ms = max(standing.capped_until_ms, now_ms + rules.lease_ms)

    def _on_change(self, step: Step, change: m.Change, witness: Witness) -> None:
        before, now_ms = step.roster, witness.service_time_ms()
        if not before.is_seated(step.sender):
            return
        step.change_roster(m.changed(step.verifier(), self.state.serials, step.sender, change))
        if isinstance(change, m.Order):
            decree = change.peek()
            self.state.serials[decree.subject] = decree.serial
            if isinstance(decree.change, m.Readmit):
                self._pardon(step, decree.change.name, now_ms)
        elif isinstance(change, m.Takeover):
            # Debts, losses and open cases stay with the seat, or a takeover would shed them.
            name = change.succession.signer
            self.edit(name).recovering_until_ms = now_ms + before.rules.recovery_grace_ms
        elif isinstance(change, m.Update):
            least = self.state.least_contribution.get(step.sender, before[step.sender].contribution)
            self.state.least_contribution[step.sender] = min(least, change.contribution)

    def _pardon(self, step: Step, name: str, now_ms: int) -> None:
        self.state.standings[name] = Standing(pardoned_ms=now_ms)
        step.state.verdicts.pop(name, None)
        for standing in self.state.standings.values():
            others = set(step.roster.from_bits(standing.understated)) - {name}
            standing.understated = step.roster.to_bits(others)

    def _on_audit(self, step: Step, audit: Audit, witness: Witness) -> None:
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

    def _hear(self, step: Step, proof: Proof, witness: Witness) -> bool:
        """Punish what the proof shows. False if it shows nothing new."""
        facts = Facts(step.verifier(), witness.service_time_ms(), self.state.least_contribution)
        if not self.would_punish(facts, proof):
            return False
        finding = judge(facts, proof) or self._count_loss(step, proof, facts.now_ms)
        if finding is not None:
            step.convict(finding.accused, finding.kind, encode(proof))
        return True

    def _count_loss(self, step: Step, proof: Proof, now_ms: int) -> Finding | None:
        assert proof.reply is not None
        storer = step.roster[proof.reply.answer.signer]
        standing, (shard, receipt) = self.edit(storer.name), _claim(proof)
        losses = {key: loss for key, loss in standing.losses.items() if now_ms < loss.until_ms}
        losses[shard.hash] = Loss(shard.size, receipt.time_ms + step.roster.rules.lease_ms)
        standing.losses = losses
        lost = sum(loss.size for loss in losses.values())
        held = min(decode(proof.reply.body, s.Lost).held + lost, storer.contribution)
        past_allowance = len(losses) > FREE_LOSSES and 100 * lost > LOSS_PERCENT * held
        if past_allowance or len(losses) > _MOST_LOSSES:
            return Finding(storer.name, storer.identity, "lost-data")
        return None


def _claim(proof: Proof) -> tuple[s.Shard, s.Receipt]:
    question = decode_any(proof.request.peek(Request).body, s.Retrieve | s.Confirm)
    return question.shard, decode(question.receipt.body, s.Receipt)
