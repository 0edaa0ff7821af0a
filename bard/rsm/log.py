"""The decided entries, the state that they lead to, and the checkpoints that bound them.

The journal holds the latest certified checkpoint and the entries since the one before it, so a
peer that is only a little behind never needs a state transfer.
"""

from collections.abc import Mapping

from bard.errors import BardError, Malformed
from bard.rsm import machine
from bard.rsm.certificates import (
    Basis,
    CertifiedNote,
    Checkpointed,
    Handover,
    RosterChain,
    VersionedCheckpoint,
    rescue_in,
)
from bard.rsm.effects import Journal
from bard.rsm.machine import Service, State
from bard.rsm.records import Batch, Entry, Verdict
from bard.rsm.rescue import Plan, Rescue
from bard.rsm.trb import InstanceContext
from bard.wire.codec import Record, Tagged, decode, digest, digest_of, encode
from bard.wire.roster import Charter
from bard.wire.signed import Verifier
from bard.wire.versions import NEWEST, encode_state

_CHECKPOINT_BYTES = 8 << 20  # of entries, if they fill up before `checkpoint_interval`


class StoredEntry(Record, frozen=True):
    """An entry as the journal keeps it, with its sender and the log's hash after it."""

    hash: bytes
    sender: str
    entry: Entry


class Snapshot(Record, frozen=True):
    """The whole replicated state: that of level 1, and the service's."""

    state: State
    service: bytes


