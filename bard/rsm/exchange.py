"""One instance together with its message queues: who must send what, and who did not."""

from collections import deque
from collections.abc import Callable
from functools import partial

from bard.errors import Malformed
from bard.rsm import debts
from bard.rsm.effects import NEVER, Journal
from bard.rsm.messages import (
    Ack,
    Ask,
    Decided,
    Penance,
    Queued,
    Seen,
    SetTurn,
    turn_and_phase,
)
from bard.rsm.queues import Bubble, Group
from bard.rsm.records import MAX_BATCH_BYTES, Certificate, Equivocation
from bard.rsm.trb import Instance, Setting, Votes
from bard.wire.codec import encode
from bard.wire.signed import Signed, Signer


class Exchange:
    def __init__(
        self,
        setting: Setting,
        signer: Signer,
        votes: Votes,
        journal: Journal,
        transmit: Callable[[str, Queued], None],
    ) -> None:
        self.setting = setting
        self.roster = setting.verifier.roster
        self.me = signer.name
        self.instance = Instance(setting, signer, self, votes)
        peers = [name for name in self.roster.seated() if name != self.me and self.instance.seated]
        self.groups = {peer: Group(partial(transmit, peer)) for peer in peers}
        self.equivocation: Equivocation | None = None
        self.closes_ms = NEVER
        self.charge_limit = 0
        self._journal = journal
        self._to_self: deque[Queued] = deque()
        self._shown: Signed | None = None  # a proposal that a peer showed us
        self._has_shown = False

    # `Post`, for the instance

    def save(self, votes: Votes) -> None:
        self._journal.write_before_sending("votes", encode(votes))

    def send(self, to: str, message: Queued) -> None:
        if to == self.me:
            self._to_self.append(message)
        elif isinstance(message, Ask):
            turn, phase = turn_and_phase(message)
            cost = debts.READ_COST if phase == "read" else debts.VOTE_COST
            self.groups[to].ask(turn, message, Bubble((turn, phase), partial(self._pays, to), cost))
        else:
            self.groups[to].tell(message)

    # Events

    def receive(self, peer: str, message: Queued, now_ms: int) -> None:
        if peer in self.groups and not (self.instance.finished and isinstance(message, Ask)):
            self.groups[peer].receive(message)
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

    def advance(self, now_ms: int) -> None:
        self.instance.on_time(now_ms)
        while self._to_self:
            self.receive(self.me, self._to_self.popleft(), now_ms)
        if self.instance.votes.wished_turn:
            self._show_proposal()

    def decide(self, certificate: Certificate, indicted: list[str], now_ms: int) -> None:
        """Relay the decision, and do our penance if the sender has indicted us."""
        self.instance.finish(certificate.turn, now_ms)
        self.closes_ms = now_ms + self.roster.rules.turn_timeout_ms
        proposal = self.instance.proposal
        if proposal and self.instance.open_proposal(proposal).value_hash != certificate.value_hash:
            self._show_proposal()
        decided = Decided(self.setting.number, certificate)
        for peer, group in self.groups.items():
            group.notify(decided)
            if self.me in indicted and self.setting.sender not in (self.me, peer):
                group.tell(Penance(self.setting.number, bytes(debts.penance_bytes(self.roster))))

    def expect_from(self, peer: str, certificate: Certificate, indicted: list[str]) -> None:
        """Open the bubbles that the decision puts on a peer."""
        group, pays = self.groups[peer], partial(self._pays, peer)
        group.expect(Bubble(Decided, pays, debts.relay_cost(self.roster)))
        # The sender receives no penance, so that reporting the untimely costs it nothing.
        if self.setting.sender not in (self.me, peer):
            if certificate.turn:
                group.expect(Bubble(SetTurn, pays, debts.VOTE_COST))
            if peer in indicted:
                group.expect(Bubble(Penance, pays, debts.Cost(debts.penance_bytes(self.roster))))

    def close(self, peer: str) -> debts.Cost:
        """What a peer has left out. A leader whose turn failed spared itself a padded `Agree`."""
        owed, instance = self.groups[peer].close(), self.instance
        if instance.is_voter and peer in instance.turns.failed_leaders(self.setting.voters):
            owed += debts.READ_COST
        return owed

    def _pays(self, peer: str, message: Queued) -> bool:
        """The bubbles' predicate: the message cost its sender as much as the expected one."""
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
        if self.instance.proposal and not self._has_shown:
            self._has_shown = True
            for group in self.groups.values():
                group.tell(Seen(self.setting.number, self.instance.proposal))

    def _compare(self, signed: Signed) -> None:
        proposal = self.instance.open_proposal(signed)
        known = self.instance.proposal or self._shown
        if known is None:
            self._shown = signed
        elif self.instance.open_proposal(known) != proposal:
            self.equivocation = Equivocation(known, signed)
