"""Certificates, and facts that the group vouches for.

Applying an entry can give rise to notes: a new roster, a checkpoint's hash, a verdict. Their
hashes go into the `basis` of the next instance, which every vote binds. That instance's
certificate is then a quorum's signature on each note, at no cost in messages, and there is no
separate signing step for a selfish member to skip.
"""

from collections.abc import Iterable
from typing import TypeVar

from bard.errors import Malformed
from bard.rsm.records import Certificate, Phase, Vote
from bard.wire.codec import Count, Hash, Record, Tagged, decode, digest, digest_of, encode
from bard.wire.roster import Charter, Roster
from bard.wire.signed import Signed, Verifier

N = TypeVar("N", bound=Tagged)


class Handover(Tagged, frozen=True):
    """A note: this roster follows the one that certifies it."""

    roster: Roster


class Checkpointed(Tagged, frozen=True):
    """A note: the hash and size of the replicated state before the certifying instance."""

    state_hash: Hash
    size: Count


class Basis(Record, frozen=True):
    epoch: Count
    head: Hash
    note_hashes: tuple[Hash, ...]


class Notarized(Record, frozen=True):
    note: bytes
    basis: Basis
    certificate: Certificate


def check_certificate(
    verifier: Verifier, certificate: Certificate, phase: Phase, sender: str | None = None
) -> None:
    """Raise `Malformed` unless a quorum of seated members, `sender` not among them, signed."""
    roster = verifier.roster
    names = {name for name, _, _ in certificate.signatures}
    if not len(names) == len(certificate.signatures) == roster.quorum() or sender in names:
        raise Malformed("The certificate is not signed by exactly one quorum.")
    c = certificate
    body = encode(Vote(phase, c.instance, c.turn, c.basis, c.value_hash))
    for name, identity, signature in certificate.signatures:
        if not roster.may_speak(name, identity):
            raise Malformed(f"The certificate counts {name}, who holds no seat.")
        verifier.check(Signed(name, identity, body, signature))


class RosterChain:
    """Every roster since the charter, each certified by the one before."""

    def __init__(self, charter: Charter, handovers: Iterable[Notarized] = ()) -> None:
        self.charter = charter
        self.group = charter.group
        self.rosters = [charter.open()]
        self.handovers: list[Notarized] = []
        for handover in handovers:
            self.extend(handover)

    @property
    def latest(self) -> Roster:
        return self.rosters[-1]

    def verifier(self) -> Verifier:
        return Verifier(self.group, self.latest)

    def open(self, notarized: Notarized, kind: type[N]) -> N:
        basis = notarized.basis
        if basis.epoch >= len(self.rosters):
            raise Malformed("The note is certified by a roster that is not known here.")
        if digest(notarized.note) not in basis.note_hashes:
            raise Malformed("The note is not among those that were certified.")
        if digest_of(basis) != notarized.certificate.basis:
            raise Malformed("The certificate is for other notes.")
        verifier = Verifier(self.group, self.rosters[basis.epoch])
        check_certificate(verifier, notarized.certificate, "write")
        return decode(notarized.note, kind)

    def extend(self, handover: Notarized) -> bool:
        """Add the next roster. False if this handover is not the next one."""
        if handover.basis.epoch != self.latest.epoch:
            return False
        roster = self.open(handover, Handover).roster
        if roster.epoch != self.latest.epoch + 1:
            raise Malformed("The handover skips an epoch.")
        self.rosters.append(roster)
        self.handovers.append(handover)
        return True
