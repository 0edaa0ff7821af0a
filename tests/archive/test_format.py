"""The stored format is frozen. A failure here means that old backups are at risk."""

import os
from pathlib import Path

import pytest
from blake3 import blake3
from pyfastcdc import FastCDC

from bard.archive import chunker, writer
from bard.archive.archive import open_archive
from bard.archive.keys import Keys
from bard.archive.pack import Pack, PackBuilder
from bard.archive.records import Entry, Kind, decode_page
from bard.archive.restore.restorer import restore
from bard.archive.stores.folder import FolderStore
from bard.errors import Malformed, UnknownVersion
from tests.archive.rig import MIB, SECRET


def cut(tmp_path, secret, data):
    (tmp_path / "file").write_bytes(data)
    with open(tmp_path / "file", "rb") as file:
        cutter = chunker.Chunker(Keys(secret).chunker_seed)
        return [len(chunk) for chunk in cutter.cut_file(file.fileno(), os.fstat(file.fileno()))]


def test_cut_points_and_chunk_ids_are_pinned_and_depend_on_the_secret(tmp_path):
    data = blake3(b"bard").digest(4 * MIB)
    assert cut(tmp_path, SECRET, data) == [
        220323,
        725947,
        1434320,
        186908,
        237007,
        195810,
        350564,
        359579,
        483846,
    ]
    assert cut(tmp_path, bytes(32), data)[0] != cut(tmp_path, SECRET, data)[0]
    assert (
        Keys(SECRET).chunk_id(Kind.DATA, b"bard").hex()[:32] == "861c7af98f21275aa326a7921105fae4"
    )
    assert Keys(bytes(32)).chunk_id(Kind.DATA, b"") != Keys(SECRET).chunk_id(Kind.DATA, b"")


def test_cut_points_do_not_depend_on_the_read_buffer(tmp_path):
    data = blake3(b"bard").digest(20 * MIB) + bytes(5 * MIB)
    whole = FastCDC(512 << 10, min_size=128 << 10, max_size=2 * MIB, seed=Keys(SECRET).chunker_seed)
    assert cut(tmp_path, SECRET, data) == [chunk.length for chunk in whole.cut_buf(data)]


def test_an_archive_of_version_1_restores(tmp_path):
    with open_archive(FolderStore(Path(__file__).parent / "version1"), SECRET) as archive:
        snapshot = archive.snapshots.find("latest")
        assert not restore(archive, snapshot, tmp_path).failed
        assert [gap.path for gap in archive.tree(snapshot).gaps()] == [b"missing"]
    source = tmp_path / "src"
    assert snapshot.tags == ("pinned",)
    assert (source / "text").read_bytes() == b"text " * 1000
    assert (source / "text").stat().st_mtime_ns == -1
    assert (source / "text").samefile(source / "\udcff")
    assert os.getxattr(source / "text", "user.long") == b"v" * 200
    assert os.readlink(source / "link") == "text"
    assert (source / "fifo").is_fifo()
    assert (source / "sparse").read_bytes() == (b"x" + bytes(65_535)) * 40


def test_an_archive_of_version_2_restores(tmp_path):
    store = FolderStore(Path(__file__).parent / "version2")
    assert store.get(store.list("data/")[0].name).startswith(b"bard\x02")
    with open_archive(store, SECRET) as archive:
        assert not restore(archive, archive.snapshots.find("latest"), tmp_path).failed
    assert (tmp_path / "src/text").read_bytes() == b"text " * 1000


@pytest.mark.parametrize(
    ("readers", "has_aes", "version"), [(1, True, 1), (2, False, 1), (2, True, 2)]
)
def test_aes_is_used_only_where_it_is_fast_and_known(rig, monkeypatch, readers, has_aes, version):
    monkeypatch.setattr(writer, "has_aes_instructions", lambda: has_aes)
    rig.store.readers_version = lambda: readers
    rig.write("file")
    rig.backup()
    assert [rig.store.get(name)[4] for name in rig.store.names("data/")] == [version]
    rig.assert_restores()


def small_pack(version=1):
    keys = Keys(SECRET)
    builder = PackBuilder(keys, Kind.DATA, memoryview(bytearray(1000)), version)
    builder.add(keys.chunk_id(Kind.DATA, b"chunk"), b"chunk")
    return builder.name, bytes(builder.finish()), builder.table[0].id


@pytest.mark.parametrize("version", [1, 2])
def test_a_change_to_any_byte_of_a_pack_is_detected(version):
    name, data, chunk_id = small_pack(version)
    assert Pack(Keys(SECRET), name, data).read(chunk_id) == b"chunk"
    for position in range(len(data)):
        flipped = data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]
        for damaged in (flipped, data[:position]):
            with pytest.raises(Malformed):
                Pack(Keys(SECRET), name, damaged).read(chunk_id)


def test_a_pack_opens_only_under_its_own_name_and_secret():
    name, data, _ = small_pack()
    with pytest.raises(Malformed):
        Pack(Keys(SECRET), "data/other", data)
    with pytest.raises(Malformed):
        Pack(Keys(bytes(32)), name, data)


@pytest.mark.parametrize("prefix", ["data/", "tree/", "index/", "snapshot/"])
def test_an_object_of_an_unknown_version_is_refused_by_name(rig, prefix):
    rig.write("file")
    rig.backup()
    path = rig.store.path_of(*rig.store.names(prefix))
    path.write_bytes(b"bard\x03" + path.read_bytes()[5:])
    rig.cache = None
    with pytest.raises(UnknownVersion, match=f"{prefix}.*version 3"):
        rig.restore()


def test_a_page_of_an_unknown_version_is_refused():
    with pytest.raises(UnknownVersion):
        decode_page(b"\x02\x90", list[Entry])
