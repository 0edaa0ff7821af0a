import json
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from bard.cli.main import bard as command_line
from bard.client.kit.store import KitStore
from bard.client.repository import open_kit
from bard.errors import BardError, ObjectMissing
from bard.home.folder import Home
from bard.lab.ports import reserve_ports
from bard.lab.processes import NodeProcess
from tests.e2e.conftest import BRISK
from tests.e2e.members import assert_kit_restores, convicted, is_whole, status, write_files


def kit_of(group, name="node1"):
    return group.path / "kits" / f"{name}.kit"


def lose_disk(group, name="node1"):
    group.kill(name)
    shutil.rmtree(group.home(name).path)


def test_the_kit_alone_restores_every_snapshot_and_fetches_no_more_than_it_needs(
    make_group, tmp_path, monkeypatch
):
    group, small = make_group(), write_files(tmp_path / "small")
    large = write_files(tmp_path / "large")
    for number in range(6):
        (large / f"film{number}").write_bytes(random.Random(number).randbytes(5 << 20))
    for source in (small, large):
        group.bard("backup", source)
    lose_disk(group)
    group.kill("node3")  # which also stalls the log

    kit = kit_of(group)
    for source, snapshot in zip((small, large), group.json("snapshots", "--kit", kit), strict=True):
        assert_kit_restores(kit, source, tmp_path / f"{source.name}.out", snapshot=snapshot["id"])
    assert "note" in group.bard("ls", "latest", "--kit", kit).stdout
    assert group.bard("dump", "latest", large / "note", "--kit", kit).stdout == "This is large."
    assert group.json("kit", "check", kit)["identities_left"] == 7

    with open_kit(kit) as repository, ThreadPoolExecutor(4) as pool:
        store = repository.store
        packs = store.list("data/")
        assert len(packs) > 4
        assert [len(one) for one in pool.map(store.get, dict(packs))] == [one.size for one in packs]
        with pytest.raises(ObjectMissing):
            store.get("data/none")
        with pytest.raises(BardError, match="can only read"):
            store.delete(packs[0].name)
        with pytest.raises(BardError, match="can only read"):
            store.put("new", b"data")
    with pytest.raises(BardError, match="closed"):
        store.list("")

    fetched, get, get_range = [], KitStore.get, KitStore.get_range
    monkeypatch.setattr(
        KitStore, "get_range", lambda self, *part: fetched.append(part) or get_range(self, *part)
    )
    monkeypatch.setattr(KitStore, "get", lambda self, name: fetched.append(name) or get(self, name))
    arguments = ["restore", "latest", "--kit", kit, "--target", tmp_path / "one"]
    CliRunner().invoke(
        command_line, map(str, [*arguments, "--include", large / "note"]), catch_exceptions=False
    )
    assert (tmp_path / "one" / large.relative_to("/") / "note").read_text() == "This is large."
    assert not [one for one in fetched if isinstance(one, str) and one.startswith("data/")]
    assert len({one[0] for one in fetched if one[0].startswith("data/")}) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "liar", "evicted_first"),
    [(5, None, False), (5, "node4", False), (5, "node4", True), (3, None, False)],
)
def test_a_recovered_member_backs_up_again_and_everybody_is_whole(
    make_group, tmp_path, size, liar, evicted_first
):
    # An eviction while node1 is away narrows node2's code, which widens after `repair_after`.
    widening = ["repair_after=15s"] if liar else []
    group = make_group(size, (*BRISK, "audit_period=3s", *widening))
    mine, theirs = write_files(tmp_path / "mine", 6 << 20), write_files(tmp_path / "theirs")
    group.bard("backup", mine)
    group.bard("backup", theirs, member="node2")
    lose_disk(group)
    if liar:
        group.cluster("stop", liar)
        group.cluster("start", liar, "--fault", "omit")
    if evicted_first:
        group.wait_for(lambda: convicted([group.home("node2")]))

    assert "6 identities are left" in group.bard("recover", "--kit", kit_of(group)).stdout
    group.cluster("start", "node1")
    group.wait_for(lambda: status(group.home("node1"))["epoch"] > 0)
    group.wait_for(lambda: "no seat" not in str(status(group.home("node1"))["attention"]))
    (mine / "note").write_text("Written on the new disk.")
    assert group.json("backup", mine)["stored_bytes"] < 100_000
    assert len(group.json("snapshots")) == 2

    honest = [group.home(name) for name in group.names if name != liar]
    if liar:
        group.wait_for(lambda: all(convicted([home]) for home in honest))
        assert status(honest[0])["evidence"][0]["kind"] == "omission"
    group.wait_for(lambda: is_whole(honest) and status(honest[0])["lent"]["used"] > 0)
    assert convicted(honest) == ({liar} if liar else set())
    group.kill(*filter(None, ["node3", liar]))
    group.assert_restores(mine)
    group.assert_restores(theirs, member="node2")


@pytest.mark.slow
def test_recover_beside_the_running_old_machine_shuts_it_out(make_group, tmp_path, bard):
    group, source = make_group(), write_files(tmp_path / "source")
    group.bard("backup", source)
    assert "overwrites none" in group.bard("recover", "--kit", kit_of(group), codes=(1,)).stderr

    new = NodeProcess(Home(tmp_path / "new"))
    with reserve_ports(2) as (listen, api):
        at_new = ("--home", new.home.path)
        told = bard(*at_new, "recover", "--kit", kit_of(group), "--listen", listen, "--api", api)
        assert f"group set address={listen}" in told.stderr
        try:
            new.keep_running()
            group.wait_for(new.status)
            bard(*at_new, "group", "set", f"address={listen}")
            group.wait_for(lambda: "retired" in str(status(group.home("node1"))["attention"]))
            for refused in (
                ("backup", source),
                ("forget", "latest"),
                ("group", "set", "contribution=1GiB"),
            ):
                assert "identity is retired" in group.bard(*refused, codes=(1,)).stderr
            bard(*at_new, "backup", source)
            assert len(json.loads(bard(*at_new, "snapshots", "--json").stdout)) == 2
            assert convicted([new.home, group.home("node2")]) == set()
        finally:
            NodeProcess.stop_all([new])


@pytest.mark.slow
def test_a_kit_outlives_all_of_its_addresses(make_group, tmp_path):
    group, source = make_group(3), write_files(tmp_path / "source")
    group.bard("backup", source)
    kit = kit_of(group)

    def move(name, address):
        group.cluster("stop", name)
        settings = group.home(name).settings_file
        lines = [one for one in settings.read_text().splitlines() if not one.startswith("listen")]
        settings.write_text("\n".join([*lines, f'listen = "{address}"']))
        group.cluster("start", name)

    with reserve_ports(3) as (second, third, unannounced):
        for name, address in (("node2", second), ("node3", third)):
            move(name, address)
            group.bard("group", "set", f"address={address}", member=name)
        lose_disk(group)
        assert "--peer" in group.bard("snapshots", "--kit", kit, codes=(1,)).stderr
        assert "refresh" in group.bard("kit", "check", kit, "--peer", third, codes=(3,)).stdout
        assert_kit_restores(kit, source, tmp_path / "found", "--peer", second)

        group.bard("kit", "refresh", kit, "--peer", second)
        assert group.json("kit", "check", kit)["current"]
        assert kit.stat().st_mode & 0o777 == 0o600

        group.kill("node3")
        move("node2", unannounced)  # with the log stalled, so that the roster cannot follow
        assert_kit_restores(kit, source, tmp_path / "stalled", "--peer", unannounced)
