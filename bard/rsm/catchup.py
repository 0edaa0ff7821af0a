"""Fetching what a node missed: entries with their certificates, or a certified checkpoint.

Peers' claims about their height decide only whom we ask. Nothing is applied on their word.
"""

from collections.abc import Callable

from bard.errors import Malformed
from bard.rsm.effects import NEVER
from bard.rsm.log import Checkpoint, Log
from bard.rsm.messages import CheckpointPart, Entries, Fetch, Handovers, Message, Position
from bard.rsm.notary import Checkpointed, Notarized
from bard.wire.codec import digest

_PART_BYTES = 256 << 10
_ENTRIES_PER_PART = 128
_HANDOVERS_PER_PART = 16
_SLACK = 16  # instances: closer than this, the missing messages are probably on their way


class CatchUp:
    def __init__(self, log: Log, send: Callable[[str, Message], None]) -> None:
        self._log = log
        self._send = send
        self.heights: dict[str, int] = {}
        self._tabs: dict[str, int] = {}
        self._asked = ""
        self._waiting = False
        self._due_ms = NEVER
        self._seal: Notarized | None = None
        self._received = bytearray()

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

    def group_height(self) -> int:
        return max(self._log.height, self._vouched(self.heights))

    def group_tab(self) -> int:
        return max(self._log.state.tab, self._vouched(self._tabs))

    # Asking

    def advance(self, now_ms: int, lacks_value: bool) -> None:
        height = self._log.height
        ahead = [peer for peer, theirs in self.heights.items() if theirs > height]
        if not ahead:
            self._due_ms, self._waiting = NEVER, False
            return
        timeout_ms = self._log.state.roster.rules.turn_timeout_ms
        if not self._waiting:
            urgent = lacks_value or self.group_height() > height + _SLACK
            self._due_ms = min(self._due_ms, now_ms + (0 if urgent else timeout_ms // 8))
        if now_ms >= self._due_ms:
            # In rotation, so that a peer who answers slowly or never holds up only its share.
            self._asked = min((peer for peer in ahead if peer > self._asked), default=min(ahead))
            # One peer sends all parts of a checkpoint, so a wrong part spoils only its transfer.
            self._seal, self._received = None, bytearray()
            self._fetch(now_ms)

    def _fetch(self, now_ms: int) -> None:
        self._send(self._asked, Fetch(self._log.height, len(self._received)))
        self._waiting = True
        self._due_ms = now_ms + self._log.state.roster.rules.turn_timeout_ms // 2 + 1

    def deadline_ms(self) -> int:
        return self._due_ms

    def on_progress(self) -> None:
        if not self._waiting:
            self._due_ms = NEVER

    def on_answer(self, peer: str) -> None:
        """Call when a peer's answer was of use: the next question may go out at once."""
        if peer == self._asked and self._waiting:
            self._waiting, self._due_ms = False, 0

    def on_part(self, peer: str, part: CheckpointPart, now_ms: int) -> Checkpoint | None:
        sealed = self._log.chain.open(part.seal, Checkpointed)
        if part.seal.certificate.instance <= self._log.height or peer != self._asked:
            return None
        if part.offset != len(self._received):
            return None
        self._seal = self._seal or part.seal
        if part.seal.note != self._seal.note:
            self.on_answer(peer)  # it has moved on to a newer checkpoint: start again
            return None
        if len(part.data) != min(_PART_BYTES, sealed.size - part.offset):
            raise Malformed("The part of the checkpoint has the wrong size.")
        self._received += part.data
        if len(self._received) < sealed.size:
            self._fetch(now_ms)
            return None
        snapshot, self._seal, self._received = bytes(self._received), None, bytearray()
        if digest(snapshot) != sealed.state_hash:
            raise Malformed("The checkpoint is not the one that the group certified.")
        return Checkpoint(snapshot, part.seal)

    # Answering

    def serve(self, peer: str, fetch: Fetch) -> None:
        log = self._log
        if fetch.height < log.height and fetch.height not in log.entries and log.checkpoint:
            data = log.checkpoint.snapshot[fetch.offset : fetch.offset + _PART_BYTES]
            self._send(peer, CheckpointPart(log.checkpoint.seal, fetch.offset, data))
            return
        entries, size = [], 0
        for height in range(fetch.height, min(log.height, fetch.height + _ENTRIES_PER_PART)):
            if size < _PART_BYTES:
                entries.append(log.entries[height].entry)
                size += len(entries[-1].value)
        self._send(peer, Entries(self.position(), tuple(entries)))

    def serve_handovers(self, peer: str, epoch: int) -> None:
        """Free even to a debtor, who cannot check its bill without knowing the roster."""
        handovers = self._log.chain.handovers[epoch : epoch + _HANDOVERS_PER_PART]
        if handovers:
            self._send(peer, Handovers(tuple(handovers)))
