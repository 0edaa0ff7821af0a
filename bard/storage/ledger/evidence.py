"""Verdicts as files that anyone can check, offline, against the group's charter."""

from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm.certificates import CertifiedNote, RosterChain
from bard.rsm.machine import check_equivocation
from bard.rsm.records import Equivocation, Verdict
from bard.storage.ledger.proofs import Facts, Proof, judge
from bard.wire.armor import armor, decode_versioned, unarmor
from bard.wire.codec import Record, decode, encode
from bard.wire.keys import IDENTITIES
from bard.wire.roster import Charter
from bard.wire.signed import Verifier
from bard.wire.versions import NEWEST
from bard.witness.records import Request

VERSION = 1
_LABEL = "evidence"
_LIES = {
    "corrupt": "signed for data that is not what it was given",
    "false-denial": "denied a shard that it had signed a receipt for, with no true excuse",
    "false-full": "claimed to be full, with a proof that does not hold",
    "omission": "left a shard that it had signed a receipt for out of its list",
    "nonsense": "signed an answer that does not fit the request",
}
_OFFENCES = _LIES | {
    "equivocation": "signed two different proposals for one place in the log",
    "future-stamp": "stamped a request with a time that had not come",
    "lost-data": "lost more shards than a member is allowed to",
    "no-response": "left a request unanswered that the whole group had seen",
    "missed-audit": "did not do its audits",
    "over-quota": "stored more than it declared, as f+1 of its storers attest",
    "unpaid-debt": "left its share of the log's work undone and unpaid, as f+1 members attest",
}


class Evidence(Record, frozen=True):
    """A certified verdict, with all that it takes to verify it from the group's id."""

    version: int
    charter: Charter
    handovers: tuple[CertifiedNote, ...]  # up to the roster that certified the verdict
    verdict: CertifiedNote


def explain(verdict: Verdict) -> str:
    return f"{verdict.accused} {_OFFENCES.get(verdict.kind, 'broke the rules')}."


def export(chain: RosterChain, verdict: CertifiedNote) -> str:
    handovers = tuple(chain.handovers[: verdict.basis.epoch])
    return armor(encode(Evidence(VERSION, chain.charter, handovers, verdict)), _LABEL)


def parse(text: str) -> Evidence:
    data = unarmor(text, _LABEL)
    evidence = decode_versioned(data, Evidence, VERSION, _LABEL)
    if encode(evidence) != data:
        raise Malformed("The evidence holds something that no signature covers.")
    return evidence


def verify(evidence: Evidence, group: bytes) -> Verdict:
    """Return the verdict if a quorum signed it, and its proof holds. Raises `Malformed` if not."""
    if evidence.charter.group != group:
        raise Malformed("The evidence is from another group.")
    chain = RosterChain(evidence.charter, evidence.handovers)
    if not len(evidence.handovers) == len(chain.handovers) == evidence.verdict.basis.epoch:
        raise Malformed("The evidence's rosters do not lead to its verdict.")
    verdict = chain.open(evidence.verdict, Verdict)
    verifier = Verifier(group, chain.latest)
    if verdict.kind == "equivocation":
        proof = decode(verdict.proof, Equivocation)
        check_equivocation(verifier, proof)
        if proof.first.signer != verdict.accused:
            raise Malformed("The proof is against another member.")
    elif verdict.kind in _LIES:
        _judge_again(verifier, chain, verdict)
    return verdict


def _judge_again(verifier: Verifier, chain: RosterChain, verdict: Verdict) -> None:
    """Check that the proof shows the verdict's lie, by the newest rules.

    Those find every lie that earlier ones do. When a lease ran out or a key was retired, only the
    quorum can say.
    """
    proof = decode(verdict.proof, Proof)
    seats = filter(None, (roster.find(verdict.accused) for roster in chain.rosters))
    least = {verdict.accused: min(member.contribution for member in seats)}
    newest = Verifier(verifier.group, replace(verifier.roster, version=NEWEST))
    retired_ms = {proof.request.signer: [-1] * IDENTITIES}
    finding = judge(Facts(newest, proof.request.peek(Request).time_ms, least, retired_ms), proof)
    if finding is None or (finding.accused, finding.kind) != (verdict.accused, verdict.kind):
        raise Malformed("The proof does not show what the verdict says.")
