"""A home's node as a service of the user who runs bard."""

import os
import re
import sys

from blake3 import blake3

from bard import system
from bard.home.folder import Home
from bard.home.settings import read_settings
from bard.system.launchd import Launchd
from bard.system.services import Manager, Service
from bard.system.systemd import Systemd

_INHERITED = ("PYTHONPATH", system.SWITCH)  # they decide which code runs


def describe(home: Home) -> Service:
    """The service of a home. Its name follows from the real path, so each home has just one."""
    path = home.path.resolve()
    label = "-".join(re.findall("[A-Za-z0-9]+", path.name[:32])) or "home"
    environment = {key: os.environ[key] for key in _INHERITED if os.environ.get(key)}
    if folders := environment.get("PYTHONPATH"):
        absolute = map(os.path.abspath, folders.split(os.pathsep))
        environment["PYTHONPATH"] = os.pathsep.join(absolute)
    return Service(
        f"bard-{label}-{blake3(os.fsencode(path)).hexdigest(4)}",
        # -P: a folder named `bard` in the working directory must not be imported.
        (sys.executable, "-P", "-m", "bard", "--home", str(path), "node", "run"),
        environment,
        Home(path).log_file,
    )


def _manager(home: Home) -> Manager:
    return (Launchd if system.IS_MACOS else Systemd)(describe(home))


def install(home: Home) -> list[str]:
    """Install and start the home's service, or renew and restart it. Returns lines to show."""
    home.require_backups()  # a broken home is best explained before there is a service
    read_settings(home.settings_file)
    manager = _manager(home)
    rival = None if manager.file.exists() else home.running_pid()
    notes = manager.install()
    if rival is not None:
        notes.append(
            f"A node already runs on this home (process {rival}). "
            "Stop it, and the service takes over within 10 seconds."
        )
    return [f"Installed {manager.file}, which keeps the node of {home.path} running.", *notes]


def uninstall(home: Home) -> list[str]:
    """Stop and remove the home's service. The home need not exist. Returns lines to show."""
    manager = _manager(home)
    if not manager.file.exists():
        return [f"{home.path} has no service. If you meant another home, name it with --home."]
    notes = manager.uninstall()
    return [
        f"Removed {manager.file}. The home is untouched.",
        *notes,
        "A member whose node stays off for longer than max_response_time can be evicted.",
    ]
