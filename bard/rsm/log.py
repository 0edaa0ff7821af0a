"""The decided entries, the state that they lead to, and the checkpoints that bound them.

The journal holds the latest certified checkpoint and the entries since the one before it, so a
peer that is only a little behind never needs a state transfer.
"""

from collections.abc import Mapping

from bard.errors import BardError, Malformed
from bard.rsm import machine
from bard.rsm.effects import Journal
from bard.rsm.machine import Service, State
from bard.rsm.notary import Basis, Checkpointed, Handover, Notarized, RosterChain
from bard.rsm.records import Batch, Entry, Verdict
from bard.rsm.trb import Setting
from bard.wire.codec import Record, Tagged, decode, digest, digest_of, encode
from bard.wire.roster import Charter
from bard.wire.signed import Verifier

_CHECKPOINT_BYTES = 8 << 20  # of entries, if they fill up before `checkpoint_interval`


class Logged(Record, frozen=True):
    hash: bytes
    sender: str
    entry: Entry


class Snapshot(Record, frozen=True):
    state: State
    service: bytes


class Checkpoint(Record, frozen=True):
    snapshot: bytes
    seal: Notarized

    @property
    def height(self) -> int:
        return self.seal.certificate.instance


def _is_a(note: bytes, kind: type[Tagged]) -> bool:
    try:
        decode(note, kind)
    except Malformed:
        return False
    return True


class Log:
    def __init__(
        self, charter: Charter, service: Service, journal: Journal, saved: Mapping[str, bytes]
    ) -> None:
        def below(prefix: str) -> list[bytes]:
            return [saved[key] for key in sorted(saved) if key.startswith(prefix)]

        self.service = service
        self.chain = RosterChain(charter, (decode(one, Notarized) for one in below("handover/")))
        self.state = State.genesis(self.chain.group, self.chain.rosters[0])
        self.checkpoint: Checkpoint | None = None
        self.entries: dict[int, Logged] = {}
        self.verdicts: dict[str, Notarized] = {}
        self.notarized: list[Notarized] = []  # the service's own notes, until it takes them
        self._journal = journal
        self._snapshot: bytes | None = None  # of the state now, if it is a checkpoint's
        self._bytes_since_checkpoint = 0
        self._prepare_basis()
        for one in below("verdict/"):
            notarized = decode(one, Notarized)
            self.verdicts[decode(notarized.note, Verdict).accused] = notarized
        if "checkpoint" in saved:
            self._load(decode(saved["checkpoint"], Checkpoint))
        for one in below("entry/"):
            self._replay(decode(one, Logged))
        self.notarized.clear()

    @property
    def height(self) -> int:
        return self.state.height

    def setting(self) -> Setting:
        schedule, verifier = self.state.schedule, Verifier(self.chain.group, self.state.roster)
        basis = digest_of(self._basis)
        return Setting(self.height, basis, schedule.sender, schedule.voters(), verifier)

    def append(self, entry: Entry) -> Batch | None:
        """Apply the entry, already verified, that decides the running instance."""
        height, sender = self.height, self.state.schedule.sender
        for note in self._notes:
            self._keep(Notarized(note, self._basis, entry.certificate))
        batch = self._apply(entry)
        self.entries[height] = Logged(self.state.head, sender, entry)
        self._journal.write(f"entry/{height:016}", encode(self.entries[height]))
        return batch

    def install(self, checkpoint: Checkpoint) -> None:
        """Jump ahead to a checkpoint, already verified."""
        self._truncate(checkpoint.height)
        self._journal.write("checkpoint", encode(checkpoint))
        self._load(checkpoint)

    def add_handover(self, handover: Notarized) -> bool:
        added = self.chain.extend(handover)
        if added:
            self._journal.write(f"handover/{self.chain.latest.epoch:016}", encode(handover))
        return added

    def _apply(self, entry: Entry) -> Batch | None:
        batch = machine.apply(self.state, self.service, self.chain.group, entry.value)
        self._bytes_since_checkpoint += len(entry.value)
        self._snapshot = None
        interval = self.state.roster.rules.checkpoint_interval
        if self.height % interval == 0 or self._bytes_since_checkpoint >= _CHECKPOINT_BYTES:
            self._snapshot = encode(Snapshot(self.state, self.service.snapshot()))
            self._bytes_since_checkpoint = 0
        self._prepare_basis()
        return batch

    def _prepare_basis(self) -> None:
        self._notes = list(self.state.notes)
        if self._snapshot is not None:
            # Verdicts are certified again, for whoever skips to this checkpoint.
            self._notes += map(encode, self.state.verdicts.values())
            self._notes.append(encode(Checkpointed(digest(self._snapshot), len(self._snapshot))))
        hashes = tuple(map(digest, self._notes))
        self._basis = Basis(self.state.roster.epoch, self.state.head, hashes)

    def _keep(self, notarized: Notarized) -> None:
        if _is_a(notarized.note, Handover):
            self.add_handover(notarized)
        elif _is_a(notarized.note, Verdict):
            accused = decode(notarized.note, Verdict).accused
            if accused not in self.verdicts or self.verdicts[accused].note != notarized.note:
                self.verdicts[accused] = notarized
                self._journal.write(f"verdict/{accused}", encode(notarized))
        elif self._snapshot is not None and _is_a(notarized.note, Checkpointed):
            if self.checkpoint is not None:
                self._truncate(self.checkpoint.height)
            self.checkpoint = Checkpoint(self._snapshot, notarized)
            self._journal.write("checkpoint", encode(self.checkpoint))
        else:
            self.notarized.append(notarized)

    def _truncate(self, height: int) -> None:
        for old in [one for one in self.entries if one < height]:
            del self.entries[old]
            self._journal.write(f"entry/{old:016}", None)

    def _load(self, checkpoint: Checkpoint) -> None:
        snapshot = decode(checkpoint.snapshot, Snapshot)
        self.state = snapshot.state
        self.service.restore(snapshot.service)
        self.checkpoint, self._snapshot = checkpoint, checkpoint.snapshot
        self._bytes_since_checkpoint = 0
        self._prepare_basis()

    def _replay(self, logged: Logged) -> None:
        certificate = logged.entry.certificate
        self.entries[certificate.instance] = logged
        if certificate.instance < self.height:
            return
        if certificate.instance > self.height or certificate.basis != digest_of(self._basis):
            raise BardError(
                f"The log in state.db is damaged at entry {certificate.instance}. Move state.db "
                "away and start the node again: it rebuilds its state from the group."
            )
        self._apply(logged.entry)
