"""Small files in batches and worker processes must end as they would one at a time."""

import os
import select
import shutil
import signal
from pathlib import Path

import pytest

from bard.archive import folders, processes
from bard.archive.backup import small_files, walker
from bard.archive.compression import looks_random
from bard.archive.records import Type
from tests.archive.rig import describe, let_times_settle, noise, unprivileged


@pytest.fixture
def workers(monkeypatch):
    """Two workers that take every job. The list has each, once for each job that it answered."""
    answered, check_ready, collect = [], processes._Worker.check_ready, processes._Worker.collect

    def wait_until_ready(worker):
        select.select([worker._socket], [], [], 60)
        return check_ready(worker)

    def note_answer(worker):
        job = worker._job
        collect(worker)
        answered.extend([worker] if job and job.answer else [])

    monkeypatch.setattr(processes, "_FILES_BEFORE_WORKERS", 1)
    monkeypatch.setattr(processes, "usable_processors", lambda: 2)
    monkeypatch.setattr(processes._Worker, "check_ready", wait_until_ready)
    monkeypatch.setattr(processes._Worker, "collect", note_answer)
    open_before = len(os.listdir("/dev/fd"))
    yield answered
    assert all(worker._process.poll() is not None for worker in answered)
    assert len(os.listdir("/dev/fd")) <= open_before


def write_mail(rig, folders=4, each=20):
    for number in range(folders * each):
        rig.write(f"box{number // each}/{number:03d}", noise(1 + number * 97, number))


def write_odd_files(rig):
    write_mail(rig)
    for name, content in {
        b"empty": b"",
        b"\xff\n": b"odd name",
        b"twin1": b"same",
        b"twin2": b"same",
        b"text": b"text " * 9000,
        b"one chunk": noise(128 << 10),
        b"longer": noise(300 << 10),
        b"005 folder/inside": b"between two runs",
    }.items():
        rig.write(b"box0/" + name, content)
    rig.write("box1/left.tmp")
    os.setxattr("src/box1/021", "user.short", b"v")
    os.setxattr("src/box1/022", "user.long", b"v" * 200)
    os.chmod("src/box1/023", 0o4711)
    os.utime("src/box1/024", ns=(0, -1))
    os.link("src/box1/025", "src/box2/link")
    os.symlink("026", "src/box1/symlink")
    os.mkfifo("src/box1/fifo")
    let_times_settle()


def counts(report):
    return report.totals, report.new_files, report.changed_files, report.unchanged_files


@pytest.mark.parametrize("options", [{}, {"excludes": ["*.tmp"], "exclude_larger_than": 5000}])
def test_batches_make_the_same_snapshot_as_single_files(rig, workers, monkeypatch, options):
    write_odd_files(rig)
    first, again = rig.backup(**options), rig.backup(**options)
    assert len(workers) >= 8 and again.read_bytes == 0
    monkeypatch.setattr(walker, "_LEAST_NAMES", 10**6)
    rig.cache = Path("another cache")
    for batched in (first, again):
        single = rig.backup(**options)
        assert (single.snapshot.root, counts(single)) == (batched.snapshot.root, counts(batched))
        assert single.read_bytes == batched.read_bytes


@pytest.mark.parametrize("portable", ["0", "1"])
def test_workers_restore_every_file(rig, workers, monkeypatch, portable):
    write_odd_files(rig)
    totals = rig.backup().totals
    workers.clear()
    monkeypatch.setenv("BARD_PORTABLE", portable)
    report = rig.restore()
    assert len(workers) >= 4 and (report.files, report.size) == (totals.files, totals.size)
    assert describe("out/src") == describe("src")


def test_a_change_and_a_lost_pack_are_noticed_in_a_batch(rig):
    write_mail(rig)
    let_times_settle()
    rig.backup()
    rig.write("box3/070", b"changed")
    report = rig.backup()
    assert (report.changed_files, report.read_bytes) == (1, len(b"changed"))
    for name in rig.store.names("data/"):
        rig.store.delete(name)
    assert rig.backup().read_bytes == report.totals.size
    rig.assert_restores()


