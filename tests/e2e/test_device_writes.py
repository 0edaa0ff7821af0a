"""What the node refuses from a device that holds the archive's secret and misuses it."""

import os
from contextlib import closing

import pytest
from msgspec.structs import replace

from bard.archive.pack import PackBuilder
from bard.archive.records import IndexedPack, Kind
from bard.archive.retired import retire
from bard.archive.sealing import seal_record
from bard.client.device.client import DeviceClient
from bard.client.repository import open_home
from bard.errors import BardError
from tests.e2e.test_devices import add_device, noise


@pytest.fixture(scope="module")
def source(_module_group, tmp_path_factory):
    source = noise(tmp_path_factory.mktemp("source"), 0, 100_000)
    add_device(_module_group, "laptop")
    for member in ("node1", "laptop"):
        _module_group.bard("backup", source, member=member)
    return source


@pytest.fixture
def archive(group, source):
    with open_home(group.home("laptop")) as repository, repository.open_archive() as archive:
        yield archive


def pack_of(archive, chunk, claimed=None):
    builder = PackBuilder(archive.keys, Kind.DATA, memoryview(bytearray(1 << 16)))
    builder.add(archive.keys.chunk_id(Kind.DATA, claimed or chunk), chunk)
    return builder


def copy_of_first(archive, **changes):
    snapshot_id, sequence = archive.snapshots.next_identity()
    first = archive.snapshots.fetch(archive.snapshots.names()[0])
    return replace(first, **{"id": snapshot_id, "sequence": sequence, **changes})


def test_it_deletes_nothing_not_even_its_own_finished_snapshot(archive):
    before = archive.store.list("")
    assert {name.partition("/")[0] for name, _ in before} == {"data", "tree", "index", "snapshot"}
    for name, _ in before:
        with pytest.raises(BardError, match="is not deleted"):
            archive.store.delete(name)
    assert archive.store.list("") == before


def test_sending_a_snapshot_again_gives_no_right_to_delete_it(archive):
    name = "snapshot/" + archive.snapshots.names()[1]
    archive.store.put(name, archive.store.get(name))
    with pytest.raises(BardError, match="is not deleted"):
        archive.store.delete(name)


def test_it_overwrites_nothing(archive, monkeypatch):
    first = archive.snapshots.fetch(archive.snapshots.names()[0])
    with pytest.raises(BardError, match="is not replaced"):
        archive.snapshots.save(replace(first, root=()))
    with pytest.raises(BardError, match="another machine's"):
        archive.snapshots.save_pending(first)
    [(index, _), *_] = archive.store.list("index/")
    with pytest.raises(BardError, match="is not replaced"):
        archive.store.put(index, seal_record(archive.keys, index, []))
    [(pack, _)] = archive.store.list("data/")
    with pytest.raises(BardError, match="is not replaced"):
        archive.store.put(pack, pack_named(archive, pack, monkeypatch).finish())


def pack_named(archive, name, monkeypatch):
    with monkeypatch.context() as patch:
        real, wanted = os.urandom, bytes.fromhex(name.partition("/")[2])
        patch.setattr(os, "urandom", lambda size: wanted if size == 16 else real(size))
        return pack_of(archive, b"other")


def test_it_writes_no_notice_no_false_index_and_no_false_pack(archive, monkeypatch):
    [(pack, _)] = archive.store.list("data/")
    with pytest.raises(BardError, match="not part of a backup"):
        retire(archive.store, archive.keys, [pack])
    index = "index/" + "0" * 32
    with pytest.raises(BardError, match="index is wrong"):
        archive.store.put(index, seal_record(archive.keys, index, [IndexedPack(pack, [])]))
    false = pack_of(archive, b"junk", claimed=b"precious")
    with monkeypatch.context() as patch:
        patch.setattr("bard.archive.pack.Pack.read", lambda *_: b"")  # only in this process
        data = false.finish()
    with pytest.raises(BardError, match="does not match its id"):
        archive.store.put(false.name, data)
    with pytest.raises(BardError, match="not the name of the next snapshot"):
        archive.snapshots.save(copy_of_first(archive, sequence=10**12 - 1))


def test_it_cannot_reuse_the_name_of_a_pruned_pack(group, archive, monkeypatch):
    unneeded = pack_of(archive, b"unneeded")
    archive.store.put(unneeded.name, unneeded.finish())
    group.bard("prune")
    with pytest.raises(BardError, match="a prune removed"):
        archive.store.put(unneeded.name, pack_named(archive, unneeded.name, monkeypatch).finish())


def test_only_the_command_that_is_saving_a_snapshot_can_take_it_back(group, archive):
    archive.snapshots.save(snapshot := copy_of_first(archive))
    with closing(DeviceClient(group.home("laptop"))) as later, pytest.raises(BardError):
        later.delete("snapshot/" + snapshot.name)
    archive.snapshots.remove(snapshot.name)
    assert snapshot.name not in archive.snapshots.names()


def test_it_cannot_drop_another_machines_pending_snapshot(group, archive):
    with open_home(group.home("node1")) as repository, repository.open_archive() as own:
        own.snapshots.save_pending(snapshot := copy_of_first(own))
        with pytest.raises(BardError, match="is not deleted"):
            archive.snapshots.drop_pending(snapshot.name)
        own.snapshots.drop_pending(snapshot.name)


def test_its_snapshots_bear_its_name_and_push_out_no_others(group, archive):
    genuine = archive.snapshots.names()[0]
    archive.snapshots.save(forged := copy_of_first(archive, tags=("a,device:desk",)))
    assert archive.snapshots.fetch(forged.name).tags == ("a", "device:laptop")
    report = group.json("forget", "--keep-last", "1", "--dry-run")
    assert len(report["removed"]) == 1
    assert genuine.partition("-")[2] not in str(report["removed"])


def test_it_cannot_make_another_snapshots_id_ambiguous(group, archive):
    genuine = archive.snapshots.fetch(archive.snapshots.names()[0])
    for save in (archive.snapshots.save, archive.snapshots.save_pending):
        with pytest.raises(BardError, match="another snapshot's id"):
            save(copy_of_first(archive, id=genuine.id))
    group.bard("ls", genuine.id)


def test_it_cannot_hide_a_false_chunk_behind_a_true_one_of_the_same_id(archive):
    pack = pack_of(archive, b"junk", claimed=b"precious")
    pack.add(archive.keys.chunk_id(Kind.DATA, b"precious"), b"precious")
    with pytest.raises(BardError, match="twice"):
        archive.store.put(pack.name, pack.finish())
