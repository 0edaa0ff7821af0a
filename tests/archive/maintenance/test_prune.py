import shutil
from itertools import count
from pathlib import Path

import pytest

from bard.archive.maintenance.check import damaged_packs, retire_packs
from bard.archive.restore.restorer import restore
from bard.errors import BardError
from tests.archive.processes import kill
from tests.archive.rig import describe, let_times_settle, noise

WRITES = ("put", "delete")
FILE_BYTES = 3000


def fill(rig, numbers):
    shutil.rmtree("src")
    for number in numbers:
        rig.write(f"{number // 8}/{number:02}", noise(FILE_BYTES, number))


@pytest.fixture
def kept(rig, world):
    """One snapshot. Half of each of its packs, and two other packs, are no longer needed."""
    fill(rig, range(24))
    old = world.backup()
    fill(rig, range(0, 16, 2))
    snapshot = world.backup()
    world.forget(old)
    return snapshot


def each_moment(world, event):
    """Events for the first call, then the second and so on, each from the same stored state."""
    start = dict(world.store.objects)
    for number in count(1):
        world.store.objects = dict(start)
        events = {number: event}
        yield events
        if events:  # The command ended before that call.
            assert number > 3
            return


def assert_tidy(world, files):
    assert world.names("retired/", "pending/") == []
    stored = sum(item.size for item in world.store.list("data/"))
    assert files * FILE_BYTES < stored < files * FILE_BYTES * 1.06


def test_prune_repacks_and_reports_what_it_freed(world, kept):
    before, objects = world.store.used(), dict(world.store.objects)
    planned = world.prune(dry_run=True)
    assert world.store.objects == objects
    report = world.prune()
    assert report.freed_bytes == before - world.store.used()
    assert planned.freed_bytes == pytest.approx(report.freed_bytes, rel=0.05)
    assert (planned.removed_packs, planned.repacked_packs) == (
        report.removed_packs,
        report.repacked_packs,
    )
    assert_tidy(world, 8)
    assert world.restored(kept) == describe("src")
    assert world.prune().removed_packs == 0


def test_some_waste_may_stay_to_save_copying(world, kept):
    report = world.prune(max_unused=2)
    assert report.repacked_packs == 0 and report.removed_packs >= 2
    assert report.unused_bytes >= 8 * FILE_BYTES


def test_forgetting_everything_leaves_only_what_is_not_the_archives(world, kept):
    world.store.put("restic/other", b"x")
    world.forget(kept)
    world.prune()
    assert world.names("") == ["restic/other"]


def test_many_small_packs_and_indexes_are_merged(rig, world):
    for number in range(20):
        rig.write(f"{number}", noise(100, number))
        snapshot = world.backup()
    world.prune()
    assert len(world.names("data/")) == len(world.names("index/")) == 1
    assert world.restored(snapshot) == describe("src")


def test_a_prune_killed_at_each_write_loses_nothing_and_the_next_one_finishes(world, kept):
    for events in each_moment(world, kill):
        world.prune(events, WRITES)
        assert world.restored(kept) == describe("src")
        world.prune()
        assert_tidy(world, 8)
        assert world.check(read_data=True) == []


def test_a_killed_prune_does_not_block_a_backup_of_what_it_was_removing(rig, world, kept):
    fill(rig, range(24))
    for events in each_moment(world, kill):
        world.prune(events, WRITES)
        snapshot = world.backup()
        world.prune()
        assert world.restored(snapshot) == describe("src")


def test_a_backup_killed_at_each_write_leaves_nothing_that_a_prune_cannot_clear(rig, world, kept):
    fill(rig, range(20, 28))
    for events in each_moment(world, kill):
        world.backup(events, WRITES)
        world.prune()
        assert world.check() == []
        assert_tidy(world, 8 * len(world.snapshots()))


def test_a_backup_suspended_at_each_call_while_a_prune_runs_is_whole_or_fails(rig, world, kept):
    fill(rig, range(4, 28))
    outcomes = set()
    for events in each_moment(world, world.prune):
        try:
            assert world.restored(world.backup(events)) == describe("src")
            outcomes.add("whole")
        except BardError as error:
            assert "removed while it ran" in str(error) and world.snapshots() == [kept]
            outcomes.add("failed")
        assert world.check() == []
    assert outcomes == {"whole", "failed"}


