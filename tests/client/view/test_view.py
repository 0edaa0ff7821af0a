import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from unittest.mock import Mock

import pytest

from bard.archive import pages, writer
from bard.archive.maintenance.prune import prune
from bard.client.view import chunks, read_ahead
from bard.client.view.jobs import Jobs, NoAnswer
from bard.client.view.recent import Recent
from bard.errors import BardError, ObjectUnreadable
from bard.lab.processes import wait_until
from tests.archive.rig import MIB, RangedStore, RecordingStore, noise
from tests.client.view.rig import content, newest, viewing


def back_up_apart(rig, *names):
    """Give each file a pack of its own, and return the packs by file."""
    packs = {}
    for name in names:
        rig.write(name, noise(100_000, name))
        rig.backup()
        [packs[name]] = set(rig.store.names("data/")) - set(packs.values())
    return packs


@pytest.mark.parametrize("store", [RecordingStore, RangedStore])
def test_any_range_reads_as_the_file_does_from_many_threads(rig, monkeypatch, store):
    rig.store = store(Path("store"))
    monkeypatch.setattr(pages, "_INLINE_REFS", 2)
    monkeypatch.setattr(pages, "_MAX_REFS", 3)
    monkeypatch.setattr(chunks, "PACK_CACHE_BYTES", 5 * MIB)
    monkeypatch.setattr(chunks, "CHUNK_CACHE_BYTES", MIB)
    with rig.write("sparse", noise(6 * MIB)).open("r+b") as file:
        file.seek(9 * MIB)
        file.write(noise(4 * MIB, 1))
        file.truncate(15 * MIB)
        file.seek(0)
        data = file.read()
    rig.backup()
    draw = random.Random(0).randrange
    ranges = [(draw(16 * MIB), draw(1 << draw(22))) for _ in range(100)]
    with viewing(rig) as view, ThreadPoolExecutor(4) as pool:
        file = newest(view, b"sparse")
        assert file.entry.content[0].depth > 1
        for (start, count), got in zip(
            ranges, pool.map(lambda r: view.read(file, *r), ranges), strict=True
        ):
            assert got == data[start : start + count]
        assert content(view, b"sparse") == data


def test_a_folder_is_listed_from_any_position_and_fetches_no_content(rig):
    names = [b"%04d" % number for number in range(1200)]
    for name in names:
        rig.write(name, name)
    rig.backup()
    rig.store.gets.clear()
    with viewing(rig) as view:
        refs = newest(view, b"0000").parent.entry.content
        assert len(refs) > 1
        for start in (0, 1, refs[0].size, 1199, 1200):
            listed = [(after, entry.name) for after, entry in view.pages.entries(refs, start)]
            assert listed == list(enumerate(names, 1))[start:]
        assert [entry.name for entry in view.pages.entries_after(refs, b"0700")] == names[701:]
        assert newest(view, b"0700x") is None
    assert rig.store.data_gets() == []


def test_reading_in_order_fetches_ahead_across_files_and_each_pack_once(rig, monkeypatch):
    monkeypatch.setattr(read_ahead, "_PAUSE_S", float("inf"))
    names = [b"%d/%02d" % divmod(number, 20) for number in range(80)]
    for name in names:
        rig.write(name, noise(200_000, name))
    rig.backup()
    packs = set(rig.store.names("data/"))
    assert len(packs) == 4
    with viewing(rig) as view:
        for name in names[:18]:
            content(view, name)
        assert wait_until(lambda: len(set(rig.store.data_gets())) > 1, 60)
        assert all(content(view, name) == noise(200_000, name) for name in names)
    assert max(Counter(rig.store.data_gets()).values()) == 1


def test_a_slow_line_is_asked_for_one_pack_ahead(rig, monkeypatch):
    monkeypatch.setattr(chunks, "_FAST_SHARE", 0)
    rig.write("file", noise(16 * MIB))
    rig.backup()
    with viewing(rig) as view:
        wanted = [
            (ref.id, ref.size)
            for _, ref in view.pages.leaves(newest(view, b"file").entry.content, 0)
        ]
        start = Mock()
        monkeypatch.setattr(Jobs, "start", start)
        view.load.__self__.prefetch(wanted)
    assert len({call.args[0] for call in start.mock_calls if isinstance(call.args[0], str)}) == 1


def test_a_short_read_fetches_only_its_chunks_however_many_files_are_peeked_at(rig):
    rig.store = RangedStore(Path("store"))
    data = noise(24 * MIB)
    for number in range(3):
        rig.write(str(number), data[number * 8 * MIB :][: 8 * MIB])
    rig.backup()
    with viewing(rig) as view:
        for number, start in product(range(3), (0, 4 * MIB)):
            file = newest(view, b"%d" % number)
            rig.store.forget_calls()
            assert view.read(file, start, 4096) == data[number * 8 * MIB + start :][:4096]
            assert 0 < sum(rig.store.sizes) < 5 * MIB
            assert rig.store.data_gets() == []


