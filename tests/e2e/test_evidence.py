"""An eviction from start to end: the proof, the healing, and what is left to the evicted."""

import json

import msgspec
import pytest

from bard.errors import Malformed
from bard.home.settings import SettingChoices
from bard.lab.cluster import create_group
from bard.net.address import Address
from bard.storage.ledger import evidence
from bard.wire.armor import armor, unarmor
from tests.e2e import watch


def alterations(value):
    """Copies of a decoded document, each with one field changed, at every depth."""
    if isinstance(value, list):
        for place, item in enumerate(value):
            for other in alterations(item):
                yield [*value[:place], other, *value[place + 1 :]]
        yield value[:-1] if value else [0]
        yield [*value, 0]
    elif isinstance(value, bytes):
        yield bytes([value[0] ^ 1]) + value[1:] if value else b"\0"
        try:
            inner = msgspec.msgpack.decode(value)
        except (msgspec.DecodeError, ValueError):
            return
        if isinstance(inner, list) and len(value) != 32 and len(value) != 64:
            yield from map(msgspec.msgpack.encode, alterations(inner))
    else:
        yield value + "x" if isinstance(value, str) else 0 if value is None else value + 1


def holds(text, group_id):
    try:
        return bool(evidence.verify(evidence.parse(text), group_id))
    except Malformed:
        return False


@pytest.mark.slow
def test_a_proof_verifies_offline_but_not_altered_or_in_another_group(
    bard, make_group, tree, tmp_path
):
    group = make_group(5, watch.PATIENT, ["node3=corrupt"])
    group.bard("backup", tree)
    group.wait_for(lambda: watch.ask(group, "evidence"))
    assert [(one["accused"], one["kind"]) for one in group.json("evidence")] == [
        ("node3", "corrupt")
    ]
    assert "node3" in group.bard("evidence", "export", "node2", codes=[1]).stderr
    text, group_id = group.bard("evidence", "export").stdout, group.json("status")["group"]
    group.cluster("down")

    proof = tmp_path / "proof"
    proof.write_text(text.replace("\n", "\r\n> "), encoding="utf-16")
    assert "node2/charter" in group.bard("evidence", "verify", proof, member="node2").stdout
    verify = ("--home", tmp_path / "none", "evidence", "verify", proof)
    assert "--charter" in bard(*verify, codes=[1]).stderr
    for option in (("--group", group_id), ("--charter", group.path / "charter")):
        report = json.loads(bard(*verify, *option, "--json").stdout)
        assert (report["valid"], report["accused"], report["group"]) == (True, "node3", group_id)

    unused = [(Address("127.0.0.1", 1), Address("127.0.0.1", 2))] * 5
    create_group(tmp_path / "other", SettingChoices().rules(5), SettingChoices(), unused)
    refusal = bard(*verify, "--charter", tmp_path / "other/charter", codes=[1])
    assert "another group" in refusal.stderr

    document = msgspec.msgpack.decode(unarmor(text, "evidence"))
    genuine, *forged = (
        armor(msgspec.msgpack.encode(one), "evidence") for one in (document, *alterations(document))
    )
    assert holds(genuine, bytes.fromhex(group_id))
    assert len(forged) > 100
    assert not any(holds(one, bytes.fromhex(group_id)) for one in forged)
    proof.write_text(forged[len(forged) // 2])
    report = json.loads(bard(*verify, "--group", group_id, "--json", codes=[1]).stdout)
    assert not report["valid"]
    assert "checksum" not in report["reason"]


def test_after_an_eviction_the_data_heals_and_the_evicted_member_still_restores(make_group, tree):
    group = make_group(5, watch.PATIENT)
    group.bard("backup", tree)
    group.bard("backup", tree, member="node3")
    assert "node3" in watch.holders(group)
    group.cluster("stop", "node3")
    group.cluster("start", "node3", "--fault", "corrupt")
    group.wait_for(lambda: watch.verdicts(group) == {"node3": "corrupt"})
    group.wait_for(lambda: watch.tolerates(group) == 1)

    group.wait_for(lambda: watch.verdicts(group, by="node3"))
    group.assert_restores(tree, member="node3")
    (tree / "new").write_text("new")
    assert "no seat" in group.bard("backup", tree, member="node3", codes=[1]).stderr
    (tree / "new").unlink()
    group.bard("backup", tree)

    group.kill("node3", "node4")
    group.assert_restores(tree)
