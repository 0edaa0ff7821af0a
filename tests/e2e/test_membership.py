import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from bard.lab.ports import reserve_ports
from bard.lab.processes import NodeProcess
from tests.e2e.conftest import BRISK
from tests.e2e.members import assert_kit_restores, convicted, is_whole, status, write_files


@contextmanager
def backing_up(group, folder):
    """Yields the sources that node1 has saved. It adds one after another until the block ends."""
    saved, stop = [], threading.Event()

    def work():
        while not stop.wait(0.5):
            source = write_files(folder / str(len(saved)), 50_000)
            group.bard("backup", folder)
            saved.append(source)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            yield saved
        finally:
            stop.set()
        running.result()


def admit(group, node, listen, api, folder):
    card, invitation = folder / f"{node.name}.card", folder / f"{node.name}.invitation"
    made = group.bard("init", node.name, "--address", listen, "--api", api, member=node.name)
    card.write_text(made.stdout)
    invitation.write_text(group.bard("group", "admit", card).stdout)
    group.bard("join", invitation, "--kit", folder / f"{node.name}.kit", member=node.name)
    node.keep_running()
    group.wait_for(lambda: (report := node.status()) and report["log"]["in_step"])


@pytest.mark.slow
def test_a_group_grows_from_five_to_eight_and_shrinks_to_six_during_backups(make_group, tmp_path):
    group, early = make_group(), write_files(tmp_path / "early")
    group.bard("backup", early, member="node2")
    newcomers = [NodeProcess(group.home(name)) for name in ("attic", "barn", "cellar")]
    stayers = [group.home(name) for name in ("node1", "node2", "node3", "attic", "barn", "cellar")]
    try:
        with reserve_ports(6) as ports, backing_up(group, tmp_path / "busy") as saved:
            for node in newcomers:
                admit(group, node, ports.pop(), ports.pop(), tmp_path)
            assert len(status(group.home("cellar"))["members"]) == 8
            group.bard("backup", early, member="cellar")
            group.bard("group", "set", "f=2")
            refusal = group.bard("group", "leave", member="node5", codes=(1,))
            assert "lower f" in refusal.stderr
            group.bard("group", "set", "f=1")

            assert status(group.home("node5"))["lent"]["owed"] > 0
            group.bard("group", "leave", member="node5")
            assert status(group.home("node5"))["lent"]["owed"] == 0
            group.cluster("stop", "node5")
            group.bard("group", "remove", "node4")
            group.cluster("stop", "node4")
        group.wait_for(lambda: all(len(status(home)["members"]) == 6 for home in stayers))
        group.wait_for(lambda: is_whole(stayers))
        assert convicted(stayers) == set()

        group.kill("node3")
        assert len(group.json("snapshots")) == len(saved) > 1
        group.assert_restores(tmp_path / "busy")
        assert_kit_restores(tmp_path / "cellar.kit", early, tmp_path / "cellar.out")
        assert_kit_restores(group.path / "kits/node2.kit", early, tmp_path / "node2.out")
    finally:
        NodeProcess.stop_all(newcomers)
    for node in newcomers:
        assert "Traceback" not in node.home.log_file.read_text()


@pytest.mark.slow
def test_an_evicted_member_and_a_removed_one_are_readmitted(make_group, tmp_path):
    group = make_group(6, (*BRISK, "audit_period=2s"), faults=["node3=omit"])
    source, homes = write_files(tmp_path / "source"), [group.home(name) for name in group.names]
    group.bard("backup", source)

    def readmit_and_back_up():
        assert "no seat" in group.bard("backup", source, member="node3", codes=(1,)).stderr
        order = tmp_path / "order"
        order.write_text(group.bard("group", "readmit", "node3", "--offline").stdout)
        group.bard("group", "submit", order, member="node2")
        epoch = status(homes[1])["epoch"]
        group.wait_for(lambda: all(status(home)["epoch"] == epoch for home in homes))
        group.bard("backup", source, member="node3")
        assert "carried out" in group.bard("group", "submit", order, codes=(1,)).stderr

    group.wait_for(lambda: convicted([homes[2]]) == {"node3"})
    group.cluster("stop", "node3")
    group.cluster("start", "node3")
    readmit_and_back_up()

    group.bard("group", "remove", "node3")
    group.wait_for(lambda: len(status(homes[2])["members"]) == 5)
    readmit_and_back_up()
    group.assert_restores(source, member="node3")
    assert {one["standing"] for one in group.json("group", "show")["members"]} == {"seated"}
