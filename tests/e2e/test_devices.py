"""A member's other machines, on real processes."""

import asyncio
import json
import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from bard.client.device.client import DeviceClient
from bard.client.device.link import NodeLink
from bard.errors import BardError
from bard.home.device import Credentials, read_device
from bard.home.folder import read_charter
from bard.home.settings import Settings
from bard.net.certificates import roster_keys
from bard.node.devices.calls import DeviceJoin, Welcome
from bard.wire.codec import decode
from bard.wire.keys import Key
from bard.wire.one_line import parse_code


def add_device(group, name, member="node1"):
    """Its home is beside the members', so `member=name` runs a command there."""
    [code] = group.bard("device", "add", name, member=member).stdout.splitlines()
    group.bard("device", "join", code, member=name)
    return code


def refusal(group, *arguments, member):
    return group.bard(*arguments, member=member, codes=(1,)).stderr


def noise(folder, seed, size=5 << 20):
    folder.mkdir(exist_ok=True)
    (folder / str(seed)).write_bytes(random.Random(f"{folder}{seed}").randbytes(size))
    return folder


def test_a_laptop_backs_up_and_reads_until_it_is_removed(group, tree, tmp_path):
    add_device(group, "laptop")
    saved = group.json("backup", tree, member="laptop")["id"]
    group.assert_restores(tree, saved, member="laptop")
    group.assert_restores(tree, saved)
    for reading in (
        ("ls", saved),
        ("find", "decoder.py"),
        ("diff", saved, saved),
        ("restore", saved, "--wait", "--target", tmp_path / "waited"),
    ):
        group.bard(*reading, member="laptop")
    dumped = group.bard("dump", saved, tree / "json" / "tool.py", member="laptop").stdout
    assert dumped == (tree / "json" / "tool.py").read_text()
    assert [one["id"] for one in group.json("snapshots", "--tag", "device:laptop")] == [saved]
    status = group.json("status", member="laptop")
    assert (status["device"], status["member"]) == ("laptop", "node1")
    assert {"name": "laptop", "state": "joined"}.items() <= group.json("device", "list")[0].items()

    for command in (("forget", saved), ("prune",), ("dashboard",), ("device", "add", "more")):
        assert "can only add backups" in refusal(group, *command, member="laptop")
    own_key = Key(read_device(group.home("laptop")).credentials.key_seed).public
    assert own_key not in roster_keys(read_charter(group.home("node1").charter_file).open())
    assert not group.home("laptop").identity_file.exists()

    with closing(DeviceClient(group.home("laptop"))) as connected:
        [(name, _)] = connected.list("snapshot/")
        group.bard("device", "remove", "laptop")
        with pytest.raises(BardError, match="was removed"):
            connected.get(name)
    assert "was removed" in refusal(group, "snapshots", member="laptop")
    assert "was removed" in refusal(group, "backup", tree, member="laptop")
    assert [one["id"] for one in group.json("snapshots")] == [saved]


def test_a_bad_code_is_refused_with_its_cause_and_leaves_no_home(group):
    def code_for(name, *options):
        return group.bard("device", "add", name, *options, member="node2").stdout.strip()

    expired, removed = code_for("late", "--expires", "1ms"), code_for("gone")
    group.bard("device", "remove", "gone", member="node2")
    used = add_device(group, "first", member="node2")
    mistyped = used[:40] + ("a" if used[40].lower() != "a" else "b") + used[41:]
    for code, cause in (
        (used, "has been used"),
        (expired, "has expired"),
        (removed, "was removed"),
        (mistyped, "mistyped"),
    ):
        assert cause in refusal(group, "device", "join", code, member="new/home")
        assert not (group.path / "new").exists()
    assert "holds a home already" in refusal(group, "device", "join", used, member="node3")
    assert "already" in refusal(group, "device", "add", "first", member="node2")


