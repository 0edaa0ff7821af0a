import os
import random
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from bard.archive import cache
from bard.archive.backup.archiver import backup
from tests import needs
from tests.archive.rig import let_times_settle


def fill(rig, count):
    for number in range(count):
        rig.write(f"file{number}", b"%d" % number)
    let_times_settle()


@pytest.mark.parametrize("was_killed", [False, True])
def test_a_flipped_bit_in_the_cache_stops_no_backup(rig, was_killed):
    fill(rig, 5)
    rig.backup()
    (path,), draw = rig.cache.glob("*.sqlite"), random.Random(1)
    sound, checksum = path.read_bytes(), path.with_suffix(".lock").read_bytes()
    for at in draw.sample([at for at, byte in enumerate(sound) if byte], 40):
        damaged = bytearray(sound)
        damaged[at] ^= 1 << draw.randrange(8)
        path.write_bytes(damaged)
        path.with_suffix(".lock").write_bytes(b"" if was_killed else checksum)
        assert rig.backup().totals.files == 5
        rig.assert_restores()


def test_a_cache_that_changed_while_it_was_closed_is_not_believed(rig):
    fill(rig, 1)
    rig.backup()
    assert rig.backup().read_bytes == 0
    with closing(sqlite3.connect(next(rig.cache.glob("*.sqlite")))) as db, db:
        db.execute("UPDATE chunks SET length = length + 1")
    assert rig.backup().read_bytes == 1


@pytest.mark.parametrize("uncommitted", [50, 200_000])
def test_a_backup_goes_on_when_the_cache_can_grow_no_more(rig, monkeypatch, uncommitted):
    monkeypatch.setattr(cache, "_MAX_UNCOMMITTED_VALUES", uncommitted)
    fill(rig, 600)
    with rig.open() as archive:
        archive.cache.executescript("PRAGMA max_page_count = 1")
        backup(archive, ["src"])
        assert archive.cache.spare is not None
        assert backup(archive, ["src"]).read_bytes == 0
    rig.assert_restores()


@needs.tools("mount")
@pytest.mark.parametrize("size", ["4k", "48k", "96k"])
def test_a_full_disk_under_the_cache_stops_no_command(rig, size):
    Path("cache").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={size}", "none", "cache"]
    if os.geteuid() != 0 or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip(needs.unable("mounting takes root"))
    try:
        fill(rig, 600)
        for _ in range(2):
            rig.backup()
        rig.assert_restores()
    finally:
        subprocess.run(["umount", "--lazy", "cache"], check=True)
