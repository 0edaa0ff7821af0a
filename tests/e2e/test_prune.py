import random

import pytest

from bard.lab.compare import differences

MIB = 1 << 20


@pytest.mark.slow
def test_forget_and_prune_make_room_on_a_full_quota(make_group, tmp_path):
    group = make_group(settings=("turn_timeout=1s", "heartbeat=500ms", "contribution=24MiB"))
    source = tmp_path / "source"
    source.mkdir()
    for number in range(12):
        (source / f"{number:02}").write_bytes(random.Random(number).randbytes(MIB))
    group.bard("backup", source)
    for number in range(0, 12, 2):
        (source / f"{number:02}").unlink()
    group.bard("backup", source)
    (source / "large").write_bytes(random.Random(99).randbytes(40 * MIB))
    assert group.bard("backup", source, codes=(1,)).stderr.startswith("Over quota")
    (source / "large").write_bytes(random.Random(98).randbytes(6 * MIB))
    group.bard("forget", "--keep-last", 1, "--prune")
    assert group.json("status")["quota"]["used"] < 9 * MIB
    group.bard("backup", source)
    group.bard("restore", "latest", "--target", tmp_path / "out")
    assert list(differences(source, tmp_path / "out" / source.relative_to("/"))) == []
