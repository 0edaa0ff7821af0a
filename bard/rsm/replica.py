"""One member's replica: it runs the instances in order and holds its peers to account.

Events and the time go in; `outbox` and the journal fill up. `engine` turns those into effects.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol

from bard.errors import Malformed
from bard.rsm import messages as m
from bard.rsm.catchup import CatchUp
from bard.rsm.debts import Accounts
from bard.rsm.dues import Dues
from bard.rsm.effects import NEVER, Journal
from bard.rsm.exchange import Exchange
from bard.rsm.future import FutureMessages
from bard.rsm.log import Log
from bard.rsm.machine import Service, is_first_round
from bard.rsm.pacing import Pacing
from bard.rsm.records import MAX_BATCH_BYTES, Batch, Entry, Equivocation
from bard.rsm.trb import Votes
from bard.wire.codec import decode, encode
from bard.wire.roster import Charter, Rules
from bard.wire.signed import Signer

OPEN_INSTANCES = 256  # decided, but with bubbles that a slow peer may still fill
COMMAND_BYTES = MAX_BATCH_BYTES - (8 << 10)  # the rest is for the batch's other fields
_ALWAYS_HEARD = (m.Status, m.Bill, m.Payment, m.Handovers)


class Source(Protocol):
    """Where this member's own commands come from."""

    def has_commands(self, now_ms: int) -> bool: ...

    def commands(self, now_ms: int) -> tuple[list[bytes], bool]:
        """Up to `COMMAND_BYTES` of them, counting 5 for each, and whether more are waiting.

        The proposal may fail, so they stay due until the service has applied them.
        """


