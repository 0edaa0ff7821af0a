"""Freezes a small group in today's formats: python -m tests.e2e.stored.make NAME.

Add one when a format changes, and never replace one. Its keys protect nothing.
"""

import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from random import Random

from bard.home.settings import SettingChoices
from bard.lab.cluster import create_group
from bard.net.address import Address
from tests.e2e import watch
from tests.e2e.conftest import Group, run_bard

PASSPHRASE = "a frozen group"
SETTINGS = ("turn_timeout=2s", "heartbeat=500ms", "checkpoint_interval=16")


def write_sources(folder):
    """The same bytes, modes and times at each call."""
    (folder / "notes").mkdir(parents=True)
    (folder / "noise").write_bytes(Random(1).randbytes(100_000))
    (folder / os.fsdecode(b"notes/caf\xe9")).write_text("words that repeat " * 1000)
    (folder / "link").symlink_to("noise")
    for path in (folder, *folder.rglob("*")):
        if not path.is_symlink():
            path.chmod(0o750)
        os.utime(path, ns=(0, 1_234_567_890_123_456_789), follow_symlinks=False)
    return folder


def live(group, folder):
    """Leaves releases, a checkpoint, roster changes and a conviction behind."""
    write_sources(folder / "files")
    (folder / "forgotten").write_bytes(os.urandom(1000))
    for source in ("forgotten", "files"):
        run_bard("--home", group.path / "node1", "backup", source, cwd=folder)
    group.bard("forget", group.json("snapshots")[0]["id"], "--prune")
    group.bard("group", "set", "contribution=20GiB")
    group.wait_for(lambda: watch.verdicts(group))
    group.bard("evidence", "export", "--output", group.path / "node6.proof")
    group.bard("repair", codes=(0, 3))
    group.wait_for(lambda: watch.status(group)["height"] > 40)
    (folder / "words").write_text(PASSPHRASE)
    locked = shutil.copy(group.path / "kits/node1.kit", group.path / "kits/locked.kit")
    run_bard("kit", "passphrase", locked, "--new-passphrase-file", folder / "words")


def make(folder, target):
    group, choices = Group(folder / "group", 6), SettingChoices(SETTINGS)
    # The roster is signed, so its addresses are for good. These are loopback, and out of the way.
    hosts = [f"127.74.1.{number}" for number in range(1, 7)]
    create_group(
        group.path,
        choices.rules(6),
        choices,
        [(Address(h, 27401), Address(h, 27501)) for h in hosts],
    )
    group.cluster("up", "--fault=node6=equivocate")
    try:
        live(group, folder)
    finally:
        group.cluster("down")
    for pattern in ("*/ballast", "*/bard.log", "*/cache/*"):
        for path in group.path.glob(pattern):
            path.unlink()
    shutil.rmtree(group.path / "node6")
    with tarfile.open(target, "x:xz") as tar:
        tar.add(group.path, "group")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch), Path(__file__).with_name(f"{sys.argv[1]}.tar.xz"))
