"""What systemd and launchd have in common: a program to keep running, and the tool that asks."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bard.errors import BardError
from bard.system.durability import flush

_PATIENCE_S = 120


@dataclass(frozen=True)
class Service:
    name: str  # of letters, digits and dashes
    command: tuple[str, ...]
    environment: dict[str, str]
    log_file: Path  # for a manager that keeps no log


class Manager(Protocol):
    """This user's service manager, for one service."""

    file: Path

    def install(self) -> list[str]:
        """Write the file, and start or restart the service. Returns what the user should know."""

    def uninstall(self) -> list[str]:
        """Stop the service, and remove its file. Returns what the user should know."""


def ask(*command: str) -> subprocess.CompletedProcess[str]:
    """Run a manager's tool. One that is missing counts as one that failed."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE_S,
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]}: {error.strerror}")
    except subprocess.TimeoutExpired:
        raise BardError(
            f"`{shlex.join(command)}` gave no answer. Check the service manager, then try again."
        ) from None


def complaint(result: subprocess.CompletedProcess[str]) -> str:
    """What a tool that failed has said, on one line."""
    return " ".join(result.stderr.split()).rstrip(".") or f"exit code {result.returncode}"


def require(*command: str) -> None:
    """Run a manager's tool, and raise if it fails."""
    if (result := ask(*command)).returncode:
        raise BardError(
            f"`{shlex.join(command)}` failed ({complaint(result)}). Put that right and run the "
            "command again, or remove the service with `bard service uninstall`."
        )


def write_definition(path: Path, data: bytes) -> None:
    """Replace a service's file in one step. launchd refuses one that others may write to."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    try:
        with draft.open("wb") as file:
            os.fchmod(file.fileno(), 0o644)
            file.write(data)
            file.flush()
            flush(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
