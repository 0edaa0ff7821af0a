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
from bard.rsm import messages as m
from bard.rsm.catchup.corroboration import Corroboration
from bard.rsm.catchup.flow import SMALLEST_PART, FlowControl
from bard.rsm.catchup.nbart import Confirmation, Intake
from bard.rsm.catchup.observer import Transfer
from bard.rsm.certificates import CertifiedNote, open_checkpoint_note
from bard.rsm.effects import NEVER
from bard.rsm.log import Checkpoint, Log
from bard.wire.codec import digest

_SLICE_TIMEOUTS = 16  # a source's first time slice; each later one is twice as long
_RENEWAL_TIMEOUTS = 8  # between inquiries, which keep the producers' leases open


@dataclass
class _PartialCopy:
    """A checkpoint that we are receiving, with the bytes so far and who sent them."""

    seal: CertifiedNote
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
    """Fetches one checkpoint in parts, and changes its source when one is slow or lies."""

    def __init__(
        self,
        log: Log,
        me: str,
        send: Callable[[str, m.FetchPart | m.Inquire], None],
        flows: Mapping[str, FlowControl],
        corroboration: Corroboration,
    ) -> None:
        self._log = log
        self._me = me
        self._send = send
        self._flows = flows
        self._corroboration = corroboration
        self._copy: _PartialCopy | None = None
        self._installed: _PartialCopy | None = None  # until it is confirmed
        self._confirm_ms = NEVER
        self._reset()

    def _reset(self) -> None:
        self._copy = None
        self._offers: dict[str, m.Offer] = {}
        self._silent: set[str] = set()
        self._forgers: set[str] = set()
        self._slices_used: Counter[str] = Counter()
        self._may_mix = True  # parts from several sources
        self._source = ""
        self._due_ms = self._slice_ends_ms = self._renewal_ms = self._strike_ms = NEVER
        self._is_waiting = False  # for a part

    @property
    def _timeout_ms(self) -> int:
        return self._log.chain.latest.rules.turn_timeout_ms

    def is_active(self) -> bool:
        return self._due_ms != NEVER

    def deadline_ms(self) -> int:
        return self._due_ms

    # Summaries

    def _new_copy(self, offer: m.Offer) -> _PartialCopy:
        sealed = open_checkpoint_note(offer.seal.note)
        transfer = Transfer(self._me, _height(offer), sealed.size)
        intake = Intake(transfer.plan(self._log.chain.latest))
        return _PartialCopy(offer.seal, sealed.state_hash, transfer, intake)

    def _record_summary(self, copy: _PartialCopy | None, peer: str, offer: m.Offer) -> None:
        """Record the summary in an offer, if the offer is of this checkpoint."""
        if copy and copy.transfer.height == _height(offer) and peer in copy.intake.plan.producers:
            summed = copy.intake.hear(self._log.chain.verifier(), peer, offer.summary)
            if summed != copy.state_hash:
                raise Malformed("The summary is not of the checkpoint that is offered.")

    def on_offer(self, peer: str, offer: m.Offer, now_ms: int) -> bool:
        """Check and keep an offer, and return whether it would take us forward."""
        self._log.chain.check(offer.seal)
        if not self._log.chain.latest.is_seated(peer):
            return False
        for copy in (self._new_copy(offer), self._copy, self._installed):
            self._record_summary(copy, peer, offer)
        self._corroboration.hear_seal(peer, offer.seal)
        if _height(offer) <= self._log.height or not self._corroboration.trusts_seal(offer.seal):
            return False
        self._offers[peer] = offer
        self._silent.discard(peer)
        if self._copy and self.is_active():
            if not self._source and not self._unheard(self._copy):
                self._due_ms = now_ms
            elif peer == self._source and _height(offer) != self._copy.transfer.height:
                self._due_ms, self._is_waiting = now_ms, False  # it no longer holds ours
        return True

    def _unheard(self, copy: _PartialCopy) -> list[str]:
        """The producers whose summary of this checkpoint we lack."""
        heard = copy.intake.pledgers(copy.state_hash)
        return [name for name in copy.intake.plan.producers if name not in heard]

    def start(self, peer: str, now_ms: int) -> None:
        """Begin with this peer's offer, or resume. The others get a moment to send summaries."""
        if self._copy is None:
            self._copy = self._begin_copy(self._offers[peer], now_ms)
        is_complete = self._source or not self._unheard(self._copy)
        self._due_ms = now_ms + (0 if is_complete else self._timeout_ms // 8)

    def _begin_copy(self, offer: m.Offer, now_ms: int) -> _PartialCopy:
        """Begin an empty copy of the offered checkpoint, and ask for the missing summaries."""
        copy = self._new_copy(offer)
        for peer, theirs in self._offers.items():
            with suppress(Malformed):  # the roster may have changed since it was checked
                self._record_summary(copy, peer, theirs)
        self._inquire(copy, self._unheard(copy), now_ms)
        return copy

    def _inquire(self, copy: _PartialCopy, peers: list[str], now_ms: int) -> None:
        self._renewal_ms = now_ms + _RENEWAL_TIMEOUTS * self._timeout_ms
        for peer in peers:
            self._send(peer, m.Inquire(copy.transfer.height))

    def resend(self, peer: str) -> None:
        """Inquire again: the peer may have missed it, or ignored it while we were in its debt."""
        copy = self._copy or self._installed
        if copy and peer in self._unheard(copy):
            self._send(peer, m.Inquire(copy.transfer.height))

    # The bytes

    def advance(self, now_ms: int) -> None:
        """Turn to the next source, once the present one is late or its time slice is over."""
        if self._copy and self._copy.transfer.height <= self._log.height:
            self._reset()  # entries got us there first
        if self._copy is None or now_ms < self._due_ms:
            return
        if self._is_waiting:
            self._silent.add(self._source)
            if now_ms >= self._strike_ms:  # else we only turn to a quicker one
                self._copy.intake.struck.add(self._source)
        self._due_ms, self._is_waiting = NEVER, False
        if source := self._next_source(self._copy):
            if _height(self._offers[source]) != self._copy.transfer.height:
                self._copy = self._begin_copy(self._offers[source], now_ms)
            elif not self._may_mix and source != self._source:
                self._copy.discard()
            # Time slices keep a source that trickles from holding us up, and grow to fit any link.
            slice_ms = _SLICE_TIMEOUTS * self._timeout_ms << self._slices_used[source]
            self._source, self._slice_ends_ms = source, now_ms + slice_ms
            self._ask(self._copy, now_ms)

    def _next_source(self, copy: _PartialCopy) -> str | None:
        """The next producer to ask, or None.

        It holds our checkpoint while f+1 offer that one. Fewer might all be faulty, so then any
        newer than our log will do.
        """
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

    def _ask(self, copy: _PartialCopy, now_ms: int) -> None:
        """Ask the source for the next part, and wait only as long as the quickest would need."""
        size = self._flows[self._source].part_bytes
        self._send(self._source, m.FetchPart(copy.transfer.height, len(copy.data), size, now_ms))
        sources = {self._source} | (self._offers.keys() - self._silent - self._forgers)
        patience_ms = min(self._flows[peer].patience_ms(self._timeout_ms) for peer in sources)
        self._due_ms, self._is_waiting = now_ms + patience_ms, True
        self._strike_ms = now_ms + self._flows[self._source].patience_ms(self._timeout_ms)
        if now_ms >= self._renewal_ms:
            self._inquire(copy, list(copy.intake.plan.producers), now_ms)

    def next_part(self, peer: str, limit: int) -> m.FetchPart | None:
        """The request for what we lack of a checkpoint, if this peer has offered it."""
        copy, offer = self._copy, self._offers.get(peer)
        if copy is None or offer is None or _height(offer) != copy.transfer.height:
            return None
        return m.FetchPart(copy.transfer.height, len(copy.data), max(limit, SMALLEST_PART), 0)

    def on_part(self, peer: str, part: m.CheckpointPart, now_ms: int) -> Checkpoint | None:
        """Add a part and ask for the next. Return the checkpoint once it is whole and true."""
        copy = self._copy
        if copy is None or part.height != copy.transfer.height or part.height <= self._log.height:
            return None
        lacking = copy.transfer.size - part.offset
        if not 0 < min(SMALLEST_PART, lacking) <= len(part.data) <= lacking:
            raise Malformed("The part of the checkpoint has the wrong size.")
        if peer not in self._forgers:  # it may be late, but that may be our own link's fault
            self._silent.discard(peer)
            copy.intake.struck.discard(peer)
        if part.offset != len(copy.data):
            return None
        if not self.is_active() and peer not in self._forgers and self._may_mix:
            self._source, self._is_waiting = peer, True  # we had given up on every source
        if peer != self._source or not self._is_waiting:
            return None
        copy.data += part.data
        copy.contributors.add(peer)
        self._due_ms, self._is_waiting = now_ms, False
        if len(copy.data) == copy.transfer.size:
            return self._finish(copy, now_ms)
        if now_ms < self._slice_ends_ms:
            self._ask(copy, now_ms)
        else:
            self._slices_used[peer] += 1
        return None

    def _finish(self, copy: _PartialCopy, now_ms: int) -> Checkpoint | None:
        """Check the whole copy against its seal. If it is false, blame a sole contributor."""
        snapshot, contributors = bytes(copy.data), copy.contributors
        copy.discard()
        if digest(snapshot) == copy.state_hash:
            if not self._is_still_trusted(copy.seal):
                self._reset()
                return None
            self._installed, self._confirm_ms = copy, now_ms + self._timeout_ms
            self._reset()
            return Checkpoint(snapshot, copy.seal)
        if len(contributors) > 1:
            self._may_mix = False  # so that next time we know whom to blame
            return None
        self._forgers |= contributors
        copy.intake.struck |= contributors
        raise Malformed("The checkpoint is not the one that the group certified.")

    def _is_still_trusted(self, seal: CertifiedNote) -> bool:
        """Check the seal again, since we may have learnt of a later roster after the offer."""
        try:
            self._log.chain.check(seal)
        except Malformed:
            return False
        return self._corroboration.trusts_seal(seal)

    def take_confirmation(self, now_ms: int) -> Confirmation | None:
        """The confirmation of an installed checkpoint, once, after waiting for late summaries."""
        copy = self._installed
        if copy is None or (self._unheard(copy) and now_ms < self._confirm_ms):
            return None
        self._installed = None
        return copy.intake.confirmation(copy.state_hash)
