"""Fetching what a node missed: entries with their certificates, or a certified checkpoint.

Peers' claims about their height decide only whom we ask. Nothing is applied on their word.
"""

from collections import defaultdict
from collections.abc import Callable

from bard.rsm.download import Download
from bard.rsm.effects import NEVER
from bard.rsm.flow import Flow
from bard.rsm.log import Checkpoint, Log
from bard.rsm.messages import CheckpointPart, Fetch, Handovers, Message, Offer, Position
from bard.rsm.supply import Supply
from bard.wire.signed import Signer

_HANDOVERS_PER_PART = 16
_SLACK = 16  # instances: closer than this, the missing messages are probably on their way


class CatchUp:
    def __init__(self, log: Log, signer: Signer, send: Callable[[str, Message], None]) -> None:
        self._log = log
        self._send = send
        self._flows: dict[str, Flow] = defaultdict(Flow)
        self.supply = Supply(log, signer, send)
        self.download = Download(log, signer.name, send, self._flows)
        self.heights: dict[str, int] = {}
        self._tabs: dict[str, int] = {}
        self._asked = ""
        self._asked_ms: int | None = None  # while we wait for the answer
        self._due_ms = NEVER
        self._waited_ms: dict[str, int] = defaultdict(int)  # beyond the least for any peer
        self._offering: set[str] = set()  # they no longer have the entries that we need
        self._silent: set[str] = set()

    def position(self) -> Position:
        return Position(self._log.height, self._log.chain.latest.epoch, self._log.state.tab)

    # What peers claim

    def hear(self, peer: str, position: Position) -> None:
        self.heights[peer] = position.height
        self._tabs[peer] = position.tab

    def hear_old(self, peer: str, position: Position) -> None:
        """A position that the peer may have passed long ago."""
        self.hear_height(peer, position.height)
        self._tabs[peer] = max(position.tab, self._tabs.get(peer, 0))

    def hear_height(self, peer: str, height: int) -> None:
        self.heights[peer] = max(height, self.heights.get(peer, 0))

    def _vouched(self, claims: dict[str, int]) -> int:
        """The most that f+1 seated members claim, so an honest one too."""
        roster = self._log.chain.latest
        ranked = sorted((claims.get(name, 0) for name in roster.seated()), reverse=True)
        return ranked[min(roster.rules.f, len(ranked) - 1)]

    def _is_anyone_ahead(self) -> bool:
        return bool(self.heights) and max(self.heights.values()) > self._log.height

    def group_height(self) -> int:
        height = self._log.height
        return max(height, self._vouched(self.heights)) if self._is_anyone_ahead() else height

    def group_tab(self) -> int:
        return max(self._log.state.tab, self._vouched(self._tabs))

    # Asking

    @property
    def _timeout_ms(self) -> int:
        return self._log.state.roster.rules.turn_timeout_ms

    def _ahead(self) -> list[str]:
        return sorted(peer for peer, theirs in self.heights.items() if theirs > self._log.height)

    def advance(self, now_ms: int, lacks_value: bool) -> None:
        self.download.advance(now_ms)
        if not self._is_anyone_ahead() or self.download.is_active():
            self._due_ms, self._asked_ms = NEVER, None
            return
        if self._asked_ms is None:
            urgent = lacks_value or self.group_height() > self._log.height + _SLACK
            self._due_ms = min(self._due_ms, now_ms + (0 if urgent else self._timeout_ms // 8))
        elif now_ms >= self._due_ms:
            self._silent.add(self._asked)
            self._stop_waiting(now_ms)
        if now_ms >= self._due_ms:
            self._fetch(self._ahead(), now_ms)

    def _fetch(self, ahead: list[str], now_ms: int) -> None:
        """Each peer gets an equal share of our time, so a slow one holds up only its share."""
        self._asked = min(ahead, key=self._waited_ms.__getitem__)
        least_ms = self._waited_ms[self._asked]
        for peer, waited_ms in self._waited_ms.items():
            self._waited_ms[peer] = max(0, waited_ms - least_ms)
        flow = self._flows[self._asked]
        self._send(self._asked, Fetch(self._log.height, flow.part_bytes, now_ms))
        self._asked_ms, self._due_ms = now_ms, now_ms + flow.patience_ms(self._timeout_ms)

    def _stop_waiting(self, until_ms: int) -> None:
        if self._asked_ms is not None:
            self._waited_ms[self._asked] += until_ms - self._asked_ms + 1
            self._asked_ms, self._due_ms = None, 0

    def deadline_ms(self) -> int:
        return min(self._due_ms, self.download.deadline_ms())

    def on_progress(self, now_ms: int) -> None:
        self.supply.on_progress(now_ms)
        if self._asked_ms is None and self._due_ms:
            self._due_ms = NEVER
        if self._offering and self.group_height() <= self._log.height:
            self._offering.clear()

    def time_answer(self, peer: str, asked_ms: int, now_ms: int) -> None:
        self._flows[peer].on_answer(now_ms - asked_ms, self._timeout_ms)

    def on_answer(self, peer: str, now_ms: int) -> None:
        """Call when a peer's entries were of use: the next question may go out at once."""
        self._silent.discard(peer)
        if peer == self._asked:
            self._stop_waiting(now_ms)

    def on_offer(self, peer: str, offer: Offer, now_ms: int) -> None:
        """Take a checkpoint when an honest peer lacks our entries, or nobody else answers."""
        if not self.download.on_offer(peer, offer, now_ms) or self.download.is_active():
            return
        if peer != self._asked and peer not in self._silent:
            return
        self._offering.add(peer)
        if peer == self._asked:
            self._stop_waiting(self._due_ms)  # its whole time, or we would ask only those who offer
        is_vouched = len(self._offering) > self._log.chain.latest.rules.f
        if is_vouched or (self._offering | self._silent).issuperset(self._ahead()):
            self.download.start(peer, now_ms)

    def on_part(self, peer: str, part: CheckpointPart, now_ms: int) -> Checkpoint | None:
        self.time_answer(peer, part.asked_ms, now_ms)
        checkpoint = self.download.on_part(peer, part, now_ms)
        if checkpoint:
            self._offering.clear()
            self._silent.clear()
            self._waited_ms.clear()
            self._asked, self._due_ms = "", 0
        return checkpoint

    # Answering

    def serve_handovers(self, peer: str, epoch: int) -> None:
        """Free even to a debtor, who cannot check its bill without knowing the roster."""
        handovers = self._log.chain.handovers[epoch : epoch + _HANDOVERS_PER_PART]
        if handovers:
            self._send(peer, Handovers(tuple(handovers)))