class Checkpoint(Record, frozen=True):
    """An encoded `Snapshot`, and its seal: the certified note of its hash."""

    snapshot: bytes
    seal: CertifiedNote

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
    """Applies decided entries to the state, and journals them. It starts by replaying `saved`."""

    def __init__(
        self, charter: Charter, service: Service, journal: Journal, saved: Mapping[str, bytes]
    ) -> None:
        def below(prefix: str) -> list[bytes]:
            return [saved[key] for key in sorted(saved) if key.startswith(prefix)]

        self.service = service
        self.chain = RosterChain(
            charter, (decode(one, CertifiedNote) for one in below("handover/"))
        )
        self.state = State.genesis(self.chain.group, self.chain.rosters[0])
        self.checkpoint: Checkpoint | None = None
        self.entries: dict[int, StoredEntry] = {}
        self.verdicts: dict[str, CertifiedNote] = {}
        self.certified: list[CertifiedNote] = []  # the service's own notes, until it takes them
        self.pledge = decode(saved["pledge"], Rescue) if "pledge" in saved else None
        self.rewinds = 0  # how often a rescue has taken entries back
        self._journal = journal
        self._genesis = service.snapshot()
        self._notes: list[bytes] = []  # for the running instance to certify
        self._snapshot: bytes | None = None  # of the state now, if it is a checkpoint's
        self._bytes_since_checkpoint = 0
        self._prepare_basis()
        for one in below("verdict/"):
            certified = decode(one, CertifiedNote)
            self.verdicts[decode(certified.note, Verdict).accused] = certified
        if "checkpoint" in saved:
            self._load(decode(saved["checkpoint"], Checkpoint))
        for one in below("entry/"):
            self._replay(decode(one, StoredEntry))
        self.certified.clear()

    @property
    def height(self) -> int:
        return self.state.height

    @property
    def basis(self) -> Basis:
        """What the running instance builds on."""
        return self._basis

    def instance_context(self) -> InstanceContext:
        """What the log fixes about the running instance."""
        schedule, verifier = self.state.schedule, Verifier(self.chain.group, self.state.roster)
        basis = digest_of(self._basis)
        voters, serial = schedule.voters(), self.state.rescue_serial
        return InstanceContext(self.height, basis, schedule.sender, voters, verifier, serial)

    def append(self, entry: Entry) -> Batch | None:
        """Apply the entry, already verified, that decides the running instance."""
        height, sender = self.height, self.state.schedule.sender
        for note in self._notes:
            self._store_note(CertifiedNote(note, self._basis, entry.certificate))
        batch = self._apply(entry)
        self.entries[height] = StoredEntry(self.state.head, sender, entry)
        self._journal.write(f"entry/{height:016}", encode(self.entries[height]))
        return batch

    def install(self, checkpoint: Checkpoint) -> None:
        """Jump ahead to a checkpoint, already verified."""
        self._truncate(checkpoint.height)
        self._journal.write("checkpoint", encode(checkpoint))
        self._load(checkpoint)

    def add_handover(self, handover: CertifiedNote) -> bool:
        """Add the next roster to the chain and the journal. False if it is not the next."""
        rescue, epoch = rescue_in(handover), self.chain.latest.epoch
        ends_pledge = bool(
            rescue and self.pledge and rescue.peek().serial >= self.pledge.peek().serial
        )
        if self.is_pledged(handover.certificate.instance) and not ends_pledge:
            return False
        if self.chain.make_way_for(handover):
            for overruled in range(self.chain.latest.epoch + 1, epoch + 1):
                self._journal.write(f"handover/{overruled:016}", None)
        if not self.chain.extend(handover):
            return False
        self._journal.write(f"handover/{self.chain.latest.epoch:016}", encode(handover))
        if ends_pledge:
            self.set_pledge(None)
        if rescue and self.height > handover.certificate.instance:
            self._rewind(handover.certificate.instance)
        return True

    # Rescues

    def set_pledge(self, rescue: Rescue | None) -> None:
        """Promise to decide this rescue's instance in no other way. None ends the promise."""
        self.pledge = rescue
        if rescue is None:
            self._journal.write("pledge", None)
        else:
            self._journal.write_before_sending("pledge", encode(rescue))

    def is_pledged(self, instance: int) -> bool:
        """Whether our pledge forbids us to believe what an ordinary quorum says of an instance."""
        return self.pledge is not None and instance >= self.pledge.peek().instance

    def _due_rescue(self) -> Plan | None:
        """The rescue that takes the place of the running instance, if the chain has one."""
        plan = self.chain.rescues.get(self.state.roster.epoch)
        if plan is None or plan.instance != self.height or plan.roster.version > NEWEST:
            return None
        return plan if plan.basis == digest_of(self._basis) else None

    def append_rescue(self) -> CertifiedNote | None:
        """Apply the rescue that is due and return it, or return None."""
        if self._due_rescue() is None:
            return None
        handover = self.chain.handovers[self.state.roster.epoch]
        self._notes = []  # its certificate is no quorum's, so the next instance certifies them
        self.append(Entry(digest(handover.note), handover.certificate))
        return handover

    def _rewind(self, height: int) -> None:
        """Take back the entries from `height` on, which we decided after we were left out."""
        kept = [one for number, one in sorted(self.entries.items()) if number < height]
        for accused, verdict in list(self.verdicts.items()):
            if verdict.certificate.instance >= height:
                del self.verdicts[accused]
                self._journal.write(f"verdict/{accused}", None)
        self._truncate(self.height)
        if self.checkpoint is not None and self.checkpoint.height <= height:
            self._load(self.checkpoint)
        else:
            self._journal.write("checkpoint", None)
            self.checkpoint, self._snapshot, self._bytes_since_checkpoint = None, None, 0
            self.state = State.genesis(self.chain.group, self.chain.rosters[0])
            self.service.restore(self._genesis)
            self._prepare_basis()
        for logged in kept:
            if (number := logged.entry.certificate.instance) <= self.height:
                self._replay(logged)
                self._journal.write(f"entry/{number:016}", encode(logged))
        self.rewinds += 1

    # Applying entries

    def _apply(self, entry: Entry) -> Batch | None:
        """Apply an entry to the state, and take a snapshot if a checkpoint is due."""
        batch, group = None, self.chain.group
        if plan := self._due_rescue():
            machine.apply_rescue(self.state, self.service, group, entry.value, plan)
            self._bytes_since_checkpoint = _CHECKPOINT_BYTES  # one that the new roster seals
        else:
            batch = machine.apply(self.state, self.service, group, entry.value)
            self._bytes_since_checkpoint += len(entry.value)
        self._snapshot = None
        interval = self.state.roster.rules.checkpoint_interval
        if self.height % interval == 0 or self._bytes_since_checkpoint >= _CHECKPOINT_BYTES:
            self._snapshot = encode_state(Snapshot(self.state, self.service.snapshot()))
            self._bytes_since_checkpoint = 0
        self._prepare_basis()
        return batch

    def _prepare_basis(self) -> None:
        """Collect the notes that the running instance will certify."""
        self._notes = list(self.state.notes)
        if self._snapshot is not None:
            # Verdicts are certified again, for whoever skips to this checkpoint.
            self._notes += map(encode, self.state.verdicts.values())
            self._notes.append(encode(self._checkpoint_note(self._snapshot)))
        hashes = tuple(map(digest, self._notes))
        self._basis = Basis(self.state.roster.epoch, self.state.head, hashes)

    def _checkpoint_note(self, snapshot: bytes) -> Checkpointed:
        version = self.state.next_roster.version
        if version == 1:
            return Checkpointed(digest(snapshot), len(snapshot))
        return VersionedCheckpoint(digest(snapshot), len(snapshot), version)

    def _store_note(self, certified: CertifiedNote) -> None:
        """Store a newly certified note by its kind: handover, verdict, seal or the service's."""
        if _is_a(certified.note, Handover):
            self.add_handover(certified)
        elif _is_a(certified.note, Verdict):
            accused = decode(certified.note, Verdict).accused
            if accused not in self.verdicts or self.verdicts[accused].note != certified.note:
                self.verdicts[accused] = certified
                self._journal.write(f"verdict/{accused}", encode(certified))
        elif self._snapshot is not None and certified.note == self._notes[-1]:
            if self.checkpoint is not None:
                self._truncate(self.checkpoint.height)
            self.checkpoint = Checkpoint(self._snapshot, certified)
            self._journal.write("checkpoint", encode(self.checkpoint))
        else:
            self.certified.append(certified)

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

    def _replay(self, logged: StoredEntry) -> None:
        """Take in an entry from the journal, and apply it unless the checkpoint covers it."""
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
