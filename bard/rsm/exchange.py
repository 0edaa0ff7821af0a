"""One instance together with its message queues: who must send what, and who did not."""

from collections import deque
from collections.abc import Callable
from functools import partial

from bard.errors import Malformed
from bard.rsm import debts
from bard.rsm.effects import NEVER, Journal
from bard.rsm.messages import (
    Ack,
    Decided,
    LeaderMessage,
    Penance,
    Propose,
    Queued,
    Seen,
    SetTurn,
    turn_and_phase,
)
from bard.rsm.queues import Bubble, QueueSet
from bard.rsm.records import MAX_BATCH_BYTES, Certificate, Entry, Equivocation, Phase
from bard.rsm.trb import Instance, InstanceContext, Votes
from bard.wire.codec import encode
from bard.wire.signed import Signed, Signer

_PROPOSE = {(0, "agree")}


class Exchange:
    """Runs an `Instance` through a `QueueSet` for each peer.

    It outlives the decision by up to a turn timeout, so that slow peers can still fill their
    bubbles.
    """

    def __init__(
        self,
        context: InstanceContext,
        signer: Signer,
        votes: Votes,
        journal: Journal,
        transmit: Callable[[str, Queued], None],
    ) -> None:
        self.context = context
        self.roster = context.verifier.roster
        self.me = signer.name
        self.instance = Instance(context, signer, self, votes)
        peers = [name for name in self.roster.seated() if name != self.me and self.instance.seated]
        self.queues = {peer: QueueSet(partial(transmit, peer)) for peer in peers}
        self.equivocation: Equivocation | None = None
        self.closes_ms = NEVER
        self.charge_limit = 0
        self._journal = journal
        self._to_self: deque[Queued] = deque()
        self._shown: Signed | None = None  # a proposal that a peer showed us
        self._has_shown = False
        self._asked: set[tuple[int, Phase]] = set()  # what each turn's leader has sent us
        self._proposed_bytes = 0  # the longest value that the sender has sent us
        self._value_bytes = 0  # of the decided one
        self._due_asks: dict[tuple[int, Phase], debts.Cost] = {}

    # `InstanceIO`, for the instance

    def save(self, votes: Votes) -> None:
        self._journal.write_before_sending("votes", encode(votes))

    def send(self, to: str, message: Queued) -> None:
        """Queue a message. A leader's message puts a bubble on the peer, for its ack."""
        if to == self.me:
            self._to_self.append(message)
        elif isinstance(message, LeaderMessage):
            turn, phase = turn_and_phase(message)
            cost = debts.READ_COST if phase == "read" else debts.VOTE_COST
            self.queues[to].ask(
                turn, message, Bubble((turn, phase), partial(self._fills_bubble, to), cost)
            )
        else:
            self.queues[to].send_now(message)

    # Events

    def receive(self, peer: str, message: Queued, now_ms: int) -> None:
        """Let a message fill its bubble, and hand it to the instance."""
        if peer in self.queues and not (
            self.instance.finished and isinstance(message, LeaderMessage)
        ):
            self.queues[peer].receive(message)
        match message:
            case Ack():
                self.instance.on_ack(peer, message)
            case SetTurn():
                self.instance.on_set_turn(peer, message, now_ms)
            case Decided():
                self.instance.on_decided(message)
            case Seen():
                self._compare(message.proposal)
            case Penance():
                pass
            case _:
                self.instance.on_ask(peer, message, now_ms)
                self._asked.add(turn_and_phase(message))
                if isinstance(message, Propose):
                    self._proposed_bytes = max(self._proposed_bytes, len(message.value))

    def advance(self, now_ms: int) -> None:
        """Apply timeouts, and deliver the messages that we sent to ourselves."""
        self.instance.on_time(now_ms)
        while self._to_self:
            self.receive(self.me, self._to_self.popleft(), now_ms)
        if self.instance.votes.requested_turn:
            self._show_proposal()

    def decide(self, certificate: Certificate, penalised: list[str], now_ms: int) -> None:
        """Relay the decision, and do our penance if the sender has called us untimely."""
        self.instance.finish(certificate.turn, now_ms)
        self.closes_ms = now_ms + self.roster.rules.turn_timeout_ms
        proposal = self.instance.proposal
        if proposal and self.instance.open_proposal(proposal).value_hash != certificate.value_hash:
            self._show_proposal()
        decided = Decided(self.context.number, certificate)
        for peer, queues in self.queues.items():
            queues.send_when_answered(decided)
            if self.me in penalised and self.context.sender not in (self.me, peer):
                queues.send_now(
                    Penance(self.context.number, bytes(debts.penance_bytes(self.roster)))
                )

    def expect_from(self, peer: str, certificate: Certificate, penalised: list[str]) -> None:
        """Open the bubbles that the decision puts on a peer."""
        queues, fills = self.queues[peer], partial(self._fills_bubble, peer)
        queues.expect(Bubble(Decided, fills, debts.relay_cost(self.roster)))
        # The sender receives no penance, so that reporting the untimely costs it nothing.
        if self.context.sender not in (self.me, peer):
            if certificate.turn:
                queues.expect(Bubble(SetTurn, fills, debts.VOTE_COST))
            if peer in penalised:
                queues.expect(Bubble(Penance, fills, debts.Cost(debts.penance_bytes(self.roster))))

    def expect_asks(self, entry: Entry) -> None:
        """Hold the deciding turn's leader to asking us too, although any quorum would do for it."""
        turn, due = entry.certificate.turn, self._due_asks
        if not self.instance.is_voter or self.context.leader(turn) == self.me:
            return
        due[turn, "write"] = debts.VOTE_COST + debts.relay_cost(self.roster)
        if turn:
            due[turn, "read"] = due[turn, "agree"] = debts.READ_COST
        else:
            self._value_bytes = len(entry.value)
            due[turn, "agree"] = debts.VOTE_COST + debts.Cost(self._value_bytes)

    def close(self, peer: str) -> debts.Cost:
        """Close a peer's queues, and return the cost of what it left out.

        A leader whose turn failed owes more, since it spared itself a padded `Agree`.
        """
        owed, instance = self.queues[peer].close(), self.instance
        if instance.is_voter and peer in instance.turns.failed_leaders(self.context.voters):
            owed += debts.READ_COST
        return owed

    def passed_over(self) -> tuple[str, int] | None:
        """The deciding turn's leader and the weight that it saved, if it did not ask us in full."""
        asked = self._asked if self._proposed_bytes >= self._value_bytes else self._asked - _PROPOSE
        if not (unasked := [ask for ask in self._due_asks if ask not in asked]):
            return None
        turn, _ = unasked[0]
        return self.context.leader(turn), sum(self._due_asks[ask].weight for ask in unasked)

    def _fills_bubble(self, peer: str, message: Queued) -> bool:
        """Whether a message fills a bubble: it must have cost as much as the expected one."""
        if isinstance(message, Decided):
            return len(message.certificate.signatures) == self.instance.quorum
        if isinstance(message, Penance):
            return len(message.padding) == debts.penance_bytes(self.roster)
        if not isinstance(message, Ack | SetTurn):
            return False
        try:
            vote = self.instance.open_vote(peer, message.vote)
        except Malformed:
            return False
        if isinstance(message, SetTurn):
            return True
        size = len(message.padding) + (len(message.lock.value) if message.lock else 0)
        return vote.turn == message.turn and (message.phase != "read" or size == MAX_BATCH_BYTES)

    # Equivocation

    def _show_proposal(self) -> None:
        """Show every peer the proposal that we got, once, in case they got another."""
        if self.instance.proposal and not self._has_shown:
            self._has_shown = True
            for queues in self.queues.values():
                queues.send_now(Seen(self.context.number, self.instance.proposal))

    def _compare(self, signed: Signed) -> None:
        """Record an equivocation if this proposal differs from the one that we know."""
        proposal = self.instance.open_proposal(signed)
        known = self.instance.proposal or self._shown
        if known is None:
            self._shown = signed
        elif self.instance.open_proposal(known) != proposal:
            self.equivocation = Equivocation(known, signed)
