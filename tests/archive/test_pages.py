from blake3 import blake3

from bard.archive.pages import PageWriter, RefWriter, leaves
from bard.archive.records import Entry, Ref, Snapshot, Totals, Type
from bard.archive.tree import Tree


class Pages(dict):
    def save(self, page):
        self[blake3(page).digest()] = page
        return blake3(page).digest()


def fold(pages, refs):
    writer = RefWriter(pages.save)
    for ref in refs:
        writer.add(ref)
    return writer.finish()


def chunk_refs(count):
    return [Ref(blake3(b"%d" % number).digest(), number + 1) for number in range(count)]


def test_a_chunk_list_of_any_length_folds_into_a_few_refs_and_back():
    for count in (0, 1, 32, 33, 1024, 1025, 40_000):
        pages, refs = Pages(), chunk_refs(count)
        folded = fold(pages, refs)
        assert len(folded) <= 32
        assert list(leaves(folded, pages.__getitem__)) == refs


def test_an_insertion_into_a_long_list_rewrites_few_pages():
    pages, refs = Pages(), chunk_refs(40_000)
    fold(pages, refs)
    before = len(pages)
    fold(pages, [Ref(None, 1), *refs])
    assert before > 100 and len(pages) - before <= 4


def test_one_name_in_a_huge_folder_is_found_by_reading_one_page_per_level():
    pages = Pages()
    writer = PageWriter(pages.save)
    for number in range(30_000):
        writer.add(Entry(b"%05d" % number, Type.FILE, 0, (number, 0)), b"%05d" % number)
    snapshot = Snapshot("0" * 32, 1, (0, 0), b"", (), (), writer.finish(), (), Totals())
    loaded = []
    tree = Tree(snapshot, lambda page_id: loaded.append(page_id) or pages[page_id])
    assert [found.entry.mtime[0] for found in tree.walk([b"23456"])] == [23_456]
    assert len(loaded) == snapshot.root[0].depth + 1 > 1
    assert [found.entry.mtime[0] for found in tree.walk()] == list(range(30_000))
