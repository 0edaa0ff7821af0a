"""A service as a launchd agent."""

import os
import plistlib
import time
from pathlib import Path

from bard.errors import BardError
from bard.system.services import Service, ask, complaint, require, write_definition

_STOP_S = 30
_POLL_S = 0.25


def agent_plist(service: Service) -> bytes:
    agent = {
        "Label": service.name,
        "ProgramArguments": list(service.command),
        "EnvironmentVariables": service.environment,
        "RunAtLoad": True,
        "KeepAlive": True,
        "ThrottleInterval": 10,
        "ExitTimeOut": _STOP_S,
        "Umask": 0o077,
        "StandardErrorPath": str(service.log_file),
    }
    try:
        data = plistlib.dumps(agent)
    except ValueError:
        data = b""
    if not data or plistlib.loads(data) != agent:
        raise BardError(
            "No service installed: launchd takes no path with a control character or one that is "
            "not UTF-8. Move the home, or bard itself, to a plainer path."
        )
    return data


class Launchd:
    """`services.Manager` on macOS."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._domain = f"gui/{os.getuid()}"
        self._target = f"{self._domain}/{service.name}"
        self.file = Path.home() / "Library/LaunchAgents" / f"{service.name}.plist"

    def install(self) -> list[str]:
        plist = agent_plist(self._service)
        if (probe := ask("launchctl", "print", self._domain)).returncode:
            raise BardError(
                f"No service installed: this user has no desktop session ({complaint(probe)}). "
                "Log in at the Mac's screen, and run the command again without sudo."
            )
        self._unload()
        write_definition(self.file, plist)
        require("launchctl", "enable", self._target)
        require("launchctl", "bootstrap", self._domain, str(self.file))
        return [
            "It starts when you log in, and runs until you log out.",
            f"If it does not come up, see {self._service.log_file}.",
        ]

    def uninstall(self) -> list[str]:
        self._unload()
        self.file.unlink()
        return []

    def _is_loaded(self) -> bool:
        return not ask("launchctl", "print", self._target).returncode

    def _unload(self) -> None:
        """Stop the agent and wait for it. `bootout` may return, or fail, while it is stopping."""
        if not self._is_loaded():
            return
        result = ask("launchctl", "bootout", self._target)
        for _ in range(int((_STOP_S + 5) / _POLL_S)):
            if not self._is_loaded():
                return
            time.sleep(_POLL_S)
        raise BardError(
            f"launchd has not stopped the node ({complaint(result)}). "
            f"See `launchctl print {self._target}`, then run the command again."
        )
