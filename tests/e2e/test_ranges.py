"""One small file out of a larger backup, on real processes."""

import random
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from bard.archive.store import ranges_of
from bard.client.device.client import DeviceClient
from bard.client.repository import connect, open_kit
from bard.errors import ObjectMissing
from tests.e2e.conftest import moment
from tests.e2e.old_release import NEW, OLD, founded_by, run
from tests.e2e.test_devices import add_device

pytestmark = pytest.mark.slow

DATA = random.Random(0).randbytes(3_000_000)


def write_mail(folder):
    """Enough for an index with a guide, and for several packs. Returns one file."""
    folder.mkdir()
    noise = random.Random(1)
    for number in range(1000):
        (folder / f"{number:03}").write_bytes(noise.randbytes(10 << 10))
    return folder / "500"


def assert_restores_one(bard, path, *options):
    with TemporaryDirectory(dir=path.parent.parent) as target:
        bard("restore", "latest", "--include", path, "--target", target, *options)
        assert Path(target, path.relative_to("/")).read_bytes() == path.read_bytes()


def assert_serves_little(store):
    for start in (5, 1_500_000, 2_999_000):
        offset, data = ranges_of(store).get_range("object", start, start + 1000)
        assert offset <= start and data == DATA[offset : offset + len(data)]
        # A busy machine can make a leaf fail, and the whole object come in its place.
        if start + 1000 <= offset + len(data) < offset + 70_000:
            break
    else:
        pytest.fail("No range came alone.")
    with pytest.raises(ObjectMissing):
        store.get_range("other", 0, 1)


def test_node_device_and_kit_read_ranges_with_a_storer_dead(make_group, tmp_path):
    group, path = make_group(), write_mail(tmp_path / "mail")
    kit = group.path / "kits" / "node1.kit"
    add_device(group, "laptop")
    group.bard("backup", path.parent, member="laptop")
    with closing(connect(group.home("node1"))) as node:
        assert len(node.list("guide/")) == 1
        node.put("object", DATA)
        then = moment()
        group.kill("node5")
        assert_serves_little(node)
    with closing(DeviceClient(group.home("laptop"))) as device, open_kit(kit) as opened:
        assert_serves_little(device)
        assert_serves_little(opened.store)
    assert_restores_one(lambda *words: group.bard(*words, member="laptop"), path)
    for options in ((), ("--kit", kit), ("--kit", kit, "--as-of", then)):
        assert_restores_one(group.bard, path, *options)


def test_old_storers_serve_ranges_and_an_old_node_whole_objects(tmp_path):
    path = write_mail(tmp_path / "mail")
    with founded_by(OLD, tmp_path) as group:
        home = ("--home", group.path / "node1")
        group.bard("backup", path.parent)
        with closing(connect(group.home("node1"))) as node:
            node.put("object", DATA)
            assert node.get_range("object", 5, 9) == (0, DATA)
        with open_kit(group.kit("node1")) as opened:
            assert_serves_little(opened.store)
        for options in ((), ("--kit", group.kit("node1"))):
            assert_restores_one(lambda *words: run(NEW, *home, *words), path, *options)
