"""Whether to believe what a past roster certified.

Keys that have lost their seat may be in anyone's hands, and a roster of two needed one signature.
So a node that knows of a later roster takes an earlier one's certificate only with the word of
more than f members who hold a seat now: by their signatures, or by sending the same thing.
"""

from collections.abc import Iterable

from bard.rsm.certificates import CertifiedNote
from bard.rsm.log import Log
from bard.rsm.records import Certificate, Entry


class Corroboration:
    """Remembers what each peer has sent, to count the present members behind a claim."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._entries: dict[str, dict[int, bytes]] = {}  # of each peer's latest answer, by height
        self._seals: dict[str, bytes] = {}  # the note of each peer's latest offer

    def _are_enough(self, names: Iterable[str]) -> bool:
        """Whether more than f of these hold a seat now."""
        roster = self._log.chain.latest
        return sum(map(roster.is_seated, set(names))) > roster.rules.f

    def hear_entries(self, peer: str, entries: Iterable[Entry]) -> None:
        if self._log.state.roster.epoch < self._log.chain.latest.epoch:
            certificates = (entry.certificate for entry in entries)
            self._entries[peer] = {one.instance: one.value_hash for one in certificates}

    def has_sent_next_entry(self, peer: str) -> bool:
        return self._log.height in self._entries.get(peer, ())

    def trusts_entry(self, certificate: Certificate) -> bool:
        """Whether to apply the entry that this certificate decides for the running instance.

        Signatures suffice only if all of them are by present members: one honest vote shows a lock,
        not a decision.
        """
        if self._log.is_pledged(certificate.instance):
            return False
        chain = self._log.chain
        last = chain.last_certificate(self._log.state.roster.epoch)
        if last is None:
            return True
        if last.instance == certificate.instance:
            is_rescued = self._log.state.roster.epoch in chain.rescues
            return last.value_hash == certificate.value_hash and not is_rescued
        signers = chain.present_signers(certificate)
        if len(signers) == len(certificate.signatures) and self._are_enough(signers):
            return True
        return self._are_enough(
            peer
            for peer, hashes in self._entries.items()
            if hashes.get(certificate.instance) == certificate.value_hash
        )

    def hear_seal(self, peer: str, seal: CertifiedNote) -> None:
        self._seals[peer] = seal.note

    def trusts_seal(self, seal: CertifiedNote) -> bool:
        """Whether to believe a seal that the chain has checked.

        Its signers and its senders count together, since any honest vote signs the true notes.
        """
        if self._log.is_pledged(seal.certificate.instance):
            return False
        chain = self._log.chain
        senders = (peer for peer, note in self._seals.items() if note == seal.note)
        is_present = seal.basis.epoch == chain.latest.epoch
        return is_present or self._are_enough([*chain.present_signers(seal.certificate), *senders])