def test_the_work_of_a_worker_that_dies_is_done_again(rig, workers, monkeypatch):
    write_mail(rig, folders=8)
    give, given = processes._Worker.give, []

    def give_and_kill(worker, job):
        given.append(job)
        if len(given) == 3:
            worker.collect()
            worker._process.send_signal(signal.SIGSTOP)
        give(worker, job)
        if len(given) == 3:
            worker._process.kill()

    monkeypatch.setattr(processes._Worker, "give", give_and_kill)
    assert rig.backup().totals.files == 160 and len(workers) < len(given)
    given.clear()
    rig.assert_restores()
    assert len(given) > 3


def test_names_that_change_after_the_listing_are_taken_as_they_are_then(rig, monkeypatch):
    write_mail(rig, folders=1)
    box = Path("src/box0")

    def list_then_change(fd):
        found = folders.subfolders(fd)
        if os.path.samestat(os.fstat(fd), box.stat()):
            for name in ("003", "004", "005"):
                (box / name).unlink()
            os.mkfifo(box / "004")
            rig.write("box0/005/inside")
        return found

    monkeypatch.setattr(walker, "subfolders", list_then_change)
    assert rig.backup().gaps == 0
    assert rig.observer.notices == ["src/box0/003 vanished during the backup."]
    entries = rig.entries()
    assert entries[b"src/box0/004"].type is Type.FIFO and b"src/box0/005/inside" in entries
    assert list(entries) == sorted(entries)


def test_a_file_that_changes_under_a_batch_is_read_again(rig, monkeypatch):
    write_mail(rig, folders=1)
    let_times_settle()
    pread, victims = os.pread, [Path("src/box0/007")]

    def read_then_overwrite(fd, size, offset):
        data = pread(fd, size, offset)
        if victims and os.path.samestat(os.fstat(fd), victims[0].stat()):
            victims.pop().write_bytes(bytes(len(data)))
        return data

    monkeypatch.setattr(os, "pread", read_then_overwrite)
    rig.backup()
    assert not victims
    rig.assert_restores()


def test_an_unreadable_file_in_a_batch_is_a_gap(rig):
    write_mail(rig, folders=1)
    os.chmod("src/box0/007", 0)
    with unprivileged():
        assert rig.backup().totals.files == 19
    assert list(rig.observer.problems) == [b"src/box0/007"]


def test_files_that_are_not_cached_are_asked_for_together(rig, monkeypatch):
    write_mail(rig, folders=1)
    os.mkfifo("src/box0/fifo")
    asked, blocks = [], iter(range(100))
    monkeypatch.setattr(small_files, "blocks_read", lambda: next(blocks))
    monkeypatch.setattr(small_files, "read_soon", lambda fd, name, flags: asked.append(name))
    rig.backup()
    assert asked == [b"%03d" % number for number in range(1, 20)]


def test_a_damaged_chunk_costs_one_file_of_its_batch(rig):
    write_mail(rig, folders=1)
    rig.backup()
    path = rig.store.path_of(*rig.store.names("data/"))
    data = bytearray(path.read_bytes())
    data[5000] ^= 1
    path.write_bytes(data)
    report = rig.restore()
    (lost,) = rig.observer.problems
    assert (report.files, report.failed) == (19, 1)
    shutil.copy2(os.fsdecode(lost), f"out/{os.fsdecode(lost)}")
    assert describe("out/src/box0") == describe("src/box0")


@pytest.mark.parametrize(
    ("chunk", "is_random"),
    [
        (noise(512 << 10), True),
        (noise(100 << 10), False),  # too small to be worth a sample
        (noise(400 << 10) + bytes(112 << 10), False),
        (noise(4096) * 128, False),
        (noise(65_536) * 8, False),
        (noise(256 << 10).hex().encode(), False),
    ],
    ids=["noise", "short", "part zeros", "short period", "long period", "hex"],
)
def test_only_noise_is_spared_compression(chunk, is_random):
    assert looks_random(chunk) == is_random
