"""examples/verify_evidence.py, on evidence from simulated groups, with bard out of its reach."""

import asyncio
import base64
import runpy
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import msgpack
import pytest
from msgspec.structs import replace

from bard.errors import BardError
from bard.faults.table import FAULTS
from bard.lab.sim.events import Events
from bard.rsm.certificates import Basis, CertifiedNote
from bard.rsm.records import Certificate, Equivocation, Proposal, Verdict, Vote
from bard.storage.ledger import evidence
from bard.storage.ledger.proofs import Proof
from bard.wire.armor import armor, unarmor
from bard.wire.codec import NO_HASH, digest, digest_of, encode
from bard.wire.keys import Key
from bard.wire.roster import READER, Charter, Member, Rules
from bard.wire.signed import Signer
from bard.witness.records import Answer, Reply, Request
from tests.e2e.test_evidence import alterations
from tests.net.group import seed

EXAMPLE = Path(__file__).parents[2] / "examples/verify_evidence.py"
WITHOUT_BARD = (
    "import runpy, sys; sys.modules['bard'] = sys.modules['msgspec'] = None; del sys.argv[0]; "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)


@pytest.fixture
def verify(tmp_path):
    """Run the example as a program in which `import bard` fails."""

    def run(text, group_id, code=0):
        (tmp_path / "proof").write_text(text)
        command = [sys.executable, "-I", "-c", WITHOUT_BARD, EXAMPLE, "proof", group_id.hex()]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == code and "Traceback" not in result.stderr, result.stderr
        return result.stderr if code else result.stdout

    return run


@pytest.fixture
def convict(play):
    """Return the exported proof against node3, which has this fault, and the group's id."""

    def run(fault, changes_roster=False, **options):
        async def story(world):
            if changes_roster:
                await Events(world).admit()
                await Events(world).recover(world["node2"], keeps_running=False)
            node = world["node1"].node
            for number in range(200):
                if "node3" in (log := node.replica.log).verdicts:
                    return evidence.export(log.chain, log.verdicts["node3"]), world.charter.group
                with suppress(BardError):
                    if number < 6:
                        await node.owner.put(f"object/{number}", bytes(30_000))
                await asyncio.sleep(1)
            pytest.fail("Nobody was convicted.")

        return play(story, faults={"node3": FAULTS[fault].parts}, **options)

    return run


@pytest.mark.parametrize(
    ("fault", "version", "kind", "signed"),
    [
        ("corrupt", 1, "corrupt", "the answer in the proof"),
        ("equivocate", 2, "equivocation", "two different proposals"),
        ("stonewall", 2, "no-response", "nothing here"),
    ],
)
def test_it_accepts_what_a_group_exports(convict, verify, fault, version, kind, signed):
    said = verify(*convict(fault, version=version))
    assert said.startswith("The proof holds: node3 was evicted") and f"({kind})" in said
    assert f"node3 signed {signed}" in said


def test_it_follows_roster_changes_and_refuses_any_alteration(
    convict, verify, tmp_path, monkeypatch
):
    text, group_id = convict("corrupt", changes_roster=True)
    epoch = len(evidence.parse(text).handovers)
    assert epoch >= 2
    quoted = "See this:\r\n> " + text.replace("\n", "\r\n> ")
    assert f"roster of epoch {epoch} certified" in verify(quoted, group_id)

    assert "from another group" in verify(text, digest(group_id), code=1)
    assert "64 hex digits" in verify(text, group_id[:10], code=2)
    assert "no whole block" in verify(text[:-40], group_id, code=1)
    mistyped = text[:100] + text[100:].replace("A", "B", 1)
    assert "fails its checksum" in verify(mistyped, group_id, code=1)
    data = unarmor(text, "evidence")
    framed = armor(data.replace(b"Verdict\xa5node3", b"Verdict\xa5node4"), "evidence")
    assert "not among those that were certified" in verify(framed, group_id, code=1)

    # Too many for a process each. The checksum is made anew, so that it hides nothing.
    main = runpy.run_path(str(EXAMPLE))["main"]
    monkeypatch.setattr(sys, "argv", ["verify", str(tmp_path / "proof"), group_id.hex()])
    forgeries = [msgpack.packb(one) for one in alterations(msgpack.unpackb(data))]
    assert len(forgeries) > 300
    for forged in forgeries:
        checksum = digest(b"evidence\0" + forged)[:5]
        letters = base64.b32encode(forged + checksum).decode()  # `armor` wraps lines slowly
        (tmp_path / "proof").write_text(f"BEGIN BARD EVIDENCE {letters} END BARD EVIDENCE")
        with pytest.raises(SystemExit, match=r"The proof does not hold\. (?!.*(checksum|block))"):
            main()


