"""What a reader fetches from a store that serves ranges."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from bard.archive import index
from bard.archive.maintenance.prune import prune
from bard.archive.pages import leaves
from bard.archive.restore.dump import file_pieces
from bard.archive.sealing import seal_record
from bard.archive.tree import Tree
from tests.archive.rig import BLOCK, MIB, RangedStore, Rig, describe, noise

SMALL = "src/mail/7/1507"


@pytest.fixture
def rig(rig):
    rig.store = RangedStore(Path("store"))
    return rig


@pytest.fixture(scope="module")
def saved_mail(tmp_path_factory):
    """3,000 small files in several packs, with large indexes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("mail"))
        patch.setattr(index, "_FULL_CHUNKS", 1100)
        rig = Rig()
        for number in range(3000):
            rig.write(f"mail/{number % 10}/{number}", noise(4000, number))
        rig.backup()
        assert len(rig.store.names("guide/")) > 1
    return folder


@pytest.fixture
def mail(rig, saved_mail):
    """A copy of that store and cache, with its files to be read only."""
    for name in ("store", "cache"):
        shutil.copytree(saved_mail / name, name, dirs_exist_ok=True)
    Path("src").rmdir()
    Path("src").symlink_to(saved_mail / "src")
    return rig


@pytest.fixture
def film(rig):
    rig.write("film", noise(30 * MIB))
    rig.backup()
    rig.store.forget_calls()
    return rig


def dump(rig, path):
    with rig.open() as archive:
        reader = archive.reader()
        found = Tree(archive.snapshots.find("latest"), reader.read).look_up(path.encode())
        content = b"".join(file_pieces(found, reader.read, reader.read_ahead))
    assert content == Path(path).read_bytes()


def large_indexes_fetched(rig):
    large = {name for name, size in rig.store.list("index/") if size >= BLOCK}
    return large.intersection(rig.store.gets)


def test_a_warm_cache_reads_a_small_file_from_a_few_blocks(mail):
    dump(mail, SMALL)
    assert sum(mail.store.sizes) < 9 * BLOCK
    assert not [name for name in mail.store.gets if name.startswith(("index/", "guide/", "data/"))]


def test_no_cache_reads_guides_in_place_of_indexes_and_a_cache_keeps_them(mail):
    shutil.rmtree(mail.cache)
    dump(mail, SMALL)
    assert sum(mail.store.sizes) < 14 * BLOCK and not large_indexes_fetched(mail)
    mail.store.forget_calls()
    dump(mail, "src/mail/0/0")
    assert not [name for name in mail.store.gets if name.startswith(("index/", "guide/", "data/"))]


def test_a_backup_after_a_partial_read_stores_nothing_twice(mail):
    shutil.rmtree(mail.cache)
    dump(mail, SMALL)
    packs = mail.store.names("data/")
    mail.backup("src/mail")
    assert mail.store.names("data/") == packs


@pytest.mark.parametrize("harm", ["missing", "damaged", "empty", "false"])
def test_a_bad_guide_costs_only_the_indexes(mail, harm):
    with mail.open() as archive:
        everything = b"".join(
            one for (one,) in archive.cache.execute("SELECT substr(id, 1, 3) FROM chunks")
        )
        false = [("data/gone", everything), *[(mail.store.names("tree/")[0], everything)] * 99]
        for name in mail.store.names("guide/"):
            mail.store.delete(name)
            if harm != "missing":
                sealed = seal_record(archive.keys, name, false if harm == "false" else [])
                mail.store.put(name, sealed[:-1] if harm == "damaged" else sealed)
    mail.cache = None
    dump(mail, "src/mail/0/0")
    assert large_indexes_fetched(mail) and not mail.store.data_gets()


def test_a_prune_gives_old_indexes_guides_and_drops_those_without_an_index(mail):
    guides = mail.store.names("guide/")
    mail.store.delete(guides[0])
    mail.store.put("guide/" + "0" * 32, b"left by an older release's prune")
    with mail.open() as archive:
        prune(archive)
    assert mail.store.names("guide/") == guides


@pytest.mark.parametrize("change", ["DELETE FROM layouts", "UPDATE layouts SET layout = x'00'"])
def test_a_cache_without_true_layouts_still_reads(mail, change):
    with closing(sqlite3.connect(next(mail.cache.glob("*.sqlite")))) as db, db:
        db.execute(change)
    next(mail.cache.glob("*.lock")).unlink()
    dump(mail, SMALL)
    assert bool(mail.store.data_gets()) == change.startswith("UPDATE")


def test_a_false_range_is_not_believed(mail):
    mail.store.get_range = lambda name, start, stop: (start, bytes(stop - start))
    dump(mail, SMALL)
    mail.store.get_range = lambda name, start, stop: (0, b"")
    dump(mail, SMALL)


def test_a_reader_follows_chunks_that_a_prune_has_moved(mail):
    mail.backup("src/mail/7")
    cache, mail.cache = mail.cache, None
    with mail.open() as archive:
        reader = archive.reader()
        found = Tree(archive.snapshots.find("latest"), reader.read).look_up(SMALL.encode())
        old, mail.cache = reader.locate(found.entry.content[0].id), cache
        with mail.open() as other:
            other.snapshots.remove(other.snapshots.names()[0])
            prune(other)
        assert old not in mail.store.names("data/")
        assert b"".join(file_pieces(found, reader.read)) == Path(SMALL).read_bytes()


def test_a_full_restore_fetches_each_pack_whole_and_once(mail):
    mail.cache = None
    assert not mail.restore().failed
    assert describe("out/src/mail") == describe("src/mail")
    assert not mail.store.ranges
    assert sorted(mail.store.data_gets()) == mail.store.names("data/")


def test_a_restore_of_a_few_files_fetches_no_whole_pack(mail):
    assert not mail.restore(SMALL, "src/mail/0/0", "src/mail/0/10", "src/mail/9/9").failed
    assert Path("out", SMALL).read_bytes() == Path(SMALL).read_bytes()
    assert not mail.store.data_gets() and sum(mail.store.sizes) < 20 * BLOCK


def test_a_restore_of_most_files_fetches_whole_packs(mail):
    assert not mail.restore("src/mail").failed
    assert describe("out/src/mail") == describe("src/mail")
    assert sorted(mail.store.data_gets()) == mail.store.names("data/")
    assert not [name for name in mail.store.ranges if name.startswith("data/")]


def test_reading_in_order_goes_over_to_whole_packs_and_a_seek_comes_back(film):
    with film.open() as archive:
        reader = archive.reader()
        entry = Tree(archive.snapshots.find("latest"), reader.read).look_up(b"src/film").entry
        refs = list(leaves(entry.content, reader.read))
        middle = len(refs) // 2
        content = b"".join(reader.read(ref.id) for ref in refs[:middle])
        assert content == noise(30 * MIB)[: len(content)]
        assert len({name for name in film.store.ranges if name.startswith("data/")}) == 1
        by_pack = {reader.locate(ref.id): ref for ref in refs[middle:]}
        unread = [ref for name, ref in by_pack.items() if name not in film.store.gets]
        reader.read(unread[0].id)
        film.store.forget_calls()
        reader.read(unread[1].id)
        assert not film.store.gets and sum(film.store.sizes) <= unread[1].size + 3 * BLOCK


def test_a_dump_fetches_ahead_and_little_twice(film):
    dump(film, "src/film")
    assert len(film.store.data_gets()) == len(set(film.store.data_gets())) > 4
    assert sum(film.store.sizes) < 31 * MIB
