"""An intruder with the whole home does its worst, and the kit alone brings the backups back."""

import json
import os
from contextlib import closing, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from bard.cli.main import bard
from bard.client.repository import connect
from bard.errors import BardError, Malformed
from bard.home.folder import Home
from bard.lab.compare import differences
from bard.lab.processes import NodeProcess
from bard.storage.owner import history_sieve
from bard.storage.owner.coding import DescriptorCipher
from tests.e2e.conftest import BRISK, moment, run_bard

pytestmark = pytest.mark.slow


def elsewhere(group, *arguments, codes=(0,)):
    """Run a command with node1's kit, as on a machine that has no home."""
    kit, nowhere = group.path / "kits/node1.kit", group.path.parent / "nowhere"
    return run_bard("--home", nowhere, *arguments, "--kit", kit, codes=codes)


def ids(result):
    return [one["id"] for one in json.loads(result.stdout)]


def assert_restores(group, tree, target, *options):
    elsewhere(group, "restore", "latest", "--target", target, *options)
    assert list(differences(tree, Path(target, tree.relative_to("/")))) == []


def test_the_kit_outlives_an_intruder(make_group, tree, tmp_path):
    group = make_group(6, (*BRISK, "undo_window=1h", "lease=8s", "contribution=32MiB"))
    group.bard("backup", tree)
    listed, before = ids(group.bard("snapshots", "--json")), moment()

    group.bard("group", "set", "undo_window=0")
    with closing(connect(group.home("node1"))) as client:
        names = [name for name, _ in client.list("")]
        for name in names:
            client.put(name, os.urandom(1000))
        for name in names[::2]:
            client.delete(name)
        with suppress(BardError):
            for number in range(100):
                client.put(f"junk/{number}", os.urandom(4 << 20), headroom=True)
    assert "bard trash empty" in group.bard("backup", tree, codes=(1,)).stderr
    group.bard("group", "leave", "--now", "--yes")
    group.kill("node1")
    lapsed_ms = group.json("status", member="node2")["log"]["service_ms"] + 10_000
    group.wait_for(lambda: group.json("status", member="node2")["log"]["service_ms"] > lapsed_ms)
    elsewhere(group, "restore", "latest", "--target", tmp_path / "junk", codes=(1,))

    assert ids(elsewhere(group, "snapshots", "--json", "--as-of", before)) == listed
    assert_restores(group, tree, tmp_path / "past", "--as-of", before)
    undone = json.loads(elsewhere(group, "undo", "--as-of", before, "--json").stdout)
    assert (undone["snapshots"], undone["discarded_objects"]) == (listed, 0)
    assert (undone["purged_shards"], undone["overfull"]) == (0, [])
    assert ids(elsewhere(group, "snapshots", "--json")) == listed
    assert_restores(group, tree, tmp_path / "undone")

    # The rest of the guide: shut the old key out, get the seat back, and clear the junk away.
    home, kit = Home(tmp_path / "new"), group.path / "kits/node1.kit"
    run_bard("--home", home.path, "recover", "--kit", kit)
    node = NodeProcess(home)
    node.keep_running()
    try:

        def entry():
            return group.json("group", "show", member="node2")["members"][0]

        group.wait_for(lambda: entry()["identities_left"] == 6)
        assert entry()["undo_window_ms"] == 3_600_000
        group.bard("group", "readmit", "node1", member="node2")
        elsewhere(group, "undo", "--as-of", before, "--discard-newer")
        elsewhere(group, "trash", "empty")
        group.wait_for(
            lambda: run_bard("--home", home.path, "backup", tree, codes=(0, 1)).returncode == 0
        )
        run_bard("--home", home.path, "check", "--read-data")
        assert ids(run_bard("--home", home.path, "snapshots", "--json"))[:-1] == listed
        assert group.shard_bytes() < 12 << 20
    finally:
        NodeProcess.stop_all([node])
    assert group.json("status", member="node2")["evidence"] == []


def test_a_slip_is_undone_and_a_prune_frees_its_space_after_the_window(make_group, tree):
    group = make_group()
    advice = [one for one in group.json("doctor")["findings"] if one["is_advice"]]
    assert [one["topic"] for one in advice] == ["undo", "kit"]
    group.bard("group", "set", "undo_window=10m")
    group.bard("backup", tree)
    listed, before, size = ids(group.bard("snapshots", "--json")), moment(), group.shard_bytes()

    assert "held back" in group.bard("forget", "latest", "--prune").stdout
    assert ids(group.bard("snapshots", "--json")) == []
    trash = group.json("trash")
    assert [one["id"] for one in trash["snapshots"]] == listed
    assert trash["held_back"] == group.json("status")["quota"]["held_back"] > 6 << 20
    assert (
        json.loads(elsewhere(group, "trash", "list", "--json").stdout)["objects"]
        == trash["objects"]
    )
    assert "Add --kit" in group.bard("snapshots", "--as-of", before, codes=(2,)).stderr
    assert "is not a time" in elsewhere(group, "undo", "--as-of", "soon", codes=(2,)).stderr
    assert "with 1 snapshot" in elsewhere(group, "undo", "--as-of", before).stdout
    group.assert_restores(tree)

    group.bard("forget", "latest", "--prune")
    assert group.shard_bytes() >= size
    elsewhere(group, "trash", "empty")
    assert group.shard_bytes() == group.json("status")["quota"]["used"] == 0

    group.bard("group", "set", "undo_window=4s", member="node2")
    group.bard("backup", tree, member="node2")
    group.bard("forget", "latest", "--prune", member="node2")
    group.wait_for(lambda: group.shard_bytes() == 0)
    assert group.json("status", member="node2")["quota"]["used"] == 0


def test_undo_says_when_junk_is_left_for_another_run(make_group, tree, monkeypatch):
    group = make_group(5, (*BRISK, "undo_window=1h"))
    group.bard("backup", tree)
    before, size = moment(), group.shard_bytes()
    with closing(connect(group.home("node1"))) as client:
        for number in range(6):
            client.put(f"junk/{number}", b"x")
    group.kill("node1")
    opens = DescriptorCipher.open

    def open_all_but_junk(cipher, info):
        if (descriptor := opens(cipher, info)).name.startswith("junk/"):
            raise Malformed("It does not open.")
        return descriptor

    monkeypatch.setattr(DescriptorCipher, "open", open_all_but_junk)
    monkeypatch.setattr(history_sieve, "_MOST_CRUMBS", 4)
    home, kit = group.home("node1").path, group.path / "kits/node1.kit"
    undo = ["--home", str(home), "undo", "--kit", str(kit), "--as-of", before]
    first, second = (CliRunner().invoke(bard, undo) for _ in range(2))
    assert first.exit_code == 3 and "than one run removes" in first.stderr
    assert second.exit_code == 0 and "shards of junk" in second.stdout
    group.wait_for(lambda: group.shard_bytes() == size)
