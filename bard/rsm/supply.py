"""Serving a peer that is behind: entries, or our part as a producer of a checkpoint.

An offer opens a lease. While it lasts we keep that checkpoint and the entries after it in memory,
however many newer checkpoints we take, so that a slow transfer ends and its receiver can go on.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bard.protocols.nbart.evidence import Summary
from bard.rsm import messages as m
from bard.rsm.flow import LARGEST_PART
from bard.rsm.log import Checkpoint, Log
from bard.rsm.notary import Checkpointed
from bard.rsm.observer import Transfer
from bard.rsm.records import Entry
from bard.wire.codec import decode, encode
from bard.wire.signed import Signer

LEASE_TIMEOUTS = 64  # turn timeouts without a request
BACKLOG_BYTES = 32 << 20  # for all leases together
_ENTRIES_PER_PART = 128


@dataclass
class _Lease:
    checkpoint: Checkpoint
    offer: m.Offer
    needs_from: int  # a height
    used_ms: int


def _weight(entry: Entry) -> int:
    return len(entry.value) + 128 + 80 * len(entry.certificate.signatures)


class Supply:
    def __init__(self, log: Log, signer: Signer, send: Callable[[str, m.Message], None]) -> None:
        self._log = log
        self._signer = signer
        self._send = send
        self.leases: dict[str, _Lease] = {}
        self._recent: list[Checkpoint] = []  # the last two: a peer may ask as we take a new one
        self._backlog: dict[int, Entry] = {}
        self.backlog_bytes = 0

    def on_progress(self, now_ms: int) -> None:
        """Call after each entry, before the log can drop it."""
        log = self._log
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
            self.backlog_bytes += _weight(self._backlog[height])

    def _trim(self) -> None:
        floor = min((one.needs_from for one in self.leases.values()), default=self._log.height)
        for height in [height for height in self._backlog if height < floor]:
            self.backlog_bytes -= _weight(self._backlog.pop(height))

    def _entry(self, height: int) -> Entry | None:
        logged = self._log.entries.get(height)
        return logged.entry if logged else self._backlog.get(height)

    def on_fetch(self, peer: str, fetch: m.Fetch, position: m.Position, now_ms: int) -> None:
        lease = self.leases.get(peer)
        if fetch.height < self._log.height and self._entry(fetch.height) is None:
            is_resumed = lease and lease.needs_from == lease.checkpoint.height > fetch.height
            self.offer(peer, lease.needs_from if lease and is_resumed else 0, now_ms)
            return
        if lease and fetch.height > lease.needs_from:
            lease.needs_from, lease.used_ms = min(fetch.height, self._log.height), now_ms
            self._trim()
        entries, room = [], min(fetch.limit, LARGEST_PART)
        for height in range(fetch.height, fetch.height + _ENTRIES_PER_PART):
            if (entry := self._entry(height)) is None or room < 0:
                break
            entries.append(entry)
            room -= _weight(entry)
        self._send(peer, m.Entries(position, tuple(entries), fetch.asked_ms))

    def offer(self, peer: str, height: int, now_ms: int) -> None:
        """The checkpoint at this height if we hold it, or else our latest."""
        held = [*self._recent, *(lease.checkpoint for lease in self.leases.values())]
        checkpoint = next((one for one in held if one.height == height), self._log.checkpoint)
        if checkpoint is None:
            return
        if peer not in self.leases or self.leases[peer].checkpoint is not checkpoint:
            sealed = decode(checkpoint.seal.note, Checkpointed)
            transfer = Transfer(peer, checkpoint.height, sealed.size)
            summary = self._signer.sign(Summary(encode(transfer), sealed.state_hash))
            offer = m.Offer(checkpoint.seal, summary)
            self.leases[peer] = _Lease(checkpoint, offer, checkpoint.height, now_ms)
            for later in self._log.entries:
                self._retain(later)
            self._trim()
        self.leases[peer].used_ms = now_ms
        self._send(peer, self.leases[peer].offer)

    def on_fetch_part(self, peer: str, fetch: m.FetchPart, now_ms: int) -> Transfer | None:
        """Returns the transfer if this was its last part."""
        lease = self.leases.get(peer)
        if lease is None or lease.checkpoint.height != fetch.height:
            self.offer(peer, fetch.height, now_ms)
            lease = self.leases.get(peer)
            if lease is None or lease.checkpoint.height != fetch.height:
                return None
        lease.used_ms, snapshot = now_ms, lease.checkpoint.snapshot
        data = snapshot[fetch.offset : fetch.offset + min(fetch.limit, LARGEST_PART)]
        self._send(peer, m.CheckpointPart(fetch.height, fetch.offset, data, fetch.asked_ms))
        is_last = fetch.offset + len(data) == len(snapshot)
        return Transfer(peer, fetch.height, len(snapshot)) if is_last else None