def test_a_backup_that_is_suspended_and_then_killed_leaves_no_broken_snapshot(rig, world, kept):
    fill(rig, range(24))
    for events in each_moment(world, world.prune):
        (number,) = events
        events[number + 1] = kill
        try:
            world.backup(events)
        except BardError as error:
            assert "removed while it ran" in str(error)
        events.pop(number + 1, None)
        assert world.check() == []


def test_a_prune_suspended_at_each_call_spares_a_backup_made_meanwhile(rig, world, kept):
    fill(rig, range(24))
    for events in each_moment(world, world.backup):
        world.prune(events)
        assert len(world.snapshots()) == (1 if events else 2)
        assert world.check() == []


def test_a_prune_suspended_at_each_call_is_not_harmed_by_another(world, kept):
    for events in each_moment(world, world.prune):
        world.prune(events)
        assert world.check() == []


def test_a_restore_follows_chunks_that_a_prune_moves_under_it(world, kept):
    def work(archive):
        return restore(archive, kept, Path("out"))

    for events in each_moment(world, world.prune):
        shutil.rmtree("out", ignore_errors=True)
        assert not world.run(work, events, ("get",)).failed
        assert describe("out/src") == describe("src")


@pytest.mark.parametrize("excess", [0, 30_000])
def test_space_comes_back_on_a_quota_that_is_full_or_has_shrunk(rig, world, excess):
    fill(rig, range(64))
    old = world.backup()
    fill(rig, range(0, 48, 2))
    snapshot = world.backup()
    world.store.quota, world.store.headroom = world.store.used() - excess, 20_000
    with pytest.raises(BardError, match="Over quota"):
        world.backup()
    world.forget(old)
    world.prune()
    assert_tidy(world, 24)
    assert world.restored(snapshot) == world.restored(world.backup()) == describe("src")


@pytest.mark.parametrize("prefix", ["snapshot/", "tree/"])
def test_nothing_is_pruned_while_a_snapshot_cannot_be_read(world, kept, prefix):
    world.store.objects.update(dict.fromkeys(world.names(prefix), b"rot"))
    before = world.names("")
    with pytest.raises(BardError, match=f"bard forget {kept.id[:8]}"):
        world.prune()
    assert world.names("") == before


def test_a_prune_needs_no_index_and_writes_a_new_one(world, kept):
    world.store.objects.update(dict.fromkeys(world.names("index/"), b"rot"))
    world.prune()
    assert b"rot" not in world.store.objects.values() and world.names("index/")
    assert world.restored(kept) == describe("src")


@pytest.mark.parametrize("rotten", [0, 1])
def test_the_sound_copy_of_a_chunk_is_never_deleted_as_the_duplicate(rig, world, rotten):
    rig.write("file")
    snapshot, first = world.backup(), dict(world.store.objects)
    world.store.objects.clear()
    world.backup()
    world.store.objects |= first
    world.store.objects[world.names("data/")[rotten]] = b"rot"
    world.prune()
    assert world.restored(snapshot) == describe("src")


@pytest.mark.parametrize("prefix", ["data/", "tree/"])
def test_a_lost_pack_is_reported_then_retired_and_the_next_backup_mends_it(rig, world, prefix):
    fill(rig, range(8))
    let_times_settle()
    world.cache = Path("cache")
    snapshot = world.backup()
    world.backup()  # Now the file cache names the packs.
    lost = world.names(prefix)[0]
    world.store.objects[lost] = b"rot"
    assert f"Snapshot {snapshot.id[:8]} cannot restore" in world.check(lost=[lost])[0]
    assert f"The pack {lost} is damaged" in world.check(read_data=True)[0]
    assert world.run(damaged_packs) == [lost]
    assert [world.run(lambda archive: retire_packs(archive, [lost])) for _ in "12"] == [1, 0]
    if prefix == "data/":
        assert world.prune().stuck_packs == 1 and lost in world.names("")
    world.backup()
    assert world.restored(snapshot) == describe("src")
    world.prune()
    assert lost not in world.names("") and world.check(read_data=True) == []
    assert_tidy(world, 8)


def test_check_names_the_paths_that_need_a_pack_which_is_not_listed(rig, world):
    rig.write("first", b"first")
    sound = world.backup()
    before = world.names("data/")
    rig.write("second", b"second")
    harmed = world.backup()
    world.store.delete(*set(world.names("data/")).difference(before))
    (problem,) = world.check()
    assert problem.startswith(f"Snapshot {harmed.id[:8]} cannot restore 1 path: src/second.")
    assert sound.id[:8] not in problem
