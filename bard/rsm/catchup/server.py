"""Serving a peer that is behind: entries, or our part as a producer of a checkpoint.

An offer opens a lease. While it lasts we keep that checkpoint and the entries after it in memory,
however many newer checkpoints we take, so that a slow transfer ends and its receiver can go on.

A request is small and its answer large, so each peer has a ration: twice all that it could lack.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bard.rsm import messages as m
from bard.rsm.catchup.flow import LARGEST_PART
from bard.rsm.catchup.nbart import Summary
from bard.rsm.catchup.observer import Transfer
from bard.rsm.certificates import open_checkpoint_note
from bard.rsm.log import Checkpoint, Log
from bard.rsm.ration import Ration
from bard.rsm.records import Entry
from bard.wire.codec import encode
from bard.wire.signed import Signer

LEASE_TIMEOUTS = 64  # turn timeouts without a request
BACKLOG_BYTES = 32 << 20  # for all leases together
ENTRIES_PER_PART = 128
_SPARE_BYTES = 1 << 20  # of a ration
_REFILL_TIMEOUTS = 256


_Make = Callable[[], m.Message | None]


@dataclass
class _Lease:
    checkpoint: Checkpoint
    offer: m.Offer
    needs_from: int  # a height
    used_ms: int


def weight_of(entry: Entry) -> int:
    """About how many bytes an entry takes when encoded."""
    return len(entry.value) + 128 + 80 * len(entry.certificate.signatures)


class CatchUpServer:
    """Answers requests for entries, checkpoints and rosters, within each peer's ration."""

    def __init__(self, log: Log, signer: Signer, send: Callable[[str, m.Message], None]) -> None:
        self._log = log
        self._signer = signer
        self._send = send
        self.leases: dict[str, _Lease] = {}
        self._recent: list[Checkpoint] = []  # the last two: a peer may ask as we take a new one
        self._backlog: dict[int, Entry] = {}
        self.backlog_bytes = 0
        self._ration = Ration()
        self._entry_bytes = (-1, 0)  # of all the log's entries, and at which height

    def on_progress(self, now_ms: int) -> None:
        """Keep the latest entry for open leases, and end idle ones.

        Call after each entry, before the log can drop it.
        """
        log = self._log
        if latest := log.entries.get(log.height - 1):
            self._ration.credit_all(2 * weight_of(latest.entry))
        if log.checkpoint and not (self._recent and self._recent[-1] is log.checkpoint):
            self._recent = [*self._recent[-1:], log.checkpoint]
        idle_ms = now_ms - LEASE_TIMEOUTS * log.state.roster.rules.turn_timeout_ms
        for peer in [peer for peer, lease in self.leases.items() if lease.used_ms < idle_ms]:
            del self.leases[peer]
            self._trim()
        if self.leases:
            self._retain(log.height - 1)
        while self.backlog_bytes > BACKLOG_BYTES and self.leases:
            del self.leases[min(self.leases, key=lambda peer: self.leases[peer].needs_from)]
            self._trim()

    def _retain(self, height: int) -> None:
        if height in self._log.entries and height not in self._backlog:
            self._backlog[height] = self._log.entries[height].entry
            self.backlog_bytes += weight_of(self._backlog[height])

    def _trim(self) -> None:
        """Drop the retained entries that no lease needs."""
        floor = min((one.needs_from for one in self.leases.values()), default=self._log.height)
        for height in [height for height in self._backlog if height < floor]:
            self.backlog_bytes -= weight_of(self._backlog.pop(height))

    def _entry(self, height: int) -> Entry | None:
        logged = self._log.entries.get(height)
        return logged.entry if logged else self._backlog.get(height)

    # Requests

    def on_fetch(self, peer: str, fetch: m.Fetch, position: m.Position, now_ms: int) -> None:
        self._serve(peer, now_ms, lambda: self._entries(peer, fetch, position, now_ms))

    def offer(self, peer: str, height: int, now_ms: int) -> None:
        """Offer the checkpoint at this height if we hold it, or else our latest."""
        self._serve(peer, now_ms, lambda: self._offer(peer, height, now_ms))

    def on_fetch_part(self, peer: str, fetch: m.FetchPart, now_ms: int) -> Transfer | None:
        """Send a part of a checkpoint, and return the transfer if that was its last."""
        part = self._serve(peer, now_ms, lambda: self._part(peer, fetch, now_ms))
        if not isinstance(part, m.CheckpointPart):
            return None
        size = len(self.leases[peer].checkpoint.snapshot)
        return Transfer(peer, part.height, size) if part.offset + len(part.data) == size else None

    def serve_handovers(self, peer: str, epoch: int, now_ms: int) -> None:
        """Send the rosters after `epoch`.

        They are free even to a debtor, who cannot check its bill without knowing the roster.
        """
        chain = self._log.chain
        if epoch < chain.latest.epoch:
            self._serve(peer, now_ms, lambda: m.Handovers(chain.page(epoch, LARGEST_PART)))

    def answer(self, peer: str, wanted: m.Question, position: m.Position, now_ms: int) -> bytes:
        """The encoded answer to the request in a bill, for its payment."""
        if isinstance(wanted, m.Fetch):
            made = self._within_ration(
                peer, now_ms, lambda: self._entries(peer, wanted, position, now_ms)
            )
        else:
            made = self._within_ration(peer, now_ms, lambda: self._part(peer, wanted, now_ms))
        return encode(made) if made else b""

    def _serve(self, peer: str, now_ms: int, make: _Make) -> m.Message | None:
        if message := self._within_ration(peer, now_ms, make):
            self._send(peer, message)
        return message

    def _within_ration(self, peer: str, now_ms: int, make: _Make) -> m.Message | None:
        """Make an answer and charge it to the peer's ration. None if that is used up."""
        log = self._log
        if self._entry_bytes[0] != log.height:
            self._entry_bytes = (
                log.height,
                sum(weight_of(one.entry) for one in log.entries.values()),
            )
        history = self._entry_bytes[1] + self.backlog_bytes + log.chain.encoded_bytes
        history += max((len(one.snapshot) for one in self._checkpoints()), default=0)
        refill_ms = _REFILL_TIMEOUTS * log.state.roster.rules.turn_timeout_ms
        if not self._ration.allows(peer, now_ms, 2 * history + _SPARE_BYTES, refill_ms):
            return None
        if message := make():
            self._ration.spend(peer, len(encode(message)))
        return message

    # Answers

    def _checkpoints(self) -> list[Checkpoint]:
        return [*self._recent, *(lease.checkpoint for lease in self.leases.values())]

    def _entries(
        self, peer: str, fetch: m.Fetch, position: m.Position, now_ms: int
    ) -> m.Entries | m.Offer | None:
        """The entries asked for, or the offer of a checkpoint if they are gone."""
        lease = self.leases.get(peer)
        if fetch.height < self._log.height and self._entry(fetch.height) is None:
            is_resumed = lease and lease.needs_from == lease.checkpoint.height > fetch.height
            return self._offer(peer, lease.needs_from if lease and is_resumed else 0, now_ms)
        if lease and fetch.height > lease.needs_from:
            lease.needs_from, lease.used_ms = min(fetch.height, self._log.height), now_ms
            self._trim()
        entries, room = [], min(fetch.limit, LARGEST_PART)
        for height in range(fetch.height, fetch.height + ENTRIES_PER_PART):
            if (entry := self._entry(height)) is None or room < 0:
                break
            entries.append(entry)
            room -= weight_of(entry)
        return m.Entries(position, tuple(entries), fetch.asked_ms)

    def _offer(self, peer: str, height: int, now_ms: int) -> m.Offer | None:
        """Open or renew the peer's lease, and return its offer. None without a checkpoint."""
        held = (one for one in self._checkpoints() if one.height == height)
        if (checkpoint := next(held, self._log.checkpoint)) is None:
            return None
        if peer not in self.leases or self.leases[peer].checkpoint is not checkpoint:
            sealed = open_checkpoint_note(checkpoint.seal.note)
            transfer = Transfer(peer, checkpoint.height, sealed.size)
            summary = self._signer.sign(Summary(encode(transfer), sealed.state_hash))
            offer = m.Offer(checkpoint.seal, summary)
            self.leases[peer] = _Lease(checkpoint, offer, checkpoint.height, now_ms)
            for later in self._log.entries:
                self._retain(later)
            self._trim()
        self.leases[peer].used_ms = now_ms
        return self.leases[peer].offer

    def _part(
        self, peer: str, fetch: m.FetchPart, now_ms: int
    ) -> m.CheckpointPart | m.Offer | None:
        """The part asked for, or a new offer if that checkpoint is gone."""
        offer = self._offer(peer, fetch.height, now_ms)
        if offer is None or (checkpoint := self.leases[peer].checkpoint).height != fetch.height:
            return offer
        data = checkpoint.snapshot[fetch.offset : fetch.offset + min(fetch.limit, LARGEST_PART)]
        return m.CheckpointPart(fetch.height, fetch.offset, data, fetch.asked_ms)