def test_a_lost_pack_fails_only_its_file_and_is_tried_again_later(rig, monkeypatch):
    monkeypatch.setattr(chunks, "FAILURE_KEPT_S", 0)
    packs = back_up_apart(rig, "lost", "sound")

    def fail(name):
        if name == packs["lost"]:
            raise ObjectUnreadable("Too few shards.")

    with viewing(rig) as view:
        rig.store.before_get = fail
        with pytest.raises(ObjectUnreadable, match="Too few shards"):
            content(view, b"lost")
        assert content(view, b"sound") == noise(100_000, "sound")
        rig.store.before_get = lambda name: None
        assert content(view, b"lost") == noise(100_000, "lost")


def test_an_altered_pack_gives_an_error_and_no_bytes(rig):
    [name] = back_up_apart(rig, "file").values()
    data = bytearray(rig.store.get(name))
    data[50_000] ^= 1
    rig.store.delete(name)
    rig.store.put(name, data)
    with viewing(rig) as view, pytest.raises(BardError, match="damaged"):
        content(view, b"file")


def test_a_pack_that_never_comes_holds_up_no_other_and_no_stop(rig):
    packs = back_up_apart(rig, "stuck", "sound")
    asked, released = threading.Event(), threading.Event()

    def stall(name):
        if name == packs["stuck"]:
            asked.set()
            released.wait()

    rig.store.before_get = stall
    with viewing(rig) as view, ThreadPoolExecutor(1) as pool:
        try:
            stuck = pool.submit(content, view, b"stuck")
            assert asked.wait(60)
            assert content(view, b"sound") == noise(100_000, "sound")
            view.close()
            assert isinstance(stuck.exception(60), NoAnswer)
        finally:
            released.set()


def test_a_wait_for_the_store_ends_by_itself(rig):
    back_up_apart(rig, "file")
    with viewing(rig) as view:
        file = newest(view, b"file")
    released = threading.Event()
    rig.store.before_get = lambda name: name.startswith("data/") and released.wait()
    with viewing(rig, patience_s=0.05) as view, pytest.raises(NoAnswer, match="--timeout"):
        view.read(file, 0, 10)
    released.set()


def test_it_follows_backups_and_a_prune_and_leaves_them_the_cache(rig, monkeypatch):
    rig.write("kept", noise(100_000))
    rig.write("dropped", noise(900_000, 1))
    first = rig.backup().snapshot
    with viewing(rig) as view:
        rig.write("dropped", b"short now")
        assert rig.backup().changed_files == 1  # Without the cache it would count as new.
        assert content(view, b"dropped") == b"short now"
        before = set(rig.store.names("data/"))
        with rig.open() as archive:
            archive.snapshots.remove(first.name)
            prune(archive)
        assert before - set(rig.store.names("data/"))
        assert content(view, b"kept") == noise(100_000)
        assert first.id not in view.catalogue.listing().names


def test_a_list_that_cannot_be_renewed_is_kept_with_a_warning(rig, monkeypatch):
    rig.write("file")
    saved = rig.backup().snapshot

    def fail(prefix):
        raise BardError("The node is not running.")

    with viewing(rig) as view:
        monkeypatch.setattr(rig.store, "list", fail)
        names, warning = view.catalogue.listing()
    assert list(names) == [saved.id]
    assert "A newer snapshot may exist" in warning
    assert warning in rig.observer.notices


def test_the_cache_drops_what_was_used_longest_ago():
    cache = Recent(10)
    assert cache.put("a", "A", 4) == cache.put("b", "B", 4) == cache.put("b", "B", 4) == []
    assert cache.get("a") == "A"
    assert cache.put("c", "C", 4) == ["B"]
    assert cache.put("d", "D", 99) == ["A", "C"]
    assert cache.get("d") == "D"


@pytest.mark.parametrize("files", [1, 112])
@pytest.mark.parametrize(("seconds_each", "is_whole"), [(0, True), (30, False)])
def test_a_large_pack_is_fetched_whole_only_if_it_would_come_in_time(
    rig, monkeypatch, seconds_each, is_whole, files
):
    monkeypatch.setattr(writer.ChunkWriter, "_is_store_fast", lambda self: True)
    rig.store = RangedStore(Path("store"))
    data, size = noise(7 * MIB), 7 * MIB // files
    parts = {f"{at:08}": data[at : at + size] for at in range(0, len(data), size)}
    for name, part in parts.items():
        rig.write(name, part)
    rig.backup()
    rig.store.forget_calls()
    clock = Mock(monotonic=lambda: seconds_each * len(rig.store.ranges))
    monkeypatch.setattr(chunks, "time", clock)
    with viewing(rig) as view:
        assert {name: content(view, name.encode()) for name in parts} == parts
    assert bool(rig.store.data_gets()) == is_whole
