"""Reaching a node from outside its container."""

import io
import os
import tarfile
import time

from bard.errors import BardError
from bard.home.folder import Home
from bard.home.settings import VERSION, read_settings
from bard.net.address import Address

PUBLISHED_API = "BARD_PUBLISHED_API"
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def api_address(home: Home) -> Address:
    """Return where the user finds the API. A container is told where its port is published."""
    if published := os.environ.get(PUBLISHED_API):
        try:
            return Address.parse(published)
        except BardError as error:
            raise BardError(f"{PUBLISHED_API}: {error}") from None
    host, port = read_settings(home.settings_file).api
    return Address(_LOOPBACK.get(host, host), port)


def client_home(home: Home) -> bytes:
    """Pack a home for commands only, with no node, as a tar of one folder named for the member."""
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
