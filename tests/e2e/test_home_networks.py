"""Five homes. Only node1 and node2 accept connections; each other one is shut in its own way."""

import shutil

import pytest

from tests import needs
from tests.e2e.homes import Homes
from tests.e2e.internet import Internet, NoNamespaces

SETTINGS = ("turn_timeout=2s", "heartbeat=500ms", "audit_period=5s")


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    path = tmp_path_factory.mktemp("homes") / "group"
    try:
        with Internet() as internet:
            for number in range(1, 6):
                internet.add_host(f"node{number}")
            internet.refuse_incoming("node3", "drop")
            internet.refuse_incoming("node4", "reject with tcp reset")
            with Homes(internet, path, SETTINGS) as homes:
                homes.configure("node5", listen="")
                homes.start(*homes.names)
                homes.wait_until_whole()
                yield homes
    except NoNamespaces as reason:
        pytest.skip(needs.unable(str(reason)))
    for name in homes.names:
        assert "Traceback" not in (log := homes.home(name).log_file.read_text()), log


def test_a_hidden_member_backs_up_to_all_the_others_and_restores(homes, tree):
    routes = homes.json("status", member="node3")["routes"]
    assert {routes["node4"], routes["node5"]} <= {"via node1", "via node2"}
    homes.bard("backup", tree, member="node3")
    assert all(homes.shard_bytes(name) > 1 << 20 for name in homes.names if name != "node3")
    homes.assert_restores(tree, member="node3")


@pytest.mark.slow
def test_a_partition_and_loss_heal_with_one_log_and_nobody_convicted(homes, tree):
    internet = homes.internet
    internet.lose(5)
    homes.bard("backup", tree, member="node1")
    internet.partition(["node1", "node3"], ["node2", "node4", "node5"])
    reports = homes.wait_for_status(lambda report: report["log"]["stalled"], "node1", "node2")
    stalled_at = max(report["height"] for report in reports.values())

    internet.heal()
    internet.lose(5)
    homes.wait_for_status(lambda report: report["height"] > stalled_at + 10)
    internet.heal()
    reports = homes.wait_until_whole()
    assert [report["evidence"] for report in reports.values()] == [[]] * 5
    logs = [
        {entry["height"]: entry["hash"] for entry in homes.json("log", member=name)}
        for name in homes.names
    ]
    shared = set.intersection(*map(set, logs))
    assert max(shared) >= stalled_at + 10
    assert all(len({log[height] for log in logs}) == 1 for height in shared)
    homes.assert_restores(tree, member="node1")


def test_the_doctor_says_who_can_dial_whom(homes):
    report = homes.json("doctor", member="node3")
    assert {one["name"] for one in report["members"] if one["i_can_dial"]} == {"node1", "node2"}
    assert all(one["answers"] and not one["can_dial_me"] for one in report["members"])
    [problem] = [one for one in report["findings"] if not one["ok"] and one["topic"] == "network"]
    assert "No member can dial this node" in problem["text"]


@pytest.mark.slow
def test_a_hidden_member_that_lost_its_disk_recovers(homes, tree):
    homes.bard("backup", tree, member="node4")
    homes.stop("node4")
    shutil.rmtree(homes.home("node4").path)
    kit = homes.path / "kits/node4.kit"
    homes.assert_restores(tree, "--kit", kit, member="node4")
    homes.bard("recover", "--kit", kit, member="node4")
    homes.start("node4")
    homes.wait_for_status(
        lambda report: report["identities_left"] == 6 and report["epoch"], "node4"
    )
    homes.assert_restores(tree, member="node4")

    def has_refreshed_it(report):
        return report["backups"]["tolerates"] == 1 and homes.shard_bytes("node4") > 1 << 20

    homes.bard("backup", tree, member="node3")
    reports = homes.wait_for_status(has_refreshed_it, "node3", "node4")
    assert [report["evidence"] for report in reports.values()] == [[], []]


@pytest.mark.slow
def test_an_audit_through_a_relay_catches_a_hidden_member_that_dropped_its_shards(homes, tree):
    homes.bard("backup", tree, member="node3")
    for path in (homes.home("node5").shards_dir / "node3").iterdir():
        path.unlink()
    for report in homes.wait_for_status(lambda report: report["evidence"], "node1").values():
        assert [(one["accused"], one["kind"]) for one in report["evidence"]] == [
            ("node5", "lost-data")
        ]
    homes.assert_restores(tree, member="node3")
