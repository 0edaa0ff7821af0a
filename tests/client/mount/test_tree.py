"""The mount's answers, asked as the kernel asks them."""

import errno
from itertools import islice

import pytest

from bard.client.mount.tree import MountedTree
from bard.client.view.chunks import Chunks
from bard.errors import BardError, ObjectUnreadable
from tests.client.view.rig import newest, viewing


def list_in_steps(tree, path, names):
    """Add a folder's names to `names`, a few at each request, until one request has none."""
    position = 0
    while True:
        batch = []
        try:
            for listed in islice(tree.listing(path, position), 50):
                batch.append(listed)
        except OSError:
            if not batch:
                raise
        if not batch:
            return names
        names += [name for name, _, _ in batch]
        position = batch[-1][2]


@pytest.mark.parametrize("page", [0, 1, -1])
def test_a_lost_page_hides_no_other_entry_and_fails_the_listing_at_its_end(rig, monkeypatch, page):
    names = [b"%04d" % number for number in range(1200)]
    for name in names:
        rig.write(name, b"")
    folder = b"/snapshots/%s/src" % rig.backup().snapshot.id.encode()
    with viewing(rig) as view:
        lost = newest(view, names[0]).parent.entry.content[page]
    read = Chunks.read

    def lose(chunks, chunk_id):
        if chunk_id == lost.id:
            raise ObjectUnreadable("Too few shards.")
        return read(chunks, chunk_id)

    monkeypatch.setattr(Chunks, "read", lose)
    with viewing(rig) as view:
        tree, listed = MountedTree(view, rig.observer.notice), []
        with pytest.raises(OSError, match="Input/output error"):
            list_in_steps(tree, folder, listed)
        with pytest.raises(ObjectUnreadable):  # and not "no such file"
            tree.attributes(folder + b"/" + lost.first)
    start = names.index(lost.first)
    assert listed == [b".", b"..", *names[:start], *names[start + lost.size :]]
    assert sum("Too few shards" in notice for notice in rig.observer.notices) == 1


def test_an_unreadable_newest_snapshot_stays_the_latest(rig):
    rig.write("file")
    first, second = (rig.backup().snapshot for _ in range(2))
    rig.store.path_of(f"snapshot/{second.name}").write_bytes(b"rotten")
    with viewing(rig) as view:
        tree = MountedTree(view, rig.observer.notice)
        assert list_in_steps(tree, b"/snapshots", [])[2:] == [first.id.encode(), second.id.encode()]
        assert tree.link_target(b"/latest") == f"snapshots/{second.id}".encode()
        with pytest.raises(BardError):
            tree.attributes(f"/snapshots/{second.id}/src".encode())
        assert tree.read(f"/snapshots/{first.id}/src/file".encode(), 3, 99) == b"tent"
        for path in (b"/other", b"/snapshots/\xff", b"/by-date/_", b"/snapshots/" + b"f" * 33):
            with pytest.raises(OSError) as failure:
                tree.attributes(path)
            assert failure.value.errno == errno.ENOENT
