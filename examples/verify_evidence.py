"""Verifies a proof from `bard evidence export` as an outsider would, without bard.

    pip install msgpack pynacl blake3
    python verify_evidence.py node3.proof GROUP_ID

GROUP_ID is `group` in `bard status --json`. It is all that is trusted, so take it from a member
whom you know and not from the proof. The exit code is 1 if the proof does not hold.

This checks that a quorum of the group certified the verdict, and that the accused signed what the
proof holds against it. Why a signed answer is a lie, it leaves to the quorum; `bard evidence
verify` judges that again too.

Every record is a MessagePack array of its fields in order. Some start with a tag.
"""

import argparse
import base64
import io
import re
import sys
from collections import namedtuple
from pathlib import Path

import msgpack
from blake3 import blake3
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

Roster = namedtuple("Roster", "authority rules members epoch version", defaults=[1])
Member = namedtuple("Member", "name keys reader_key address contribution identity standing")
Signed = namedtuple("Signed", "signer identity body signature")

READER = -1  # in place of an identity: the member's read-only key
LIES = ("corrupt", "false-denial", "false-full", "omission", "nonsense")


class Invalid(Exception):
    """The proof does not hold."""


def require(condition, reason):
    if not condition:
        raise Invalid(reason)


def digest(data):
    return blake3(data).digest()


def fields(data, tag, count):
    """The first fields of a tagged record. Its signer may have added more, which mean nothing."""
    reader = msgpack.Unpacker(io.BytesIO(data))
    require(reader.read_array_header() > count and reader.unpack() == tag, f"A {tag} is missing.")
    return [reader.unpack() for _ in range(count)]


def check_signature(key, message, signature, signer):
    try:
        VerifyKey(key).verify(message, signature)
    except BadSignatureError:
        raise Invalid(f"The signature of {signer} does not verify.") from None


def unarmor(text):
    """The bytes between the marker lines: base32, ending in a checksum of five bytes."""
    bare = re.sub(r"[^A-Z0-9]", "", text.upper())
    block = re.search("BEGINBARDEVIDENCE(.*?)ENDBARDEVIDENCE", bare)
    require(block, "The file has no whole block of bard evidence.")
    try:
        raw = base64.b32decode(block[1] + "=" * (-len(block[1]) % 8))
    except ValueError:
        raw = b""
    data, checksum = raw[:-5], raw[-5:]
    require(digest(b"evidence\0" + data)[:5] == checksum, "The text fails its checksum.")
    return data


