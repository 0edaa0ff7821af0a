"""What commands share: the member's home, its node, and JSON output."""

import json
import shlex
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from bard.archive.store import ObjectStore
from bard.errors import BardError

if TYPE_CHECKING:
    from bard.client.home import Home
    from bard.client.node import NodeClient

NEEDS_ATTENTION = 3  # the exit code for "done in part"

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


class Repository(NamedTuple):
    """One member's backups, and what it takes to read them."""

    store: ObjectStore
    secret: bytes
    cache_dir: Path
    home: Path


def current_home() -> "Home":
    from bard.client.home import Home, default_path

    chosen: Path | None = click.get_current_context().find_root().params.get("home")
    return Home(chosen or default_path())


def _start_command(home: "Home") -> str:
    from bard.client.home import CHARTER

    path = home.path.resolve()
    if (path.parent / CHARTER).is_file():  # a local group keeps its charter beside the homes
        return shlex.join(["bard", "cluster", "start", str(path.parent), path.name])
    return shlex.join(["bard", "--home", str(path), "node", "run"])


@contextmanager
def open_node() -> Iterator["NodeClient"]:
    """A client of the node whose home the command line names."""
    from bard.client.node import NodeClient
    from bard.node.settings import read_settings

    home = current_home()
    identity = home.read_identity()
    address = read_settings(home.settings_file).api
    with closing(NodeClient(address, identity.signer(), _start_command(home))) as client:
        yield client


@contextmanager
def open_repository(kit: Path | None = None) -> Iterator[Repository]:
    from bard.client.malloc import keep_large_buffers

    if kit is not None:
        raise BardError(
            "This bard reads backups only through the member's own node. Use --home, not --kit."
        )
    keep_large_buffers()
    home = current_home()
    with open_node() as client:
        yield Repository(client, home.read_identity().data_secret, home.cache_dir, home.path)
