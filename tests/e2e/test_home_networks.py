"""Five homes. Only node1 and node2 accept connections; each other one is shut in its own way."""

import pytest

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
        pytest.skip(str(reason))
    for name in homes.names:
        assert "Traceback" not in (log := homes.home(name).log_file.read_text()), log


def test_a_hidden_member_backs_up_to_all_the_others_and_restores(homes, tree):
    routes = homes.json("status", member="node3")["routes"]
    assert {routes["node4"], routes["node5"]} <= {"via node1", "via node2"}
    homes.bard("backup", tree, member="node3")
    assert all(homes.shard_bytes(name) > 1 << 20 for name in homes.names if name != "node3")
    homes.assert_restores(tree, member="node3")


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
