import shutil

import pytest

from bard.lab.ports import reserve_ports
from bard.lab.processes import NodeProcess
from tests.e2e.members import assert_kit_restores, convicted, status, write_files
from tests.e2e.test_membership import admit


@pytest.mark.slow
def test_a_stuck_group_is_rescued_grows_and_changes_its_authority(make_group, tmp_path):
    group = make_group(faults=["node5=equivocate"])
    group.wait_for(lambda: convicted([group.home("node1")]) == {"node5"})
    group.kill("node5")
    early, late = write_files(tmp_path / "early"), write_files(tmp_path / "late")
    group.bard("backup", early, member="node4")
    rescue = ("group", "rescue", "--without", "node4")
    assert "still runs" in group.bard(*rescue, "--yes", codes=[1]).stderr

    group.kill("node4")
    assert "add --yes" in group.bard(*rescue, codes=[1]).stderr
    assert "node1, node2 and node3, and f = 0" in group.bard(*rescue, "--yes").stderr

    second, third = tmp_path / "second.key", tmp_path / "third.key"
    attic, recovered = NodeProcess(group.home("attic")), NodeProcess(group.home("node4"))
    try:
        with reserve_ports(2) as ports:
            admit(group, attic, ports.pop(), ports.pop(), tmp_path)
        group.bard("backup", late, member="attic")

        group.bard("group", "authority", "replace", second)
        assert "not signed by" in group.bard("group", "readmit", "node4", codes=[1]).stderr
        key = group.bard("group", "authority", "new", third).stdout.strip()
        files = [tmp_path / f"{name}.endorsement" for name in ("node1", "node2", "attic")]
        for file in files:
            file.write_text(
                group.bard("group", "authority", "endorse", key, member=file.stem).stdout
            )
        appoint = ("group", "authority", "appoint")
        assert "takes 3 of the 4" in group.bard(*appoint, *files[:2], codes=[1]).stderr
        group.bard(*appoint, *files)

        kit = group.path / "kits" / "node4.kit"
        assert_kit_restores(kit, early, tmp_path / "early-out")
        assert_kit_restores(tmp_path / "attic.kit", late, tmp_path / "late-out")
        proof = tmp_path / "proof"
        proof.write_text(group.bard("evidence", "export", member="attic").stdout)
        group.bard("evidence", "verify", proof)

        shutil.rmtree(group.home("node4").path)
        with reserve_ports(1) as ports:
            group.bard("recover", "--kit", kit, "--api", ports.pop(), member="node4")
            recovered.keep_running()
        group.bard("group", "readmit", "node4", "--authority", third)
        group.wait_for(lambda: (report := recovered.status()) and report["log"]["in_step"])
        group.assert_restores(early, member="node4")
        assert status(group.home("node1"))["members"][3]["state"] != "evicted"
    finally:
        NodeProcess.stop_all([attic, recovered])
