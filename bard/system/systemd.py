"""A service as a systemd user unit."""

import os
import re
import shutil
from pathlib import Path

from bard.errors import BardError
from bard.system.services import Service, ask, complaint, require, write_definition

_SYSTEMCTL = ("systemctl", "--user")
_UNIT = """\
# Written by `bard service install`, which replaces it. Add to it with `systemctl --user edit`.

[Unit]
Description=bard node ({name})
# A node that gives up restarting is evicted in the end.
StartLimitIntervalSec=0

[Service]
ExecStart={command}
{environment}Restart=always
RestartSec=10s
TimeoutStopSec=30s
UMask=0077

[Install]
WantedBy=default.target
"""


def _quote(word: str) -> str:
    """One word of a unit file, in ASCII, with no specifier in it."""
    plain = range(0x20, 0x7F)
    escaped = (
        chr(byte) if byte in plain and byte not in b"\"'\\" else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return '"' + "".join(escaped).replace("%", "%%") + '"'


def unit_text(service: Service) -> str:
    command = service.command
    if not re.fullmatch(r"[\w/.+ -]+", command[0], re.ASCII):
        # systemd refuses quotes and the like in a program's path, but takes them in an argument.
        command = ("/bin/sh", "-c", 'exec "$@"', "sh", *command)
    settings = (_quote(f"{key}={value}") for key, value in service.environment.items())
    return _UNIT.format(
        name=service.name,
        command=" ".join(_quote(word.replace("$", "$$")) for word in command),
        environment="".join(f"Environment={setting}\n" for setting in settings),
    )


class Systemd:
    """`services.Manager` on Linux."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._unit = f"{service.name}.service"
        settings = Path(os.environ.get("XDG_CONFIG_HOME", ""))
        settings = settings if settings.is_absolute() else Path.home() / ".config"
        self.file = settings / "systemd/user" / self._unit

    def install(self) -> list[str]:
        if shutil.which("systemctl") is None:
            raise BardError(
                "No service installed: this system has no systemd. Have its own service manager, "
                "or an @reboot line in your crontab, run `bard node run` with this --home."
            )
        if (probe := ask(*_SYSTEMCTL, "show-environment")).returncode:
            raise BardError(
                f"No service installed: this user's systemd does not answer ({complaint(probe)}). "
                "Log in as this user, not through su or sudo, and run the command again; or run "
                f"`sudo loginctl enable-linger {os.getuid()}` and set "
                f"XDG_RUNTIME_DIR=/run/user/{os.getuid()}. Where systemd does not run at all, as "
                "in a container, have something else keep `bard node run` going."
            )
        write_definition(self.file, unit_text(self._service).encode())
        require(*_SYSTEMCTL, "daemon-reload")
        require(*_SYSTEMCTL, "enable", self._unit)
        require(*_SYSTEMCTL, "restart", self._unit)
        return [_linger(), f"If it does not come up, see `journalctl --user -u {self._unit}`."]

    def uninstall(self) -> list[str]:
        probe = ask(*_SYSTEMCTL, "show-environment")
        if not probe.returncode:
            require(*_SYSTEMCTL, "disable", "--now", self._unit)
        (self.file.parent / "default.target.wants" / self._unit).unlink(missing_ok=True)
        self.file.unlink()
        if probe.returncode:
            return [
                f"This user's systemd does not answer ({complaint(probe)}). If the node still "
                f"runs, log in and stop it with `systemctl --user stop {self._unit}`."
            ]
        require(*_SYSTEMCTL, "daemon-reload")
        return []


def _linger() -> str:
    """Have this user's services run with nobody logged in, and say whether they now do."""
    user = str(os.getuid())
    if ask("loginctl", "show-user", user, "--property=Linger").stdout.strip() == "Linger=yes":
        return "It starts at boot, and goes on when you log out."
    if not ask("loginctl", "--no-ask-password", "enable-linger", user).returncode:
        return "Lingering is now on for this user: it starts at boot, and goes on when you log out."
    return (
        "It runs only while you are logged in. To have it start at boot and stay, run "
        f"`sudo loginctl enable-linger {user}`."
    )
