"""One member's replica: it runs the instances in order and holds its peers to account.

Events and the time go in; `outbox` and the journal fill up. `engine` turns those into effects.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from bard.errors import Malformed
from bard.rsm import messages as m
from bard.rsm.arrears import Arrears
from bard.rsm.catchup.client import CatchUpClient
from bard.rsm.catchup.transfer_incentives import TransferIncentives
from bard.rsm.debts import Accounts
from bard.rsm.effects import NEVER, Journal
from bard.rsm.exchange import Exchange
from bard.rsm.future import FutureMessages
from bard.rsm.log import Log
from bard.rsm.machine import Service, is_first_round
from bard.rsm.pacing import Pacing
from bard.rsm.ration import Ration
from bard.rsm.records import Batch, Entry, Equivocation
from bard.rsm.source import Source
from bard.rsm.trb import Votes
from bard.wire.codec import decode, decode_any, encode
from bard.wire.roster import Charter, Rules
from bard.wire.signed import Signer

OPEN_INSTANCES = 256  # decided, but with bubbles that a slow peer may still fill
_RESENDS, _RESEND_REFILL_TIMEOUTS = 32, 8  # each peer's ration of repeated messages
_ALWAYS_HEARD = (m.Status, m.Bill, m.Payment, m.Handovers)


class Replayed(dict[str, bytes]):
    """A journal's keys and values, with the log that they give.

    Replaying checks the signatures in up to a checkpoint's worth of entries. It touches only the
    service, so any thread can do it ahead, and hand the result to a `Replica` as its `saved`.
    """

    def __init__(self, charter: Charter, service: Service, saved: Mapping[str, bytes]) -> None:
        super().__init__(saved)
        self.journal = Journal()
        self.log = Log(charter, service, self.journal, saved)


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
        replayed = saved if isinstance(saved, Replayed) else Replayed(charter, service, saved)
        self.journal = replayed.journal
        self.log = replayed.log
        self.accounts = Accounts(signer, self.journal, saved.get("accounts"), self.send, session)
        self.arrears = Arrears(self.accounts)
        self.catch_up = CatchUpClient(self.log, signer, self.send, self.accounts)
        self.transfer_incentives = TransferIncentives(
            self.log, signer, self.accounts, self.journal, saved.get("dues")
        )
        self.pacing = Pacing(self.log, signer, self.send)
        self.penances: Counter[str] = Counter()  # reports of untimeliness since this node started
        self.untimely: set[str] = set()
        self.equivocation: Equivocation | None = None
        self.service_ms = service.service_time_ms()
        self.decided_ms = now_ms
        self._session = session
        self._rewinds = 0
        self._answered: set[str] = set()  # the peers that have told this session where they are
        self._future = FutureMessages()
        self._closing: dict[int, Exchange] = {}
        self._reminder_ms = now_ms
        self._resent_ms: dict[str, int] = {}
        self._resends = Ration()
        self._restart_height = self.log.height
        self._proposes_from: int | None = None
        self._may_be_late = True  # we do not know how long the others have waited for this instance
        self._begin(now_ms, decode(saved["votes"], Votes) if "votes" in saved else None)

    @property
    def rules(self) -> Rules:
        return self.log.state.roster.rules

    def peers(self) -> list[str]:
        members = self.log.chain.latest.members
        return [one.name for one in members if one.standing != "left" and one.name != self.me]

    def is_in_step(self) -> bool:
        """Whether we have heard from a quorum since starting, and the group is not ahead."""
        return self._proposes_from is not None and self.catch_up.group_height() <= self.log.height

    def is_stalled(self, now_ms: int) -> bool:
        """Whether the running instance is more than three turn timeouts overdue."""
        return now_ms > self._due_ms + 3 * self.rules.turn_timeout_ms

    def send(self, peer: str, message: m.Message) -> None:
        """Queue a message. A peer past its credit gets only those in `_ALWAYS_HEARD`."""
        if isinstance(message, _ALWAYS_HEARD) or not self.accounts.is_ignored(peer):
            self.outbox.append((peer, message))

    def may_wait(self, message: m.Message) -> bool:
        """Whether to hold a message for the next packet: a relayed decision of a busy log."""
        if not isinstance(message, m.Decided) or message.certificate.turn:
            return False
        exchange = self._closing.get(message.instance)
        is_relay = exchange is not None and exchange.context.sender != self.me
        return is_relay and self.log.state.schedule.is_busy()

    def _ask_status(self, peer: str) -> None:
        self.send(peer, m.Status(self.catch_up.position(), resend=True, session=self._session))

    # Events

    def on_gap(self, peer: str, now_ms: int) -> None:
        """Ask again for what matters, since messages to or from a peer may have been lost."""
        self._ask_status(peer)
        self.accounts.resend_bill(peer)
        self.catch_up.on_gap(peer, now_ms)

    def receive(self, peer: str, message: m.Message, now_ms: int) -> None:
        """Handle a message. A wrong one raises `Malformed`, and changes nothing that matters."""
        if self.accounts.is_ignored(peer) and not isinstance(message, _ALWAYS_HEARD):
            return
        self._follow_rescue(now_ms)
        match message:
            case m.Status():
                self._on_status(peer, message, now_ms)
            case m.Announce():
                self.pacing.hear(message.announcement)
            case m.Bill():
                self.catch_up.hear_stale(peer, message.position)
                self.accounts.on_bill(peer, message)
            case m.Payment():
                self._on_payment(peer, message, now_ms)
            case m.Fetch():
                self.catch_up.server.on_fetch(peer, message, self.catch_up.position(), now_ms)
            case m.Entries() | m.Offer() | m.CheckpointPart():
                self._on_supplied(peer, message, now_ms)
            case m.Inquire():
                self.catch_up.server.offer(peer, message.height, now_ms)
            case m.FetchPart():
                if served := self.catch_up.server.on_fetch_part(peer, message, now_ms):
                    self.transfer_incentives.on_served(served, now_ms)
            case m.Handovers():
                if are_new := any(list(map(self.log.add_handover, message.handovers))):
                    self.send(peer, m.Status(self.catch_up.position(), resend=False))
                self.catch_up.on_handovers(peer, are_new, now_ms)
            case _:
                self._on_queued(peer, message, now_ms)

    def _on_queued(self, peer: str, message: m.Queued, now_ms: int) -> None:
        """Hand a message to its instance, or keep it if we have not got that far."""
        self.catch_up.hear_height(peer, message.instance + isinstance(message, m.Decided))
        if message.instance > self.log.height:
            self._future.keep(peer, message, self.log.height)
            return
        is_current = message.instance == self.log.height
        if self.log.is_pledged(message.instance):
            return
        exchange = self.exchange if is_current else self._closing.get(message.instance)
        if exchange is not None:
            exchange.receive(peer, message, now_ms)
            if exchange.equivocation and exchange.context.sender != self.me:
                self.equivocation, exchange.equivocation = exchange.equivocation, None

    def _on_status(self, peer: str, status: m.Status, now_ms: int) -> None:
        self.catch_up.hear(peer, status.position)
        self.catch_up.server.serve_handovers(peer, status.position.epoch, now_ms)
        if not status.resend:
            if status.session == self._session:
                self._answered.add(peer)
            return
        self.send(peer, m.Status(self.catch_up.position(), resend=False, session=status.session))
        self.catch_up.on_status_request(peer, now_ms)
        timeout_ms = self.rules.turn_timeout_ms
        if now_ms >= self._resent_ms.get(peer, 0) and self._resends.allows(
            peer, now_ms, _RESENDS, _RESEND_REFILL_TIMEOUTS * timeout_ms
        ):
            self._resent_ms[peer] = now_ms + timeout_ms // 32
            self._resends.spend(peer, 1)
            self.accounts.resend_bill(peer)
            self._resend(peer)

    def _resend(self, peer: str) -> None:
        self._show_rescues(peer)
        self.pacing.resend(peer)
        self.catch_up.download.resend(peer)
        if peer in self.exchange.queues:
            self.exchange.queues[peer].resend()

    def _on_payment(self, peer: str, payment: m.Payment, now_ms: int) -> None:
        was_ignored = self.accounts.is_ignored(peer)
        self.accounts.on_payment(peer, payment, self.log.chain.verifier())
        if was_ignored and not self.accounts.is_ignored(peer):
            self.on_gap(peer, now_ms)
            self._resend(peer)
        if payment.answer:
            self._on_supplied(peer, decode_any(payment.answer, m.Supplied), now_ms)

    def _pay_in_kind(self, peer: str, bill: m.Bill, now_ms: int) -> bytes:
        """The catch-up that a bill asks for, unless its sender is too deep in our debt."""
        catch_up = self.catch_up
        catch_up.on_paid(peer, bill, now_ms)
        if bill.wanted is None or self.accounts.is_ignored(peer):
            return b""
        return catch_up.server.answer(peer, bill.wanted, catch_up.position(), now_ms)

    def _on_supplied(self, peer: str, message: m.Supplied, now_ms: int) -> None:
        match message:
            case m.Entries():
                self._on_entries(peer, message, now_ms)
            case m.Offer():
                self.catch_up.on_offer(peer, message, now_ms)
            case m.CheckpointPart():
                self._on_checkpoint_part(peer, message, now_ms)

    def _on_entries(self, peer: str, message: m.Entries, now_ms: int) -> None:
        self.catch_up.hear_entries(peer, message)
        are_held_back = False  # until others corroborate them
        for entry in message.entries:
            self._follow_rescue(now_ms)
            if entry.certificate.instance == self.log.height:
                self.exchange.instance.check_entry(entry)
                if are_held_back := not self.catch_up.corroboration.trusts_entry(entry.certificate):
                    break
                if self.exchange.instance.certificate is None:  # else its bubbles are charged
                    self.catch_up.count_dodgers(entry)
                self._decide(entry, now_ms)
                self.catch_up.on_answer(peer, now_ms)
        self.catch_up.credit_entries(peer, message, are_held_back, now_ms)

    def _on_checkpoint_part(self, peer: str, part: m.CheckpointPart, now_ms: int) -> None:
        if checkpoint := self.catch_up.on_part(peer, part, now_ms):
            self.log.install(checkpoint)
            self._may_be_late = True
            self._begin(now_ms)

    # Time, and whatever the events have made possible

    def advance(self, now_ms: int, wall_ms: int) -> None:
        """Decide every instance that can be decided, then see to debts and catch-up."""
        while True:
            self._follow_rescue(now_ms)
            for peer, message in self._future.take(self.log.height):
                with suppress(Malformed):
                    self._on_queued(peer, message, now_ms)
            self._pace(now_ms, wall_ms)
            self.exchange.advance(now_ms)
            entry = self.exchange.instance.decision()
            if entry is None or not self.catch_up.corroboration.trusts_entry(entry.certificate):
                break
            self._decide(entry, now_ms)
        self._close_instances(now_ms)
        self.catch_up.advance(now_ms, lacks_value=self.exchange.instance.certificate is not None)
        if confirmation := self.catch_up.download.take_confirmation(now_ms):
            self.transfer_incentives.confirm(confirmation)
        self.accounts.send_bills(self.catch_up.position, self.catch_up.wanted_from)
        self.accounts.pay_bills(
            now_ms, self.catch_up.group_tab, self.rules.heartbeat_ms, self._pay_in_kind
        )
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
        """Announce our work, and propose if we are the sender and the instance is due."""
        self._maybe_start_proposing()
        instance, schedule = self.exchange.instance, self.log.state.schedule
        if not instance.seated:
            return
        is_sender = schedule.sender == self.me
        has_work = self.source.has_commands(now_ms)
        if not is_sender and (has_work or not schedule.is_present(self.me)) and self.is_in_step():
            self.pacing.announce()
        self.pacing.pass_on()
        if (
            schedule.is_busy()
            or self.pacing.pending()
            or (is_sender and (has_work or self._may_be_late))
        ):
            self._set_due(min(self._due_ms, now_ms))
        if now_ms >= self._due_ms and self._may_propose():
            instance.propose(encode(self.make_batch(now_ms, wall_ms)))

    def _maybe_start_proposing(self) -> None:
        """Allow proposing once we know where the group is, lest we sign twice for an instance."""
        if self._proposes_from is not None or self.catch_up.group_height() > self.log.height:
            return
        roster = self.log.state.roster
        is_alone = roster.is_alone() and roster == self.log.chain.latest
        if is_alone or sum(map(roster.is_seated, self._answered)) >= roster.quorum():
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
        """Build our proposal: the source's commands, our clocks, and our reports on others."""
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
            confirmation=self.transfer_incentives.book.confirmation,
        )

    # From one instance to the next

    def _begin(self, now_ms: int, votes: Votes | None = None) -> None:
        """Start the instance at the log's height, from the `votes` saved before a restart."""
        if votes is None or votes.instance != self.log.height:
            votes = Votes(self.log.height)
        self.exchange = Exchange(
            self.log.instance_context(), self.signer, votes, self.journal, self.send
        )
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

    def _follow_rescue(self, now_ms: int) -> None:
        """Apply each rescue that is due, after starting afresh if one has taken entries back."""
        if self._rewinds != self.log.rewinds:
            self._rewinds, self._proposes_from = self.log.rewinds, None
            self._closing.clear()
            self.journal.write_before_sending("votes", None)
            self.catch_up = CatchUpClient(self.log, self.signer, self.send, self.accounts)
            self.service_ms, self._restart_height = 0, self.log.height
            self._begin(now_ms)
        while rescue := self.log.append_rescue():
            self._may_be_late, self.decided_ms = True, now_ms
            self._begin(now_ms)
            for peer in self.peers():
                self.send(peer, m.Handovers((rescue,)))

    def _show_rescues(self, peer: str) -> None:
        """Tell an absent peer of the rescues that left it out. On another branch it won't ask."""
        if not self.log.state.schedule.is_present(peer):
            for rescue in self.log.chain.rescues_without(peer):
                self.send(peer, m.Handovers((rescue,)))

    def _set_due(self, due_ms: int) -> None:
        """Bring forward when the sender should propose. If it does not, we ask around."""
        if due_ms < self._due_ms:
            self._due_ms = due_ms
            self._reminder_ms = min(self._reminder_ms, due_ms + self.rules.turn_timeout_ms // 2)
            self.exchange.instance.turns.enter(0, due_ms)

    def _decide(self, entry: Entry, now_ms: int) -> None:
        """Append an entry, open the bubbles that follow from it, and begin the next instance."""
        exchange, number, tab = self.exchange, self.log.height, self.log.state.tab
        batch = self.log.append(entry)
        penalised = exchange.roster.from_bits(batch.untimely) if batch else []
        if penalised:
            self.penances.update(name for name in penalised if name != exchange.context.sender)
        if exchange.context.sender == self.me:
            self.untimely.difference_update(penalised)
            if batch and self.equivocation in batch.equivocations:
                self.equivocation = None
        self._count_service_time(now_ms)
        self.transfer_incentives.on_decided(exchange.context.sender, batch, now_ms)

        if not self._may_be_late:  # else its leader may have asked before we were there
            exchange.expect_asks(entry)
        self._may_be_late = (
            exchange.instance.certificate is None
        )  # fetched, not seen as it happened
        if number + OPEN_INSTANCES > self.catch_up.group_height():
            exchange.decide(entry.certificate, penalised, now_ms)
            exchange.charge_limit = 0 if self._may_be_late else self.log.state.tab - tab
            for peer, queues in exchange.queues.items():
                exchange.expect_from(peer, entry.certificate, penalised)
                queues.mark_decided()
            self._closing[number] = exchange
        self._begin(now_ms)

    def _count_service_time(self, now_ms: int) -> None:
        """Add the time since the last decision, capped: an outage counts as one slow instance."""
        step_ms = min(
            now_ms - self.decided_ms, self.rules.heartbeat_ms + self.rules.turn_timeout_ms
        )
        self.decided_ms = now_ms
        self.service_ms += step_ms
        self.accounts.count_overdue_time(step_ms)

    def _close_instances(self, now_ms: int) -> None:
        """Turn the bubbles that are still open into debts, and note who was untimely."""
        while self._closing:
            number, exchange = next(iter(self._closing.items()))
            if now_ms < exchange.closes_ms and len(self._closing) <= OPEN_INSTANCES:
                return
            del self._closing[number]
            self._charge_for(exchange, now_ms)
            if exchange.charge_limit and exchange.instance.is_voter:
                for peer in exchange.instance.turns.untimely(exchange.context.voters):
                    if peer != self.me and self.log.state.schedule.is_present(peer):
                        self.untimely.add(peer)

    def _charge_for(self, exchange: Exchange, now_ms: int) -> None:
        """Charge what each peer left out, and a step of the arrears if our link has kept up."""
        limit, room = exchange.charge_limit, {}
        for peer in exchange.queues:
            owed = exchange.close(peer)
            if self.log.state.roster.is_seated(peer):
                if owed.weight and limit:
                    owed = self.transfer_incentives.after_rebate(peer, owed)
                self.accounts.charge(peer, owed, limit)
                room[peer] = limit - owed.weight
        if fine := exchange.passed_over():
            self.arrears.add(*fine)
        else:
            self.arrears.collect(room, now_ms, self.rules.turn_timeout_ms)