def test_a_used_code_brings_no_secret_to_one_who_has_seen_the_devices_public_key(group):
    code = add_device(group, "seen", member="node5")
    invited = decode(parse_code("device", code), Credentials)
    own = Key(read_device(group.home("seen")).credentials.key_seed)
    genuine = DeviceJoin.issue(Key(invited.key_seed).public, own)

    async def ask(call):
        with closing(NodeLink(invited, invited.addresses, Settings())) as link:
            return await link.call(call, b"", 30)

    with pytest.raises(BardError, match="has not shown"):
        asyncio.run(ask(DeviceJoin(own.public, bytes(64))))
    assert decode(asyncio.run(ask(genuine)), Welcome)  # as when the first answer was lost


def test_two_devices_and_a_prune_at_once_lose_nothing(group, tmp_path):
    for name in ("left", "right"):
        add_device(group, name, member="node3")
    shared = noise(tmp_path / "shared", 0)
    group.bard("backup", shared, member="left")
    before = group.json("status", member="node3")["backups"]["bytes"]
    group.bard("backup", shared, member="right")
    assert group.json("status", member="node3")["backups"]["bytes"] - before < 100_000

    def back_up(name):
        """The prune may remove what this builds on. Then it must say so, and work next time."""
        own = noise(tmp_path / name, 1)
        done = group.bard("backup", "--json", shared, own, member=name, codes=(0, 1))
        if done.returncode:
            assert "prune" in done.stderr
            done = group.bard("backup", "--json", shared, own, member=name)
        return json.loads(done.stdout)["id"], own

    old = [one["id"] for one in group.json("snapshots", member="node3")]
    group.bard("forget", *old, member="node3")
    with ThreadPoolExecutor() as pool:
        backups = [pool.submit(back_up, name) for name in ("left", "right")]
        while True:
            group.bard("prune", "--max-unused", "0%", member="node3")
            if all(one.done() for one in backups):
                break
    group.bard("check", "--read-data", member="node3")
    for saved, own in (one.result() for one in backups):
        group.assert_restores(own, saved, member="left")
        group.assert_restores(shared, saved, member="node3")


def test_a_devices_schedule_backs_up_and_takes_no_retention(group, tmp_path):
    add_device(group, "desk", member="node4")
    adding = ("schedule", "add", "work", noise(tmp_path / "work", 0, 1000), "--every", "1h")
    assert "cannot delete" in refusal(group, *adding, "--keep-last", "2", member="desk")
    group.bard(*adding, member="desk")
    assert [one["outcome"] for one in group.json("schedule", "run", member="desk")] == ["ok"]
    [schedule] = group.json("status", member="desk")["schedules"]
    assert [job["kind"] for job in schedule["jobs"]] == ["backup"]


def test_a_device_is_relayed_and_ends_with_a_recovery(make_group, tmp_path):
    group, source = make_group(3), noise(tmp_path / "source", 0)
    group.cluster("stop", "node1")
    settings = group.home("node1").settings_file
    kept = [line for line in settings.read_text().splitlines() if not line.startswith("listen")]
    settings.write_text("\n".join([*kept, 'listen = ""', ""]))
    group.cluster("start", "node1")
    group.wait_for(lambda: set(group.json("status")["routes"].values()) == {"direct"})
    for name in ("laptop", "stolen", "lost"):
        add_device(group, name)
    group.bard("backup", source, member="laptop")
    group.assert_restores(source, member="laptop")

    group.cluster("stop", "node3")  # of three, so the log stalls
    group.bard("device", "remove", "stolen")
    assert "was removed" in refusal(group, "snapshots", member="stolen")
    group.cluster("start", "node3")

    group.cluster("stop", "node1")
    assert "cannot be reached" in refusal(group, "snapshots", member="laptop")
    group.bard("device", "remove", "lost")
    listed = group.home("node1").devices_file.read_text()
    assert [one["name"] for one in json.loads(listed)["devices"]] == ["laptop"]

    os.rename(group.path / "node1", tmp_path / "old")
    group.bard("recover", "--kit", group.path / "kits" / "node1.kit")
    group.cluster("start", "node1")
    group.wait_for(lambda: "ends every device" in refusal(group, "snapshots", member="laptop"))
    assert group.json("device", "list") == []
