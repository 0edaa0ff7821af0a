"""Certificates, and the notes that the group signs with them.

Applying an entry can give rise to notes: a new roster, a checkpoint's hash, a verdict. Their
hashes go into the `basis` of the next instance, which every vote binds. That instance's
certificate is then a quorum's signature on each note, at no cost in messages, and there is no
separate signing step for a selfish member to skip.
"""

from collections.abc import Iterable
from typing import TypeVar

from bard.errors import Malformed, UnknownVersion
from bard.rsm.records import Certificate, Phase, Vote
from bard.rsm.rescue import Plan, Rescue, check_rescue
from bard.wire.codec import (
    Count,
    Hash,
    Record,
    Tagged,
    decode,
    decode_any,
    digest,
    digest_of,
    encode,
)
from bard.wire.roster import Charter, Roster
from bard.wire.signed import Signed, Verifier
from bard.wire.versions import NEWEST

N = TypeVar("N", bound=Tagged)


class Handover(Tagged, frozen=True, tag="Handover"):
    """A note: this roster follows the one that certifies it."""

    roster: Roster


class Checkpointed(Tagged, frozen=True, tag="Checkpointed"):
    """A note: the hash and size of the replicated state before the certifying instance."""

    state_hash: Hash
    size: Count


class VersionedCheckpoint(Checkpointed, frozen=True, tag="VersionedCheckpoint"):
    """A checkpoint's note from version 2 on.

    It names the version because a node that was left behind must not install such a state.
    """

    version: Count


def open_checkpoint_note(note: bytes) -> Checkpointed:
    """Decode either kind of checkpoint note. Raises `UnknownVersion` for one that is too new."""
    sealed: Checkpointed = decode_any(note, Checkpointed | VersionedCheckpoint)
    if isinstance(sealed, VersionedCheckpoint) and sealed.version > NEWEST:
        raise UnknownVersion("checkpoint", sealed.version)
    return sealed


class Basis(Record, frozen=True):
    """What an instance builds on: the roster's epoch, the log's hash and the notes to certify."""

    epoch: Count
    head: Hash
    note_hashes: tuple[Hash, ...]


class CertifiedNote(Record, frozen=True):
    """A note with its proof: the basis lists its hash, and the certificate signs the basis."""

    note: bytes
    basis: Basis
    certificate: Certificate


def check_certificate(
    verifier: Verifier, certificate: Certificate, phase: Phase, sender: str | None = None
) -> None:
    """Raise `Malformed` unless a quorum of seated members, `sender` not among them, signed."""
    roster = verifier.roster
    names = {name for name, _, _ in certificate.signatures}
    has_sender = sender in names and not roster.is_alone()
    if not len(names) == len(certificate.signatures) == roster.quorum() or has_sender:
        raise Malformed("The certificate is not signed by exactly one quorum.")
    c = certificate
    body = encode(Vote(phase, c.instance, c.turn, c.basis, c.value_hash))
    for name, identity, signature in certificate.signatures:
        if not roster.may_speak(name, identity):
            raise Malformed(f"The certificate counts {name}, who holds no seat.")
        verifier.check(Signed(name, identity, body, signature))


def rescue_in(handover: CertifiedNote) -> Rescue | None:
    """The rescue that stands in place of a handover, unverified. None for an ordinary one."""
    try:
        return decode(handover.note, Rescue)
    except Malformed:
        return None


