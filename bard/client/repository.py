"""Opens a member's backups through its own node, or with its kit alone."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bard.archive.store import ObjectStore
from bard.client.node_client import NodeClient
from bard.home.device import read_device
from bard.home.folder import CHARTER, Home
from bard.home.settings import read_settings

if TYPE_CHECKING:
    from bard.archive.archive import Archive
    from bard.wire.kit import Passphrase


class Repository(NamedTuple):
    """One member's backups, and what it takes to read them."""

    store: ObjectStore
    secret: bytes
    cache_dir: Path | None  # None with a kit, like `home`
    home: Path | None

    @contextmanager
    def open_archive(self) -> Iterator["Archive"]:
        """Open the archive in the store. Its backups leave out the home and the cache."""
        from bard.archive.archive import open_archive

        with open_archive(self.store, self.secret, self.cache_dir) as archive:
            archive.own_folders = [path for path in (self.home, self.cache_dir) if path]
            yield archive


def start_command(home: Home) -> str:
    """Return the shell command that starts this home's node."""
    path = home.path.resolve()
    if (path.parent / CHARTER).is_file():  # a local group keeps its charter beside the homes
        return shlex.join(["bard", "cluster", "start", str(path.parent), path.name])
    return shlex.join(["bard", "--home", str(path), "node", "run"])


def connect(home: Home) -> NodeClient:
    """Make a client of the home's node. It connects at its first request."""
    if home.is_device():
        from bard.client.device.client import DeviceClient

        return DeviceClient(home)
    identity = home.read_identity()
    address = read_settings(home.settings_file).api
    return NodeClient(address, identity.signer(), start_command(home))


@contextmanager
def open_home(home: Home) -> Iterator[Repository]:
    with closing(connect(home)) as client:
        secrets = read_device(home) if home.is_device() else home.read_identity()
        yield Repository(client, secrets.data_secret, home.cache_dir, home.path)


@contextmanager
def open_kit(
    kit: Path,
    peers: Sequence[str] = (),
    passphrase: "Passphrase" = None,
    as_of_ms: int | None = None,
    warn: Callable[[str], None] | None = None,
) -> Iterator[Repository]:
    """Open the backups for reading. `peers` are addresses to try besides those in the kit.

    With `as_of_ms` they are as they stood then, and `warn` is told if that may lack something.
    """
    from bard.client.kit.store import KitStore
    from bard.wire.keys import MasterSeed
    from bard.wire.kit import read_kit

    opened = read_kit(kit, passphrase)
    with closing(KitStore(opened, peers, as_of_ms, only_reads=True)) as store:
        if warn and (warning := store.warning()):
            warn(warning)
        yield Repository(store, MasterSeed(opened.seed).data_secret(), None, None)
