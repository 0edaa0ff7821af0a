"""Fetching what a node missed: entries with their certificates, or a certified checkpoint.

Peers' claims about their height decide only whom we may ask. Nothing is applied on their word, and
none of them sets how long we wait: a request holds up the next one for no longer than the quickest
other peer would need to answer.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import takewhile

from msgspec.structs import replace

from bard.rsm import messages as m
from bard.rsm.catchup.corroboration import Corroboration
from bard.rsm.catchup.dodged_shares import DodgedShares
from bard.rsm.catchup.download import Download
from bard.rsm.catchup.flow import FlowControl
from bard.rsm.catchup.owed_answers import OwedAnswers
from bard.rsm.catchup.server import ENTRIES_PER_PART, CatchUpServer, weight_of
from bard.rsm.debts import CREDIT, Accounts, Cost, charge_limit
from bard.rsm.effects import NEVER
from bard.rsm.log import Checkpoint, Log
from bard.rsm.records import Entry
from bard.wire.signed import Signer

_SLACK = 16  # instances: closer than this, the missing messages are probably on their way


class CatchUpClient:
    """Tracks how far each peer says it is, and asks those ahead for what we lack."""

    def __init__(
        self, log: Log, signer: Signer, send: Callable[[str, m.Message], None], accounts: Accounts
    ) -> None:
        self._log = log
        self._me = signer.name
        self._send = send
        self._accounts = accounts
        self._flows: dict[str, FlowControl] = defaultdict(FlowControl)
        self.corroboration = Corroboration(log)
        self.owed_answers = OwedAnswers(self._fine)
        self._dodged = DodgedShares(self._fine)
        self.server = CatchUpServer(log, signer, send)
        self.download = Download(log, signer.name, self._ask, self._flows, self.corroboration)
        self.heights: dict[str, int] = {}
        self._tabs: dict[str, int] = {}
        self._open: dict[str, tuple[int, int]] = {}  # by peer: when we asked, and when we give up
        self._latest_ms: int | None = None  # when we last asked for the entry that we lack
        self._first_ms = NEVER  # when to make the first request for it
        self._due_ms = NEVER
        self._waited_ms: dict[str, int] = defaultdict(int)  # beyond the least for any peer
        self._offering: set[str] = set()  # they no longer have the entries that we need
        self._silent: set[str] = set()
        self._restarted: set[str] = set()  # a gap, and no position since
        self._past_our_roster: set[str] = set()  # we could not check their offer
        self._paid: set[str] = set()  # they may have ignored our request until then

    def position(self) -> m.Position:
        return m.Position(self._log.height, self._log.chain.latest.epoch, self._log.state.tab)

    def _fine(self, peer: str, size: int) -> None:
        self._accounts.charge(peer, Cost(size), size)

    # What peers claim

    def hear(self, peer: str, position: m.Position) -> None:
        """Record a peer's position.

        Its height falls only after a restart, so it cannot hide what its votes have shown.
        """
        if peer in self._restarted:
            self._restarted.remove(peer)
            self.heights[peer] = 0
        self.hear_height(peer, position.height)
        self._tabs[peer] = position.tab

    def hear_stale(self, peer: str, position: m.Position) -> None:
        """Record a position that the peer may have passed long ago. It lowers nothing."""
        self.hear_height(peer, position.height)
        self._tabs[peer] = max(position.tab, self._tabs.get(peer, 0))

    def hear_height(self, peer: str, height: int) -> None:
        self.heights[peer] = max(height, self.heights.get(peer, 0))

    def _corroborated(self, claims: dict[str, int]) -> int:
        """The most that f+1 seated members claim, so an honest one too."""
        roster = self._log.chain.latest
        ranked = sorted((claims.get(name, 0) for name in roster.seated()), reverse=True)
        return ranked[min(roster.rules.f, len(ranked) - 1)]

    def _is_anyone_ahead(self) -> bool:
        return bool(self.heights) and max(self.heights.values()) > self._log.height

    def group_height(self) -> int:
        """The height that an honest member has reached: ours, or one that f+1 claim."""
        height = self._log.height
        return max(height, self._corroborated(self.heights)) if self._is_anyone_ahead() else height

    def group_tab(self) -> int:
        """The log's `tab` as far as an honest member has come. It caps the bills that we pay."""
        return max(self._log.state.tab, self._corroborated(self._tabs))

    # Asking

    @property
    def _timeout_ms(self) -> int:
        return self._log.state.roster.rules.turn_timeout_ms

    def _ahead(self) -> list[str]:
        """The peers that claim to be ahead, except those we ignore: their bills ask instead."""
        ahead = (peer for peer, theirs in self.heights.items() if theirs > self._log.height)
        return sorted(peer for peer in ahead if not self._accounts.is_ignored(peer))

    def advance(self, now_ms: int, lacks_value: bool) -> None:
        """Give up on late answers, and send the requests that are due.

        With `lacks_value`, the running instance is decided on a value that we do not hold.
        """
        self.owed_answers.advance(now_ms)
        self.download.advance(now_ms)
        for peer in [peer for peer, (_, until_ms) in self._open.items() if until_ms <= now_ms]:
            self._silent.add(peer)
            self._stop_waiting(peer, now_ms)
        self._due_ms = NEVER
        if not self._is_anyone_ahead():
            self._first_ms, self._latest_ms = NEVER, None
            return
        urgent = lacks_value or self.group_height() > self._log.height + _SLACK
        self._first_ms = min(self._first_ms, now_ms + (0 if urgent else self._timeout_ms // 8))
        while candidates := self._candidates():
            self._due_ms = self._next_request_ms(candidates)
            if now_ms < self._due_ms:
                return
            self._due_ms = NEVER
            self._fetch(candidates, now_ms)

    def _candidates(self) -> list[str]:
        """The peers that we may ask for entries now.

        A download goes on beside the requests to peers who may still have our entries.
        """
        busy = self._open.keys() | (self._offering if self.download.is_active() else set())
        free = (peer for peer in self._ahead() if peer not in busy)
        return [peer for peer in free if self.owed_answers.open_question(peer) is None]

    def _next_request_ms(self, candidates: list[str]) -> int:
        """When to ask one more peer.

        Requests are spaced so that f peers that never answer cost a quarter of a turn timeout
        together.
        """
        if self._latest_ms is None:
            return self._first_ms
        timeout_ms, f = self._timeout_ms, self._log.chain.latest.rules.f
        quickest_ms = min(self._flows[peer].expected_ms(timeout_ms) for peer in candidates)
        return (
            self._latest_ms + 1 + max(timeout_ms // (4 * (f + 1)), quickest_ms * bool(self._open))
        )

    def _fetch(self, candidates: list[str], now_ms: int) -> None:
        """Ask for entries from the candidate that has kept us waiting least.

        Each peer thus gets an equal share of our time, and a slow one holds up only its share.
        """
        peer = min(
            candidates,
            key=lambda one: (self.corroboration.has_sent_next_entry(one), self._waited_ms[one]),
        )
        least_ms = self._waited_ms[peer]
        for other, waited_ms in self._waited_ms.items():
            self._waited_ms[other] = max(0, waited_ms - least_ms)
        flow = self._flows[peer]
        self._ask(peer, m.Fetch(self._log.height, flow.part_bytes, now_ms))
        self._open[peer] = (now_ms, now_ms + flow.patience_ms(self._timeout_ms))
        self._latest_ms = now_ms

    def _ask(self, peer: str, question: m.Question | m.Inquire) -> None:
        """Send a request, and note that the peer owes an answer if it is for data."""
        self._send(peer, question)
        if isinstance(question, m.Inquire) or self._accounts.is_ignored(peer):
            return
        flow, timeout_ms = self._flows[peer], self._timeout_ms
        flow.on_request(question.asked_ms)
        height = self.heights.get(peer, 0)
        self.owed_answers.expect(peer, question, height, flow.patience_ms(timeout_ms), timeout_ms)

    def _stop_waiting(self, peer: str, until_ms: int) -> None:
        if peer in self._open:
            self._waited_ms[peer] += until_ms - self._open.pop(peer)[0] + 1

    def ask_again(self, peer: str, now_ms: int) -> None:
        """Repeat the request that a peer has not answered.

        Call only when it may have been lost or ignored: channels lose nothing but at a gap, and a
        slow link must carry no answer twice.
        """
        if question := self.owed_answers.open_question(peer):
            self._ask(peer, replace(question, asked_ms=now_ms))

    def on_gap(self, peer: str, now_ms: int) -> None:
        self._restarted.add(peer)
        self.ask_again(peer, now_ms)

    def on_handovers(self, peer: str, are_new: bool, now_ms: int) -> None:
        """Ask again if we could not check this peer's offer for lack of its rosters."""
        if are_new:
            self.owed_answers.postpone(peer, now_ms)
        if peer in self._past_our_roster:
            self._past_our_roster.remove(peer)
            self.ask_again(peer, now_ms)

    def on_paid(self, peer: str, bill: m.Bill, now_ms: int) -> None:
        """Note that we pay this peer, and give it more time if it may have been ignoring us."""
        self._paid.add(peer)
        if Cost(bill.size, bill.signatures).weight > CREDIT:
            self.owed_answers.postpone(peer, now_ms)

    def on_status_request(self, peer: str, now_ms: int) -> None:
        """Ask again if we have paid this peer.

        A creditor asks for our status when it stops ignoring us.
        """
        if peer in self._paid:
            self._paid.remove(peer)
            self.ask_again(peer, now_ms)

    def wanted_from(self, peer: str, limit: int) -> m.Question | None:
        """What to name in a bill to a peer that has left us without catch-up."""
        if (
            peer not in self.owed_answers.defaulters
            or self.heights.get(peer, 0) <= self._log.height
        ):
            return None
        return self.download.next_part(peer, limit) or m.Fetch(self._log.height, limit)

    def deadline_ms(self) -> int:
        giving_up_ms = min((until_ms for _, until_ms in self._open.values()), default=NEVER)
        others_ms = min(self.download.deadline_ms(), self.owed_answers.deadline_ms())
        return min(self._due_ms, giving_up_ms, others_ms)

    def on_progress(self, now_ms: int) -> None:
        """Reset the timers for the next entry. Call whenever the log has moved."""
        self.server.on_progress(now_ms)
        self._first_ms, self._latest_ms = NEVER, None
        if (self._offering or self._dodged.is_open()) and self.group_height() <= self._log.height:
            self._offering.clear()
            roster = self._log.chain.latest
            if sum(map(roster.is_seated, self.heights)) > roster.rules.f:  # or we cannot tell
                self._dodged.settle(self._log.state.schedule.is_present)

    # Answers

    def hear_entries(self, peer: str, answer: m.Entries) -> None:
        """Record what an answer claims. Call before applying its entries."""
        self.hear(peer, answer.position)
        self.corroboration.hear_entries(peer, answer.entries[:ENTRIES_PER_PART])

    def credit_entries(
        self, peer: str, answer: m.Entries, are_held_back: bool, now_ms: int
    ) -> None:
        """Count an answer towards what the peer owes.

        Call after applying its entries. Only the true entries that we asked for count.
        """
        question = self.owed_answers.open_question(peer)
        if not isinstance(question, m.Fetch):
            return
        numbered = enumerate(answer.entries[:ENTRIES_PER_PART], question.height)
        entries = [
            one for _, one in takewhile(lambda pair: self._is_true(*pair, are_held_back), numbered)
        ]
        if entries:
            self._flows[peer].on_answer(answer.asked_ms, now_ms, self._timeout_ms)
            height = NEVER if len(entries) == ENTRIES_PER_PART else question.height + len(entries)
            self.owed_answers.on_answer(peer, sum(map(weight_of, entries)), height)
            if not are_held_back:
                self._stop_waiting(peer, now_ms)

    def count_dodgers(self, entry: Entry) -> None:
        """Note who left an entry to others by seeming far behind. Call before applying it."""
        peers = [name for name in self._log.state.schedule.seats if name != self._me]
        least = min(self._log.height + 1, self.group_height() - _SLACK)
        dodgers = [name for name in peers if self.heights.get(name, 0) < least]
        limit = charge_limit(self._log.state.roster, timed_out=False, has_penance=False)
        self._dodged.count(dodgers, weight_of(entry) // max(1, len(peers)), limit)

    def _is_true(self, height: int, entry: Entry, are_held_back: bool) -> bool:
        """Whether an entry is for this height, and of the size of ours if we hold one."""
        if entry.certificate.instance != height:
            return False
        if logged := self._log.entries.get(height):
            return weight_of(entry) == weight_of(logged.entry)
        return are_held_back or height < self._log.height

    def on_answer(self, peer: str, now_ms: int) -> None:
        """Let the next request go out at once. Call when a peer's entries were of use."""
        self._silent.discard(peer)
        self._stop_waiting(peer, now_ms)
        self._first_ms = now_ms

    def on_offer(self, peer: str, offer: m.Offer, now_ms: int) -> None:
        """Take a checkpoint when an honest peer lacks our entries, or nobody else answers."""
        if offer.seal.basis.epoch > self._log.chain.latest.epoch:
            self._past_our_roster.add(peer)
            self._send(peer, m.Status(self.position(), resend=False))  # which brings handovers
            return
        is_useful = self.download.on_offer(peer, offer, now_ms)
        if question := self.owed_answers.open_question(peer):
            offered = offer.seal.certificate.instance
            if offered > question.height:  # in place of entries, or of a checkpoint that is gone
                self.owed_answers.settle(peer)
        if not is_useful or (peer not in self._open and peer not in self._silent):
            return
        self._offering.add(peer)
        if peer in self._open:  # its whole time, or we would ask only those who offer
            self._stop_waiting(peer, self._open[peer][1])
            self._first_ms, self._latest_ms = now_ms, None
        is_corroborated = len(self._offering) > self._log.chain.latest.rules.f
        is_last = (self._offering | self._silent).issuperset(self._ahead())
        if (is_corroborated or is_last) and not self.download.is_active():
            self.download.start(peer, now_ms)

    def on_part(self, peer: str, part: m.CheckpointPart, now_ms: int) -> Checkpoint | None:
        """Take a part of a checkpoint, and return the checkpoint if it is now whole."""
        question = self.owed_answers.open_question(peer)
        self._flows[peer].on_answer(part.asked_ms, now_ms, self._timeout_ms)
        if part.data and isinstance(question, m.FetchPart) and part.height == question.height:
            self.owed_answers.on_answer(peer, len(part.data))
            self.owed_answers.settle(peer)  # `transfer_incentives` sees to a stingy source
        checkpoint = self.download.on_part(peer, part, now_ms)
        if checkpoint:
            self._offering.clear()
            self._silent.clear()
            self._waited_ms.clear()
        return checkpoint
