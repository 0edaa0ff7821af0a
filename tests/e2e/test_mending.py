"""Repair without the owner, on real processes."""

import shutil

from bard.lab.compare import differences
from bard.storage.patch_records import Patch
from bard.storage.storer.file_header import PATCH_MAGIC, split_header
from bard.wire.codec import decode
from tests.e2e.conftest import BRISK, run_bard


def is_patched(home, depth):
    """Whether each of node1's shards in this home has a patch so deep."""
    paths = (home.shards_dir / ".patches/node1" / one.name for one in shards(home))
    return all(
        one.exists()
        and decode(split_header(PATCH_MAGIC, one.read_bytes())[0], Patch).depth >= depth
        for one in paths
    )


def shards(home):
    return list((home.shards_dir / "node1").iterdir())


def test_the_kit_restores_after_the_owner_and_three_holders_have_died(make_group, tree, tmp_path):
    group = make_group(7, (*BRISK, "repair_after=2s"))
    group.bard("backup", tree)
    for lost, name in enumerate(group.names[:4]):
        group.kill(name)
        shutil.rmtree(group.home(name).shards_dir, ignore_errors=True)
        homes = [group.home(one) for one in group.names[lost + 1 :]]
        if lost:
            group.wait_for(lambda: all(is_patched(one, lost) for one in homes))  # noqa: B023

    kit, target = group.path / "kits" / "node1.kit", tmp_path / "out"
    # It is in doubt: three members that it cannot hear could hold a newer snapshot.
    arguments = ("restore", "latest", "--kit", kit, "--target", target)
    run_bard("--home", tmp_path / "none", *arguments, codes=(3,))
    assert list(differences(tree, target / tree.relative_to("/"))) == []
