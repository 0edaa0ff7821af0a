"""What an owner thinks of each storer: whether its shards count, and whether to offer it more."""

import asyncio
import logging

from bard.rsm.ration import Ration
from bard.storage import records as s
from bard.storage.accusations import Accusations
from bard.storage.announcements import Announcements
from bard.storage.host import Host
from bard.storage.ledger.proofs import Proof
from bard.storage.owner.storer_client import StorerClient
from bard.storage.views import GroupView, LedgerView, WitnessView
from bard.storage.waiting import monotonic_ms
from bard.wire import merkle
from bard.wire.codec import decode_any
from bard.witness.records import Request

_ESCALATION_PATIENCES = 12
_AVOIDED_PATIENCES = 6
_LATENESS_REFILL = 30  # a storer may keep us waiting for one part in this many of the time

log = logging.getLogger(__name__)


class JudgingClient(StorerClient):
    """A `StorerClient` that judges storers by their answers and by the log, and accuses liars."""

    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        witness: WitnessView,
        accusations: Accusations,
        announcements: Announcements,
    ) -> None:
        super().__init__(host, group, ledger.facts)
        self.group = group
        self.slow: set[str] = set()  # they answered our last escalation
        self.failing: set[str] = set()  # a challenge of theirs is unanswered
        self.suspects: set[str] = set()  # see `ChallengePlan`
        self._witness = witness
        self._accusations = accusations
        self._announcements = announcements
        self._loop = asyncio.get_running_loop()
        self._started_s = self._loop.time()
        self._met: set[str] = set()
        self._missed_store: set[str] = set()  # the last shard that we sent them got no answer
        self._refusing_until_s: dict[str, float] = {}
        self._lateness = Ration()
        self._late_until_s: dict[str, float] = {}

    def is_reachable(self, name: str) -> bool:
        may_link = name not in self._met and self._loop.time() < self._started_s + self.patience_s
        if (member := self.group.roster.find(name)) is None:  # a rescue undid its admission
            return False
        has_left = member.standing == "left"  # it gets no link, but may answer
        is_linked = self.host.network.is_linked(name) or may_link or has_left
        return is_linked and name not in self.silent and not self.has_lied(name)

    def is_available(self, name: str) -> bool:
        """Whether it answers, in time, and its challenges too."""
        answers = self.is_reachable(name) or (
            name in self.slow and self.is_active(name) and not self._is_overdue(name)
        )
        return answers and self._may_count(name)

    def is_counted(self, name: str) -> bool:
        """Whether its shards count. A suspect's do not, though it is still read and given more."""
        return self.is_available(name) and name not in self.suspects

    def _may_count(self, name: str) -> bool:
        """Whether nothing speaks against it that an answer to some other question could hide."""
        return not self._owes_answer(name) and not self._announcements.is_left_behind(name)

    def _owes_answer(self, name: str) -> bool:
        return name in self.failing or (self._may_idle(name) and self._is_overdue(name))

    def is_doubted(self, name: str) -> bool:
        """Whether it is here and could take a shard, but has yet to prove what it holds."""
        if not (name in self.suspects or self._owes_answer(name)) or self.is_refusing(name):
            return False
        return self.is_active(name) and not self._announcements.is_left_behind(name)

    def _may_idle(self, name: str) -> bool:
        """Whether a wait for our case may be its own doing. Version 1 keeps no record of that."""
        if self.group.roster.version > 1:
            return self._witness.is_idling(name)
        first = self._witness.cases_against(name)[:1]
        return any(one.request.signer == self.me for one in first) and not self.group.is_stalled()

    def has_lied(self, name: str) -> bool:
        return self._accusations.has_lied(name)

    def _is_overdue(self, name: str) -> bool:
        """Whether it has left a case of ours open for longer than an honest member would."""
        for case in self._witness.cases_against(name):
            if case.request.signer == self.me:
                request = case.request.peek(Request)
                fair_ms = self._fair_time_ms(decode_any(request.body, s.Question))
                return self.group.now_ms > request.time_ms + fair_ms
        return False

    def _fair_time_ms(self, question: s.Question) -> int:
        """How long an honest member may take to answer through the log."""
        size = question.info.size if isinstance(question, s.Store) else 0
        if isinstance(question, s.Retrieve) and question.leaf is None:
            size = question.shard.size
        return int((_ESCALATION_PATIENCES + merkle.leaf_count(size)) * self.patience_s * 1000)

    def takes_shards(self, name: str) -> bool:
        """Whether to offer it shards of a backup that someone waits for.

        One that is active in the log is offered them although it left a read unanswered. Only a
        missed store leads to a complaint, so that silence would keep its disk free for nothing.
        """
        may_answer = self.is_active(name) and name not in self._missed_store
        is_avoided = self._is_avoided(name) or self.is_late(name)
        return (self.is_reachable(name) or may_answer) and self._may_count(name) and not is_avoided

    def takes_releases(self, name: str) -> bool:
        """Whether to send it a release and wait. With a challenge open, that would excuse it."""
        return self.is_reachable(name) and name not in self.failing and not self.is_late(name)

    def is_refusing(self, name: str) -> bool:
        """Whether to leave it out of repairs too.

        One that is late, or stores only through the witness, still gets its share from those.
        """
        return self._is_avoided(name) and name not in self.slow

    def _is_avoided(self, name: str) -> bool:
        return self._loop.time() < self._refusing_until_s.get(name, 0)

    def is_late(self, name: str) -> bool:
        return self._loop.time() < self._late_until_s.get(name, 0)

    def is_active(self, name: str) -> bool:
        """Whether it takes part in the log, and so must answer there."""
        is_present = self.group.is_present(name)
        return is_present and self.host.network.is_linked(name) and not self.has_lied(name)

    # What changes the judgement

    def on_link_up(self, name: str) -> None:
        self._met.add(name)
        self._missed_store.discard(name)
        self.slow.discard(name)
        self.silent.discard(name)
        self._refusing_until_s.pop(name, None)

    def on_lie(self, proof: Proof) -> None:
        log.warning("%s gave a false answer.", proof.request.peek(Request).target)
        super().on_lie(proof)
        self._accusations.add(proof)

    def on_loss(self, proof: Proof) -> None:
        self._accusations.add(proof)

    def avoid(self, name: str, briefly: bool = False) -> None:
        """Offer it no shards for a while. One that is full is asked again within an audit."""
        pause_s = _AVOIDED_PATIENCES * self.patience_s
        if briefly:
            pause_s = min(pause_s, self.group.rules.audit_period_ms / 1000)
        self._refusing_until_s[name] = self._loop.time() + pause_s

    def note_lateness(self, name: str, late_s: float) -> None:
        """Charge lateness to the storer's ration, and pass it over once that is spent.

        One that keeps answering just in time would set the pace of every backup.
        """
        now_ms, allowed_ms = monotonic_ms(), int(1000 * self.patience_s)
        self._lateness.allows(name, now_ms, allowed_ms, _LATENESS_REFILL * allowed_ms)
        self._lateness.spend(name, int(1000 * late_s))
        if not self._lateness.allows(name, now_ms, allowed_ms, _LATENESS_REFILL * allowed_ms):
            self.pass_over(name)

    def pass_over(self, name: str) -> None:
        """Have nobody wait for it for a while. It gets its shards from repairs."""
        self._late_until_s[name] = self._loop.time() + _AVOIDED_PATIENCES * self.patience_s
