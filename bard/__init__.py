"""Cooperative backup that needs no trust.

The names in `__all__` are the Python API. Every submodule is internal, and may change in any
release.
"""

from typing import TYPE_CHECKING

from bard import compat

if TYPE_CHECKING:
    from bard.api import (
        BackupResult,
        Backups,
        Doubt,
        Problem,
        RestoreIncomplete,
        RestoreResult,
        Snapshot,
        open_home,
        open_kit,
    )
    from bard.errors import BardError

__all__ = [
    "BackupResult",
    "Backups",
    "BardError",
    "Doubt",
    "Problem",
    "RestoreIncomplete",
    "RestoreResult",
    "Snapshot",
    "open_home",
    "open_kit",
]

compat.install()


def _load(name: str) -> object:
    """On first use, so that a command pays only for the modules that it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'bard' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("bard.errors" if name == "BardError" else "bard.api"), name)


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _load
