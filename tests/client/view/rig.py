"""A view of the archive tests' store."""

from contextlib import contextmanager
from unittest.mock import patch

from bard.client.repository import Repository
from bard.client.view import catalogue
from bard.client.view.view import open_view
from tests.archive.rig import SECRET


@contextmanager
def viewing(rig, patience_s=120):
    """Yield a view. What it says is added to the rig's notices."""
    repository = Repository(rig.store, SECRET, rig.cache, None)
    with (
        patch.object(catalogue, "REFRESH_PATIENCE_S", patience_s),
        open_view(repository, patience_s, rig.observer.notice) as view,
    ):
        yield view


def newest(view, path):
    """The place of a path below `src` in the newest snapshot."""
    snapshot = view.catalogue.record([*view.catalogue.listing().names][-1])
    return view.find(snapshot, b"src/" + path)


def content(view, path):
    return b"".join(view.pieces(newest(view, path)))
