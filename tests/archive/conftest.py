import os
import subprocess
from pathlib import Path

import pytest

from bard.archive import pack
from bard.archive.maintenance import prune
from tests import needs
from tests.archive.processes import World
from tests.archive.rig import Rig

pytest.register_assert_rewrite("tests.archive.store_conformance")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Rig()


@pytest.fixture
def exfat(rig):
    """An exFAT file system at `fat`, which folds names and has no true ctime."""
    if os.geteuid() != 0 or not os.access("/dev/fuse", os.W_OK):
        pytest.skip(needs.unable("mounting an image takes root and FUSE"))
    needs.require("mkfs.exfat", "mount.exfat-fuse", "losetup")
    folder = Path("fat").absolute()
    folder.mkdir()
    with open("image", "wb") as image:
        image.truncate(8 << 20)
    subprocess.run(["mkfs.exfat", "image"], check=True, capture_output=True)
    loop = subprocess.run(["losetup", "--find", "--show", "image"], capture_output=True, text=True)
    if loop.returncode:
        pytest.skip(needs.unable(f"no loop device: {loop.stderr}"))
    try:
        mount = ["mount.exfat-fuse", loop.stdout.strip(), folder]
        subprocess.run(mount, check=True, capture_output=True)
        yield Path("fat")
        subprocess.run(["umount", "--lazy", folder], check=True)
    finally:
        subprocess.run(["losetup", "--detach", loop.stdout.strip()], check=True)


@pytest.fixture
def world(rig, monkeypatch):
    """With packs so small that a few files fill several."""
    monkeypatch.setattr(pack, "FULL_BYTES", 12_000)
    monkeypatch.setattr(prune, "_FIRST_ROUND_BYTES", 15_000)
    monkeypatch.setattr(prune, "_SMALL_BYTES", 750)
    return World()
