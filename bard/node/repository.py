"""Opens a member's backups through its own node."""

import shlex
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from bard.archive.store import ObjectStore
from bard.client.home import CHARTER, Home
from bard.client.node import NodeClient
from bard.node.settings import read_settings


class Repository(NamedTuple):
    """One member's backups, and what it takes to read them."""

    store: ObjectStore
    secret: bytes
    cache_dir: Path | None  # None with a kit, like `home`
    home: Path | None


def _start_command(home: Home) -> str:
    path = home.path.resolve()
    if (path.parent / CHARTER).is_file():  # a local group keeps its charter beside the homes
        return shlex.join(["bard", "cluster", "start", str(path.parent), path.name])
    return shlex.join(["bard", "--home", str(path), "node", "run"])


def connect(home: Home) -> NodeClient:
    identity = home.read_identity()
    address = read_settings(home.settings_file).api
    return NodeClient(address, identity.signer(), _start_command(home))


@contextmanager
def open_home(home: Home) -> Iterator[Repository]:
    with closing(connect(home)) as client:
        yield Repository(client, home.read_identity().data_secret, home.cache_dir, home.path)