class Group:
    """A group's roster, followed from its charter through each certified change."""

    def __init__(self, group_id, charter):
        version, roster_bytes, signature = charter
        require(digest(roster_bytes) == group_id, "The evidence is from another group.")
        self.id = group_id
        self.adopt(msgpack.unpackb(roster_bytes), since_instance=0)
        message = b"bard 1 charter\0" + roster_bytes
        check_signature(self.roster.authority, message, signature, "the group's authority")
        require(version == self.roster.version, "The charter's version is not its roster's.")

    def adopt(self, roster, since_instance):
        self.roster, self.since_instance = Roster(*roster), since_instance
        self.members = {member[0]: Member(*member) for member in self.roster.members}

    def follow(self, handover):
        """Move on to the next roster, which the present one must have certified."""
        note, instance = self.open_note(handover)
        (roster,) = fields(note, "Handover", 1)
        require(Roster(*roster).epoch == self.roster.epoch + 1, "A roster is skipped.")
        self.adopt(roster, instance + 1)

    def open_note(self, certified):
        """Return a note that this roster certified, and the instance of the log that did so.

        The note's hash is in a basis, whose hash is in a vote, which a quorum signed.
        """
        note, basis, (instance, turn, basis_hash, value_hash, signatures) = certified
        epoch, _, note_hashes = basis
        governs = epoch == self.roster.epoch and instance >= self.since_instance
        require(governs, "A note is certified by a roster that did not govern then.")
        require(digest(note) in note_hashes, "A note is not among those that were certified.")
        require(digest(msgpack.packb(basis)) == basis_hash, "A certificate is for other notes.")
        vote = msgpack.packb(["Vote", "write", instance, turn, basis_hash, value_hash, -1])
        self.check_quorum(vote, signatures)
        return note, instance

    def check_quorum(self, vote, signatures):
        seated = {name: one for name, one in self.members.items() if one.standing == "seated"}
        n, f = len(seated), self.roster.rules[0]
        quorum = max(1, min(n - 1, (n + f + 1) // 2))
        voters = {name for name, _, _ in signatures}
        require(len(voters) == len(signatures) == quorum, "A certificate is not one quorum's.")
        for name, identity, signature in signatures:
            require(name in seated, f"A certificate counts {name!r}, who holds no seat.")
            # Where every vote is needed, a member who lost its disk votes with a later key at once.
            is_later = quorum == n - 1 and identity > seated[name].identity
            require(identity == seated[name].identity or is_later, f"{name} used the wrong key.")
            self.check(Signed(name, identity, vote, signature))

    def check(self, signed, any_key=False):
        """A signature covers the group's id, the signer's name and the statement's bytes."""
        member = self.members[signed.signer]
        keys = dict(enumerate(member.keys)) | ({READER: member.reader_key} if any_key else {})
        require(signed.identity in keys, f"{member.name} has no such key.")
        message = b"bard 1 statement\0" + self.id + member.name.encode() + b"\0" + signed.body
        check_signature(keys[signed.identity], message, signed.signature, member.name)


def check_equivocation(group, accused, proof):
    first, second = (Signed(*one) for one in proof)
    for proposal in (first, second):
        group.check(proposal)
        is_its_own = (proposal.signer, proposal.identity) == (accused, first.identity)
        require(is_its_own, "The proposals are not from one key of the accused.")
    instance, value_hash = fields(first.body, "Proposal", 2)
    other_instance, other_hash = fields(second.body, "Proposal", 2)
    require(instance == other_instance and value_hash != other_hash, "The proposals agree.")
    return f"{accused} signed two different proposals for instance {instance}."


def check_request(group, accused, proof):
    request = Signed(*proof[0])
    group.check(request, any_key=True)
    require(request.signer == accused, "The request is another member's.")
    _, _, time_ms = fields(request.body, "Request", 3)
    return f"{accused} signed a request with the time {time_ms} ms."


def check_answer(group, accused, proof):
    request, (answer, body) = proof
    request, answer = Signed(*request), Signed(*answer)
    group.check(request, any_key=True)
    group.check(answer)
    (target,) = fields(request.body, "Request", 1)
    require(target == answer.signer == accused, "The answer is another member's.")
    request_id = digest(request.signer.encode() + b"\0" + request.body)
    is_bound = fields(answer.body, "Answer", 2) == [request_id, digest(body)]
    require(is_bound, "The answer is for another request, or has another body.")
    return f"{accused} signed the answer in the proof, to a request of {request.signer}."


def check_proof(group, accused, kind, proof):
    """Check what the accused itself signed, and say what that is."""
    if kind == "equivocation":
        return check_equivocation(group, accused, proof)
    if kind == "future-stamp":
        return check_request(group, accused, proof)
    # Lost data is shown by the accused's own answer, or else by the log's count of bytes.
    if kind in LIES or (kind == "lost-data" and not isinstance(proof[1], int)):
        return check_answer(group, accused, proof)
    return f"{accused} signed nothing here: this verdict rests on the quorum alone."


def verify(text, group_id):
    """Return what the evidence shows, or raise `Invalid`."""
    data = unarmor(text)
    evidence = msgpack.unpackb(data)
    require(evidence[0] == 1, "This program reads only version 1 of the evidence format.")
    require(msgpack.packb(evidence) == data, "The evidence is not in canonical form.")
    _, charter, handovers, verdict = evidence
    group = Group(group_id, charter)
    for handover in handovers:
        group.follow(handover)
    note, _ = group.open_note(verdict)
    accused, kind, height, proof = fields(note, "Verdict", 4)
    return (
        f"The proof holds: {accused} was evicted at height {height} ({kind}).\n"
        f"A quorum of the roster of epoch {group.roster.epoch} certified that.\n"
        + check_proof(group, accused, kind, msgpack.unpackb(proof))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file", type=Path, help="from `bard evidence export`")
    parser.add_argument("group_id", help="the 64 hex digits of `group` in `bard status --json`")
    arguments = parser.parse_args()
    if not re.fullmatch(r"[0-9a-fA-F]{64}", arguments.group_id):
        parser.error("Write all 64 hex digits of the group's id.")
    try:
        text = arguments.file.read_text("ascii", errors="ignore")
        print(verify(text, bytes.fromhex(arguments.group_id)))
    except OSError as error:
        sys.exit(f"Cannot read {arguments.file}: {error.strerror}.")
    except Invalid as error:
        sys.exit(f"The proof does not hold. {error}")
    except (LookupError, TypeError, ValueError, msgpack.UnpackException):
        sys.exit("The proof does not hold. A record in it has the wrong shape.")


if __name__ == "__main__":
    main()
