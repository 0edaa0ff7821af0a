"""Getting a checkpoint, as the consumer of lazy NBART.

We collect every producer's signed summary, and ask one of them at a time for the bytes. The hash
comes from the log's own certificate, not from the summaries, so a single peer is enough to catch
up. The summaries decide only who can be certified afterwards.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from bard.errors import Malformed
from bard.protocols.nbart.evidence import Confirmation, Intake
from bard.rsm import messages as m
from bard.rsm.effects import NEVER
from bard.rsm.flow import SMALLEST_PART, Flow
from bard.rsm.log import Checkpoint, Log
from bard.rsm.notary import Checkpointed, Notarized
from bard.rsm.observer import Transfer
from bard.wire.codec import decode, digest

_SPELL_TIMEOUTS = 16  # a source's first spell; each later one is twice as long
_RENEWAL_TIMEOUTS = 8  # between inquiries, which keep the producers' leases open


@dataclass
class _Copy:
    seal: Notarized
    state_hash: bytes
    transfer: Transfer
    intake: Intake
    data: bytearray = field(default_factory=bytearray)
    contributors: set[str] = field(default_factory=set)

    def discard(self) -> None:
        self.data, self.contributors = bytearray(), set()


def _height(offer: m.Offer) -> int:
    return offer.seal.certificate.instance


class Download:
    def __init__(
        self, log: Log, me: str, send: Callable[[str, m.Message], None], flows: Mapping[str, Flow]
    ) -> None:
        self._log = log
        self._me = me
        self._send = send
        self._flows = flows
        self._copy: _Copy | None = None
        self._installed: _Copy | None = None  # until it is confirmed
        self._confirm_ms = NEVER
        self._reset()

    def _reset(self) -> None:
        self._copy = None
        self._offers: dict[str, m.Offer] = {}
        self._silent: set[str] = set()
        self._forgers: set[str] = set()
        self._spells: Counter[str] = Counter()
        self._may_mix = True  # parts from several sources
        self._source = ""
        self._due_ms = self._spell_ends_ms = self._renewal_ms = NEVER
        self._is_waiting = False  # for a part

    @property
    def _timeout_ms(self) -> int:
        return self._log.chain.latest.rules.turn_timeout_ms

    def is_active(self) -> bool:
        return self._due_ms != NEVER

    def deadline_ms(self) -> int:
        return self._due_ms

    # Summaries

    def _new_copy(self, offer: m.Offer) -> _Copy:
        sealed = decode(offer.seal.note, Checkpointed)
        transfer = Transfer(self._me, _height(offer), sealed.size)
        intake = Intake(transfer.plan(self._log.chain.latest))
        return _Copy(offer.seal, sealed.state_hash, transfer, intake)

    def _hear(self, copy: _Copy | None, peer: str, offer: m.Offer) -> None:
        if copy and copy.transfer.height == _height(offer) and peer in copy.intake.plan.producers:
            summed = copy.intake.hear(self._log.chain.verifier(), peer, offer.summary)
            if summed != copy.state_hash:
                raise Malformed("The summary is not of the checkpoint that is offered.")

    def on_offer(self, peer: str, offer: m.Offer, now_ms: int) -> bool:
        """Whether the offer would take us forward."""
        self._log.chain.open(offer.seal, Checkpointed)
        if not self._log.chain.latest.is_seated(peer):
            return False
        for copy in (self._new_copy(offer), self._copy, self._installed):
            self._hear(copy, peer, offer)
        if _height(offer) <= self._log.height:
            return False
        self._offers[peer] = offer
        self._silent.discard(peer)
        if self._copy and self.is_active():
            if not self._source and not self._unheard(self._copy):
                self._due_ms = now_ms
            elif peer == self._source and _height(offer) != self._copy.transfer.height:
                self._due_ms, self._is_waiting = now_ms, False  # it no longer holds ours
        return True

    def _unheard(self, copy: _Copy) -> list[str]:
        heard = copy.intake.pledgers(copy.state_hash)
        return [name for name in copy.intake.plan.producers if name not in heard]

    def start(self, peer: str, now_ms: int) -> None:
        """Begin with this peer's offer, or resume. The others get a moment to send summaries."""
        if self._copy is None:
            self._copy = self._aim_at(self._offers[peer], now_ms)
        is_complete = self._source or not self._unheard(self._copy)
        self._due_ms = now_ms + (0 if is_complete else self._timeout_ms // 8)

    def _aim_at(self, offer: m.Offer, now_ms: int) -> _Copy:
        copy = self._new_copy(offer)
        for peer, theirs in self._offers.items():
            with suppress(Malformed):  # the roster may have changed since it was checked
                self._hear(copy, peer, theirs)
        self._inquire(copy, self._unheard(copy), now_ms)
        return copy

    def _inquire(self, copy: _Copy, peers: list[str], now_ms: int) -> None:
        self._renewal_ms = now_ms + _RENEWAL_TIMEOUTS * self._timeout_ms
        for peer in peers:
            self._send(peer, m.Inquire(copy.transfer.height))

    def resend(self, peer: str) -> None:
        """The peer may have missed our inquiry, or ignored it while we were in its debt."""
        copy = self._copy or self._installed
        if copy and peer in self._unheard(copy):
            self._send(peer, m.Inquire(copy.transfer.height))

    # The bytes

    def advance(self, now_ms: int) -> None:
        if self._copy and self._copy.transfer.height <= self._log.height:
            self._reset()  # entries got us there first
        if self._copy is None or now_ms < self._due_ms:
            return
        if self._is_waiting:
            self._silent.add(self._source)
            self._copy.intake.struck.add(self._source)
        self._due_ms, self._is_waiting = NEVER, False
        if source := self._next_source(self._copy):
            if _height(self._offers[source]) != self._copy.transfer.height:
                self._copy = self._aim_at(self._offers[source], now_ms)
            elif not self._may_mix and source != self._source:
                self._copy.discard()
            # Spells keep a source that trickles from holding us up, and grow to fit any link.
            spell_ms = _SPELL_TIMEOUTS * self._timeout_ms << self._spells[source]
            self._source, self._spell_ends_ms = source, now_ms + spell_ms
            self._ask(self._copy, now_ms)

    def _next_source(self, copy: _Copy) -> str | None:
        """Keep to our checkpoint while f+1 offer it. Fewer might all be faulty."""
        order = copy.transfer.plan(self._log.chain.latest).order(self._me)
        after = order.index(self._source) + 1 if self._source in order else 0
        heights = {
            peer: _height(self._offers[peer])
            for peer in order[after:] + order[:after]
            if peer in self._offers and peer not in self._silent | self._forgers
        }
        useful = [peer for peer, height in heights.items() if height > self._log.height]
        holders = [peer for peer in useful if heights[peer] == copy.transfer.height]
        return next(
            iter(holders if len(holders) > copy.intake.plan.faulty_producers else useful), None
        )

    def _ask(self, copy: _Copy, now_ms: int) -> None:
        flow, height = self._flows[self._source], copy.transfer.height
        self._send(self._source, m.FetchPart(height, len(copy.data), flow.part_bytes, now_ms))
        self._due_ms, self._is_waiting = now_ms + flow.patience_ms(self._timeout_ms), True
        if now_ms >= self._renewal_ms:
            self._inquire(copy, list(copy.intake.plan.producers), now_ms)

    def on_part(self, peer: str, part: m.CheckpointPart, now_ms: int) -> Checkpoint | None:
        copy = self._copy
        if copy is None or part.height != copy.transfer.height or part.height <= self._log.height:
            return None
        lacking = copy.transfer.size - part.offset
        if not 0 < min(SMALLEST_PART, lacking) <= len(part.data) <= lacking:
            raise Malformed("The part of the checkpoint has the wrong size.")
        if peer not in self._forgers:  # it may be late, but that may be our own link's fault
            self._silent.discard(peer)
            copy.intake.struck.discard(peer)
        if peer != self._source or not self._is_waiting or part.offset != len(copy.data):
            return None
        copy.data += part.data
        copy.contributors.add(peer)
        self._due_ms, self._is_waiting = now_ms, False
        if len(copy.data) == copy.transfer.size:
            return self._finish(copy, now_ms)
        if now_ms < self._spell_ends_ms:
            self._ask(copy, now_ms)
        else:
            self._spells[peer] += 1
        return None

    def _finish(self, copy: _Copy, now_ms: int) -> Checkpoint | None:
        snapshot, contributors = bytes(copy.data), copy.contributors
        copy.discard()
        if digest(snapshot) == copy.state_hash:
            self._installed, self._confirm_ms = copy, now_ms + self._timeout_ms
            self._reset()
            return Checkpoint(snapshot, copy.seal)
        if len(contributors) > 1:
            self._may_mix = False  # so that next time we know whom to blame
            return None
        self._forgers |= contributors
        copy.intake.struck |= contributors
        raise Malformed("The checkpoint is not the one that the group certified.")

    def take_confirmation(self, now_ms: int) -> Confirmation | None:
        """Once after each installed checkpoint, when late summaries have had time to arrive."""
        copy = self._installed
        if copy is None or (self._unheard(copy) and now_ms < self._confirm_ms):
            return None
        self._installed = None
        return copy.intake.confirmation(copy.state_hash)