# A quorum that certifies whatever it is given, to reach the checks behind the certificate.

NAMES = "abcde"
CHARTER = Charter.issue(
    Key(bytes(32)), Rules(1), [Member.from_seed(name, seed(name), "", 0) for name in NAMES]
)


def sign(name, statement, identity=0):
    key = seed(name).reader() if identity == READER else seed(name).identity(identity)
    return Signer(CHARTER.group, name, identity, key).sign(statement)


def certified(kind, proof, voters="abc", identity=0):
    note = encode(Verdict("e", kind, 7, encode(proof)))
    basis = Basis(0, NO_HASH, (digest(note),))
    vote = Vote("write", 8, 0, digest_of(basis), NO_HASH)
    signatures = tuple((name, identity, sign(name, vote, identity).signature) for name in voters)
    verdict = CertifiedNote(note, basis, Certificate(8, 0, vote.basis, NO_HASH, signatures))
    return armor(encode(evidence.Evidence(1, CHARTER, (), verdict)), "evidence")


ASKED = sign("a", Request("e", b"", 5, b"", 0, NO_HASH), READER)
ANSWER = Answer(ASKED.id, digest(b"body"), 0, NO_HASH)
ANSWERED = Proof(ASKED, Reply(sign("e", ANSWER), b"body"))
UNSIGNED = replace(sign("d", ANSWER), signer="e")
PROPOSED = sign("e", Proposal(9, NO_HASH))
OTHER = Proposal(9, digest(b""))


@pytest.mark.parametrize(
    ("kind", "proof", "code", "message"),
    [
        ("lost-data", ANSWERED, 0, "e signed the answer"),
        ("lost-data", ([], 100), 0, "quorum alone"),
        ("future-stamp", Proof(sign("e", ASKED.peek(Request))), 0, "e signed a request"),
        ("future-stamp", Proof(ASKED), 1, "another member's"),
        ("corrupt", Proof(ASKED, Reply(UNSIGNED, b"body")), 1, "signature of e does not verify"),
        ("corrupt", Proof(ASKED, Reply(sign("d", ANSWER), b"body")), 1, "another member's"),
        ("corrupt", Proof(ASKED, Reply(sign("e", ANSWER), b"other")), 1, "another body"),
        ("corrupt", Proof(ASKED, Reply(sign("e", ANSWER, READER), b"body")), 1, "no such key"),
        ("corrupt", Proof(ASKED), 1, "wrong shape"),
        ("equivocation", Equivocation(PROPOSED, PROPOSED), 1, "proposals agree"),
        ("equivocation", Equivocation(PROPOSED, sign("e", OTHER, 1)), 1, "not from one key"),
        ("equivocation", Equivocation(PROPOSED, sign("d", OTHER)), 1, "not from one key"),
    ],
)
def test_a_quorum_cannot_stand_in_for_the_accused(verify, kind, proof, code, message):
    assert message in verify(certified(kind, proof), CHARTER.group, code)


@pytest.mark.parametrize(
    ("voters", "identity", "message"),
    [
        ("ab", 0, "not one quorum's"),
        ("aab", 0, "not one quorum's"),
        ("abz", 0, "holds no seat"),
        ("abc", 1, "wrong key"),
    ],
)
def test_only_a_quorum_of_seated_keys_certifies(verify, voters, identity, message):
    assert message in verify(certified("corrupt", ANSWERED, voters, identity), CHARTER.group, 1)
