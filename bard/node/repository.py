"""Opens a member's backups through its own node, or with its kit alone."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bard.archive.store import ObjectStore
from bard.client.home import CHARTER, Home
from bard.client.node import NodeClient
from bard.node.settings import read_settings

if TYPE_CHECKING:
    from bard.wire.kit import Passphrase


class Repository(NamedTuple):
    """One member's backups, and what it takes to read them."""

    store: ObjectStore
    secret: bytes
    cache_dir: Path | None  # None with a kit, like `home`
    home: Path | None


def start_command(home: Home) -> str:
    path = home.path.resolve()
    if (path.parent / CHARTER).is_file():  # a local group keeps its charter beside the homes
        return shlex.join(["bard", "cluster", "start", str(path.parent), path.name])
    return shlex.join(["bard", "--home", str(path), "node", "run"])


def connect(home: Home) -> NodeClient:
    identity = home.read_identity()
    address = read_settings(home.settings_file).api
    return NodeClient(address, identity.signer(), start_command(home))


@contextmanager
def open_home(home: Home) -> Iterator[Repository]:
    with closing(connect(home)) as client:
        yield Repository(client, home.read_identity().data_secret, home.cache_dir, home.path)


@contextmanager
def open_kit(
    kit: Path, peers: Sequence[str] = (), passphrase: "Passphrase" = None
) -> Iterator[Repository]:
    """Read-only. `peers` are addresses to try besides those in the kit."""
    from bard.node.kit_store import KitStore
    from bard.wire.keys import MasterSeed
    from bard.wire.kit import read_kit

    opened = read_kit(kit, passphrase)
    with closing(KitStore(opened, peers)) as store:
        yield Repository(store, MasterSeed(opened.seed).data_secret(), None, None)