class Replica:
    def __init__(
        self,
        signer: Signer,
        charter: Charter,
        service: Service,
        source: Source,
        saved: Mapping[str, bytes],
        session: int,
        now_ms: int,
    ) -> None:
        self.signer = signer
        self.me = signer.name
        self.source = source
        self.outbox: list[tuple[str, m.Message]] = []
        self.journal = Journal()
        self.log = Log(charter, service, self.journal, saved)
        self.accounts = Accounts(signer, self.journal, saved.get("accounts"), self.send, session)
        self.catch_up = CatchUp(self.log, signer, self.send)
        self.dues = Dues(self.log, signer, self.accounts, self.journal, saved.get("dues"))
        self.pacing = Pacing(self.log, signer, self.send)
        self.penances: Counter[str] = Counter()  # indictments seen since this node started
        self.untimely: set[str] = set()
        self.equivocation: Equivocation | None = None
        self.service_ms = service.service_time_ms()
        self.decided_ms = now_ms
        self._session = session
        self._answered: set[str] = set()  # the peers that have told this session where they are
        self._future = FutureMessages()
        self._closing: dict[int, Exchange] = {}
        self._reminder_ms = now_ms
        self._resent_ms: dict[str, int] = {}
        self._restart_height = self.log.height
        self._proposes_from: int | None = None
        self._hurry = True  # we do not know how long the others have waited for this instance
        self._begin(now_ms, decode(saved["votes"], Votes) if "votes" in saved else None)

    @property
    def rules(self) -> Rules:
        return self.log.state.roster.rules

    def peers(self) -> list[str]:
        members = self.log.chain.latest.members
        return [one.name for one in members if one.standing != "left" and one.name != self.me]

    def is_in_step(self) -> bool:
        """We have heard from a quorum since starting, and the group is not ahead of us."""
        return self._proposes_from is not None and self.catch_up.group_height() <= self.log.height

    def is_stalled(self, now_ms: int) -> bool:
        return now_ms > self._due_ms + 3 * self.rules.turn_timeout_ms

    def send(self, peer: str, message: m.Message) -> None:
        if isinstance(message, _ALWAYS_HEARD) or not self.accounts.is_ignored(peer):
            self.outbox.append((peer, message))

    def may_wait(self, message: m.Message) -> bool:
        """A relay of what the sender told everyone, while further instances follow at once."""
        if not isinstance(message, m.Decided) or message.certificate.turn:
            return False
        exchange = self._closing.get(message.instance)
        is_relay = exchange is not None and exchange.setting.sender != self.me
        return is_relay and self.log.state.schedule.is_busy()

    def _ask_status(self, peer: str) -> None:
        self.send(peer, m.Status(self.catch_up.position(), resend=True, session=self._session))

    # Events

    def on_gap(self, peer: str) -> None:
        """Messages to or from a peer may have been lost."""
        self._ask_status(peer)
        self.accounts.remind(peer)

    def receive(self, peer: str, message: m.Message, now_ms: int) -> None:
        """Raises `Malformed`, and changes nothing that matters, on a message that is wrong."""
        if self.accounts.is_ignored(peer) and not isinstance(message, _ALWAYS_HEARD):
            return
        match message:
            case m.Status():
                self._on_status(peer, message, now_ms)
            case m.Announce():
                self.pacing.hear(message.announcement)
            case m.Bill():
                self.catch_up.hear_old(peer, message.position)
                self.accounts.on_bill(peer, message)
            case m.Payment():
                self._on_payment(peer, message)
            case m.Fetch():
                self.catch_up.supply.on_fetch(peer, message, self.catch_up.position(), now_ms)
            case m.Entries():
                self._on_entries(peer, message, now_ms)
            case m.Inquire():
                self.catch_up.supply.offer(peer, message.height, now_ms)
            case m.Offer():
                self._on_offer(peer, message, now_ms)
            case m.FetchPart():
                if served := self.catch_up.supply.on_fetch_part(peer, message, now_ms):
                    self.dues.on_served(served, now_ms)
            case m.CheckpointPart():
                self._on_checkpoint_part(peer, message, now_ms)
            case m.Handovers():
                if sum(map(self.log.add_handover, message.handovers)):
                    self.send(peer, m.Status(self.catch_up.position(), resend=False))
            case _:
                self._on_queued(peer, message, now_ms)

    def _on_queued(self, peer: str, message: m.Queued, now_ms: int) -> None:
        self.catch_up.hear_height(peer, message.instance + isinstance(message, m.Decided))
        if message.instance > self.log.height:
            self._future.keep(peer, message, self.log.height)
            return
        is_current = message.instance == self.log.height
        exchange = self.exchange if is_current else self._closing.get(message.instance)
        if exchange is not None:
            exchange.receive(peer, message, now_ms)
            if exchange.equivocation and exchange.setting.sender != self.me:
                self.equivocation, exchange.equivocation = exchange.equivocation, None

    def _on_status(self, peer: str, status: m.Status, now_ms: int) -> None:
        self.catch_up.hear(peer, status.position)
        self.catch_up.serve_handovers(peer, status.position.epoch)
        if not status.resend:
            if status.session == self._session:
                self._answered.add(peer)
            return
        self.send(peer, m.Status(self.catch_up.position(), resend=False, session=status.session))
        if now_ms >= self._resent_ms.get(peer, 0):
            self._resent_ms[peer] = now_ms + self.rules.turn_timeout_ms // 32
            self.accounts.remind(peer)
            self._resend(peer)

    def _resend(self, peer: str) -> None:
        self.pacing.resend(peer)
        self.catch_up.download.resend(peer)
        if peer in self.exchange.groups:
            self.exchange.groups[peer].resend()

    def _on_payment(self, peer: str, payment: m.Payment) -> None:
        was_ignored = self.accounts.is_ignored(peer)
        self.accounts.on_payment(peer, payment, self.log.chain.verifier())
        if was_ignored and not self.accounts.is_ignored(peer):
            self.on_gap(peer)
            self._resend(peer)

    def _on_entries(self, peer: str, message: m.Entries, now_ms: int) -> None:
        self.catch_up.hear(peer, message.position)
        self.catch_up.time_answer(peer, message.asked_ms, now_ms)
        for entry in message.entries:
            if entry.certificate.instance == self.log.height:
                self.exchange.instance.check_entry(entry)
                self._decide(entry, now_ms)
                self.catch_up.on_answer(peer, now_ms)

    def _on_offer(self, peer: str, offer: m.Offer, now_ms: int) -> None:
        if offer.seal.basis.epoch > self.log.chain.latest.epoch:
            self.send(peer, m.Status(self.catch_up.position(), resend=False))
        else:
            self.catch_up.on_offer(peer, offer, now_ms)

    def _on_checkpoint_part(self, peer: str, part: m.CheckpointPart, now_ms: int) -> None:
        if checkpoint := self.catch_up.on_part(peer, part, now_ms):
            self.log.install(checkpoint)
            self._hurry = True
            self._begin(now_ms)

    # Time, and whatever the events have made possible

    def advance(self, now_ms: int, wall_ms: int) -> None:
        while True:
            for peer, message in self._future.take(self.log.height):
                with suppress(Malformed):
                    self._on_queued(peer, message, now_ms)
            self._pace(now_ms, wall_ms)
            self.exchange.advance(now_ms)
            entry = self.exchange.instance.decision()
            if entry is None:
                break
            self._decide(entry, now_ms)
        self._close_instances(now_ms)
        self.catch_up.advance(now_ms, lacks_value=self.exchange.instance.certificate is not None)
        if confirmation := self.catch_up.download.take_confirmation(now_ms):
            self.dues.confirm(confirmation)
        self.accounts.send_bills(self.catch_up.position)
        self.accounts.pay_bills(now_ms, self.catch_up.group_tab, self.rules.heartbeat_ms)
        if now_ms >= self._reminder_ms:
            self._reminder_ms = now_ms + self.rules.turn_timeout_ms
            for peer in self.peers():
                self._ask_status(peer)

    def deadline_ms(self) -> int:
        instance = self.exchange.instance
        return min(
            self._due_ms if self._may_propose() else NEVER,
            instance.turns.deadline_ms() if instance.is_voter else NEVER,
            next((exchange.closes_ms for exchange in self._closing.values()), NEVER),
            self._reminder_ms,
            self.catch_up.deadline_ms(),
            self.accounts.deadline_ms(),
        )

    def _pace(self, now_ms: int, wall_ms: int) -> None:
        self._maybe_join()
        instance, schedule = self.exchange.instance, self.log.state.schedule
        if not instance.seated:
            return
        is_sender = schedule.sender == self.me
        has_work = self.source.has_commands(now_ms)
        if not is_sender and (has_work or not schedule.is_present(self.me)) and self.is_in_step():
            self.pacing.announce()
        self.pacing.pass_on()
        if schedule.is_busy() or self.pacing.pending() or (is_sender and (has_work or self._hurry)):
            self._set_due(min(self._due_ms, now_ms))
        if now_ms >= self._due_ms and self._may_propose():
            instance.propose(encode(self.make_batch(now_ms, wall_ms)))

    def _maybe_join(self) -> None:
        """Propose only once we know where the group is, lest we sign twice for one instance."""
        if self._proposes_from is not None or self.catch_up.group_height() > self.log.height:
            return
        roster = self.log.state.roster
        if sum(map(roster.is_seated, self._answered)) >= roster.quorum():
            # A journal that is far behind may be an old copy, which lacks our last proposal.
            behind = self.log.height - self._restart_height
            is_suspect = behind > 2 and not is_first_round(roster, self.log.height)
            self._proposes_from = self.log.height + is_suspect

    def _may_propose(self) -> bool:
        instance = self.exchange.instance
        if self.log.state.schedule.sender != self.me or not instance.seated or instance.votes.led:
            return False
        return self.is_in_step() and self.log.height >= (self._proposes_from or 0)

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        roster = self.log.state.roster
        commands, more = self.source.commands(now_ms)
        if self.equivocation and not roster.is_seated(self.equivocation.first.signer):
            self.equivocation = None
        return Batch(
            time_ms=max(0, wall_ms),
            service_ms=self.service_ms,
            commands=tuple(commands),
            more=more,
            announcements=tuple(self.pacing.pending()),
            untimely=roster.to_bits(self.untimely),
            badlist=roster.to_bits(self.accounts.badlist(self.rules.max_response_time_ms)),
            equivocations=(self.equivocation,) if self.equivocation else (),
            confirmation=self.dues.book.confirmation,
        )

    # From one instance to the next

    def _begin(self, now_ms: int, votes: Votes | None = None) -> None:
        if votes is None or votes.instance != self.log.height:
            votes = Votes(self.log.height)
        self.exchange = Exchange(self.log.setting(), self.signer, votes, self.journal, self.send)
        self.service_ms = max(self.service_ms, self.log.service.service_time_ms())
        for peer in self.accounts.books:
            if peer not in self.log.state.schedule.seats:
                self.accounts.write_off(peer)
        self.catch_up.on_progress(now_ms)
        self._due_ms = NEVER
        if self.log.height > self._restart_height:
            self._reminder_ms = NEVER
        self._set_due(now_ms + self.rules.heartbeat_ms)
        self.exchange.instance.resume()
        for peer in self._future.lost_from(self.log.height):
            if self.catch_up.heights.get(peer) == self.log.height:
                self._ask_status(peer)

    def _set_due(self, due_ms: int) -> None:
        """When the sender should propose. If nothing comes of it, we ask around."""
        if due_ms < self._due_ms:
            self._due_ms = due_ms
            self._reminder_ms = min(self._reminder_ms, due_ms + self.rules.turn_timeout_ms // 2)
            self.exchange.instance.turns.enter(0, due_ms)

    def _decide(self, entry: Entry, now_ms: int) -> None:
        exchange, number, tab = self.exchange, self.log.height, self.log.state.tab
        batch = self.log.append(entry)
        indicted = exchange.roster.from_bits(batch.untimely) if batch else []
        if indicted:
            self.penances.update(name for name in indicted if name != exchange.setting.sender)
        if exchange.setting.sender == self.me:
            self.untimely.difference_update(indicted)
            if batch and self.equivocation in batch.equivocations:
                self.equivocation = None
        self._count_service_time(now_ms)
        self.dues.on_decided(exchange.setting.sender, batch, now_ms)

        self._hurry = exchange.instance.certificate is None  # fetched, not seen as it happened
        if number + OPEN_INSTANCES > self.catch_up.group_height():
            exchange.decide(entry.certificate, indicted, now_ms)
            exchange.charge_limit = 0 if self._hurry else self.log.state.tab - tab
            for peer, group in exchange.groups.items():
                exchange.expect_from(peer, entry.certificate, indicted)
                group.forget_history()
            self._closing[number] = exchange
        self._begin(now_ms)

    def _count_service_time(self, now_ms: int) -> None:
        """Each step is capped, so an outage of any length counts as one slow instance."""
        step_ms = min(
            now_ms - self.decided_ms, self.rules.heartbeat_ms + self.rules.turn_timeout_ms
        )
        self.decided_ms = now_ms
        self.service_ms += step_ms
        self.accounts.age(step_ms)

    def _close_instances(self, now_ms: int) -> None:
        """Turn the bubbles that are still open into debts, and note who was untimely."""
        while self._closing:
            number, exchange = next(iter(self._closing.items()))
            if now_ms < exchange.closes_ms and len(self._closing) <= OPEN_INSTANCES:
                return
            del self._closing[number]
            state = self.log.state
            for peer in exchange.groups:
                owed = exchange.close(peer)
                if owed.weight and state.roster.is_seated(peer):
                    owed = self.dues.after_rebate(peer, owed) if exchange.charge_limit else owed
                    self.accounts.charge(peer, owed, exchange.charge_limit)
            if exchange.charge_limit and exchange.instance.is_voter:
                for peer in exchange.instance.turns.untimely(exchange.setting.voters):
                    if peer != self.me and state.schedule.is_present(peer):
                        self.untimely.add(peer)
