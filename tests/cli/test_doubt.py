"""The commands and the Python API over a store that admits to a doubt."""

from pathlib import Path

import pytest

from bard.api import Backups
from bard.archive.archive import open_archive
from bard.doubt import Doubt
from bard.errors import ObjectUnreadable


class Hiding:
    """Makes the store act as a reader does that has too few shards of the `hidden` objects."""

    def __init__(self, store):
        self.hidden, self.is_unbounded, self.lists_them = set(), False, False
        self._list, self._get, self._delete = store.list, store.get, store.delete
        store.list, store.get, store.delete = self.list, self.get, self.delete
        store.doubt = self.doubt

    def names(self, prefix=""):
        return [name for name, _ in self._list(prefix)]

    def list(self, prefix):
        return [one for one in self._list(prefix) if self.lists_them or one.name not in self.hidden]

    def get(self, name):
        if name in self.hidden:
            raise ObjectUnreadable(f"{name} is out of reach.")
        return self._get(name)

    def delete(self, name):
        self.hidden.discard(name)
        self._delete(name)

    def doubt(self, prefix):
        doubt = Doubt(("node2",), tuple(sorted(self.hidden)), self.is_unbounded)
        return doubt.about(lambda name: name.startswith(prefix))


@pytest.fixture
def hiding(bard, store):
    """Two snapshots, of which the second adds a thesis."""
    bard("backup", "photos")
    Path("photos/thesis").write_text("thesis")
    bard("backup", "photos")
    return Hiding(store)


def short_id(name):
    return name.rpartition("-")[2][:8]


@pytest.mark.parametrize("lists_them", [False, True])
@pytest.mark.parametrize(
    ("command", "shows"),
    [
        ("snapshots", "photos"),
        ("restore latest --target out", "Restored"),
        ("ls latest", "cat.jpg"),
        ("dump latest photos/2024/cat.jpg", "cat"),
        ("find cat.jpg", "cat.jpg"),
        ("find cat.jpg --snapshot latest", "cat.jpg"),
        ("diff latest latest", "No differences"),
    ],
)
def test_reading_goes_on_in_doubt_and_says_so(bard, hiding, command, shows, lists_them):
    newest = hiding.names("snapshot/")[-1]
    hiding.hidden, hiding.lists_them = {newest}, lists_them
    done = bard(*command.split(), code=3)
    assert shows in done.out and "thesis" not in done.out
    assert done.err.count("A newer snapshot may exist: node2 has not been heard from") == 1
    assert short_id(newest) in done.err


def test_a_doubt_about_an_older_snapshot_does_not_touch_the_latest(bard, hiding):
    oldest, newest = hiding.names("snapshot/")
    hiding.hidden = {oldest}
    assert bard("restore", "latest", "--target", "out").err == ""
    assert len(bard("snapshots", "--json", code=3).json) == 1
    assert "out of reach" in bard("ls", short_id(oldest), code=1).err
    hiding.is_unbounded = True
    bard("ls", "latest", code=3)
    bard("ls", short_id(newest))
    assert "within reach" in bard("ls", "zz", code=1).err


def test_nothing_within_reach_is_not_called_no_snapshots(bard, hiding):
    hiding.hidden = set(hiding.names())
    assert bard("snapshots", code=3).out == ""
    assert "No snapshot is within reach" in bard("restore", "latest", "-t", "out", code=1).err


def test_a_pack_out_of_reach_is_not_called_lost(bard, hiding):
    hiding.hidden = set(hiding.names("data/"))
    bard("snapshots")
    assert "out of reach: node2" in bard("restore", "latest", "-t", "out", code=1).err


@pytest.mark.parametrize("hidden", ["snapshot/", "index/", "pending/", None])
@pytest.mark.parametrize(
    "command",
    ["prune", "prune -n", "forget --keep-last 1", "forget latest", "forget {} --prune"],
)
def test_nothing_is_deleted_in_doubt(bard, hiding, command, hidden):
    before = hiding.names()
    hiding.is_unbounded = hidden is None
    hiding.hidden = {(hiding.names(hidden) or [hidden + "x"])[-1]} if hidden else set()
    refused = bard(*command.format(short_id(hiding.names("snapshot/")[0])).split(), code=1)
    assert "node2 has not been heard from" in refused.err and hiding.names() == before


def test_a_doubt_that_arises_during_a_prune_stops_it(bard, store, hiding):
    packs, listing = hiding.names("data/"), store.list

    def list_and_hide(prefix):
        if prefix == "snapshot/":
            hiding.hidden = {hiding.names(prefix)[-1]}
        return listing(prefix)

    store.list = list_and_hide
    bard("prune", "--max-unused", "0%", code=1)
    assert hiding.names("data/") == packs


def test_a_doubtful_snapshot_can_be_given_up_by_its_id(bard, hiding):
    newest = hiding.names("snapshot/")[-1]
    hiding.hidden = {newest}
    assert f"`bard forget {short_id(newest)}`" in bard("prune", code=1).err
    bard("forget", short_id(newest))
    assert bard("prune", "--json").json["removed_packs"]


def test_a_backup_in_doubt_is_numbered_after_the_doubtful(bard, hiding):
    hiding.hidden = {hiding.names("snapshot/")[-1]}
    bard("backup", "photos")
    assert [name[9:21].lstrip("0") for name in hiding.names("snapshot/")] == ["1", "2", "3"]
    bard("ls", "latest")


def test_the_python_api_shows_the_doubt(store, hiding):
    with open_archive(store, bytes(32)) as archive:
        backups = Backups(archive)
        assert backups.doubt() is None
        old, new = backups.snapshots()
        hiding.hidden = {hiding.names("snapshot/")[-1]}
        doubt, result = backups.doubt(), backups.restore("latest", "out")
    assert (doubt.unheard, doubt.snapshot_ids) == (("node2",), (new.id,))
    assert (result.snapshot, result.notices) == (old, (doubt.message,))
