"""Reaching a node from outside its container."""

import io
import os
import tarfile
import time

from bard.client.address import Address
from bard.client.home import Home
from bard.errors import BardError
from bard.node.settings import VERSION, read_settings

PUBLISHED_API = "BARD_PUBLISHED_API"
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def api_address(home: Home) -> Address:
    """Where the user finds the API. A container is told where its port is published."""
    if published := os.environ.get(PUBLISHED_API):
        try:
            return Address.parse(published)
        except BardError as error:
            raise BardError(f"{PUBLISHED_API}: {error}") from None
    host, port = read_settings(home.settings_file).api
    return Address(_LOOPBACK.get(host, host), port)


def client_home(home: Home) -> bytes:
    """A tar file of one folder, named after the member: a home for commands, with no node."""
    name = home.read_identity().name
    settings = f'version = {VERSION}\nclient_only = true\napi = "{api_address(home)}"\n'
    contents = {
        "": b"",
        home.identity_file.name: home.identity_file.read_bytes(),
        home.charter_file.name: home.charter_file.read_bytes(),
        home.settings_file.name: settings.encode(),
        ".gitignore": b"*\n",  # it tends to be unpacked in a checkout
    }
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as tar:
        for file, data in contents.items():
            entry = tarfile.TarInfo(f"{name}/{file}")
            entry.type, entry.mode = (tarfile.REGTYPE, 0o600) if file else (tarfile.DIRTYPE, 0o700)
            entry.size, entry.mtime = len(data), int(time.time())
            tar.addfile(entry, io.BytesIO(data))
    return packed.getvalue()