class RosterChain:
    """Every roster since the charter, each certified by the one before or by a rescue."""

    def __init__(self, charter: Charter, handovers: Iterable[CertifiedNote] = ()) -> None:
        self.charter = charter
        self.group = charter.group
        self.rosters = [charter.open()]
        self.handovers: list[CertifiedNote] = []
        self.rescues: dict[int, Plan] = {}  # by the epoch that each ended
        self.encoded_bytes = 0  # of all handovers
        for handover in handovers:
            self.extend(handover)

    @property
    def latest(self) -> Roster:
        return self.rosters[-1]

    def verifier(self) -> Verifier:
        return Verifier(self.group, self.latest)

    def open(self, certified: CertifiedNote, kind: type[N]) -> N:
        """Check a certified note, and decode it."""
        self.check(certified)
        return decode(certified.note, kind)

    def check(self, certified: CertifiedNote) -> None:
        """Raise `Malformed` unless a roster certified the note in an instance that it governed."""
        basis, instance = certified.basis, certified.certificate.instance
        if basis.epoch >= len(self.rosters):
            raise Malformed("The note is certified by a roster that is not known here.")
        began = self.handovers[basis.epoch - 1].certificate.instance if basis.epoch else -1
        ended = self.last_certificate(basis.epoch)
        if instance <= began or (ended is not None and instance > ended.instance):
            raise Malformed("The note is certified by a roster that did not govern then.")
        if digest(certified.note) not in basis.note_hashes:
            raise Malformed("The note is not among those that were certified.")
        if digest_of(basis) != certified.certificate.basis:
            raise Malformed("The certificate is for other notes.")
        verifier = Verifier(self.group, self.rosters[basis.epoch])
        check_certificate(verifier, certified.certificate, "write")

    def last_certificate(self, epoch: int) -> Certificate | None:
        """The certificate of the last instance that a roster governed. None while it governs."""
        return self.handovers[epoch].certificate if epoch < len(self.handovers) else None

    def present_signers(self, certificate: Certificate) -> set[str]:
        """The signers of a certificate who still hold a seat with the same key."""
        speaks = self.latest.may_speak
        return {name for name, identity, _ in certificate.signatures if speaks(name, identity)}

    def extend(self, handover: CertifiedNote) -> bool:
        """Add the next roster. False if this handover is not the next one."""
        if handover.basis.epoch != self.latest.epoch:
            return False
        if rescue := rescue_in(handover):
            plan = self.rescues[handover.basis.epoch] = self._open_rescue(handover, rescue)
            roster = plan.roster
        else:
            roster = self.open(handover, Handover).roster
        if roster.epoch != self.latest.epoch + 1:
            raise Malformed("The handover skips an epoch.")
        self.rosters.append(roster)
        self.handovers.append(handover)
        self.encoded_bytes += len(encode(handover))
        return True

    def _open_rescue(self, handover: CertifiedNote, rescue: Rescue) -> Plan:
        epoch = handover.basis.epoch
        plan = check_rescue(self.group, self.rosters[epoch], rescue, handover.certificate)
        began = self.handovers[epoch - 1].certificate.instance if epoch else -1
        is_exact = handover.note == encode(rescue) and digest_of(handover.basis) == plan.basis
        if plan.instance <= began or not is_exact:
            raise Malformed("The rescue is for another place in the log.")
        return plan

    def keeps_authority_since(self, epoch: int) -> bool:
        """Whether the authority of that epoch has not been replaced."""
        return len({roster.authority for roster in self.rosters[epoch:]}) == 1

    def rescue_serial(self, since_epoch: int = 0, authority: bytes | None = None) -> int:
        """The highest serial of the rescues since an epoch, or of one authority's. 0 for none."""
        serials = (
            plan.serial
            for epoch, plan in self.rescues.items()
            if epoch >= since_epoch and authority in (None, self.rosters[epoch].authority)
        )
        return max(serials, default=0)

    def rescues_without(self, name: str) -> list[CertifiedNote]:
        """The rescues that took a member's seat."""
        return [
            self.handovers[epoch]
            for epoch, plan in self.rescues.items()
            if self.rosters[epoch].is_seated(name) and not plan.roster.is_seated(name)
        ]

    def yields_to(self, handover: CertifiedNote) -> bool:
        """Whether this is a rescue that, once verified, overrules some of our rosters.

        Members that were left out may have gone on by themselves. Only the present authority's
        latest rescue overrules that, so neither a replay nor a former authority can.
        """
        epoch, rescue = handover.basis.epoch, rescue_in(handover)
        if rescue is None or epoch >= self.latest.epoch or not self.keeps_authority_since(epoch):
            return False
        return rescue.peek().serial > self.rescue_serial(epoch)

    def make_way_for(self, handover: CertifiedNote) -> bool:
        """Drop the rosters that a rescue overrules, and return whether there were any."""
        epoch, rescue = handover.basis.epoch, rescue_in(handover)
        if rescue is None or not self.yields_to(handover):
            return False
        self._open_rescue(handover, rescue)
        del self.rosters[epoch + 1 :], self.handovers[epoch:]
        self.rescues = {one: plan for one, plan in self.rescues.items() if one < epoch}
        self.encoded_bytes = sum(len(encode(one)) for one in self.handovers)
        return True

    def page(self, epoch: int, limit_bytes: int) -> tuple[CertifiedNote, ...]:
        """The handovers that follow an epoch, as many as fit, and at least one if there is one."""
        last = epoch
        while last < len(self.handovers):
            limit_bytes -= len(encode(self.handovers[last]))
            if limit_bytes < 0 and last > epoch:
                break
            last += 1
        return tuple(self.handovers[epoch:last])
