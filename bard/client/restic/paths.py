"""Reads the repository, folder and file that a request's path names."""

import hashlib
import re
import unicodedata
from urllib.parse import unquote

from bard.client.restic.repositories import Location
from bard.errors import BardError

# Read from the right, so a repository may have any name, even one of restic's own.
_END = re.compile(r"/(?:(config)|(data|keys|locks|snapshots|index)(?:/([0-9a-f]{64})?)?)\Z")
_PLAIN_NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,31}")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_UNNAMED = "_"


class BadName(BardError):
    """No repository can have this name."""


def parse_path(target: str, is_repository: bool = False) -> Location:
    """Return what a request's target names. With `is_repository`, all of it is a repository."""
    path = target.partition("?")[0]
    if is_repository or not (end := _END.search(path)):
        return Location(_stored_name(path), "", "")
    config, kind, name = end.groups("")
    return Location(_stored_name(path[: end.start()]), config or kind, config or name)


def _stored_name(path: str) -> str:
    """Return a repository's name among the objects: itself if those allow it, or else its hash."""
    text = unicodedata.normalize("NFC", unquote(path, errors="surrogateescape"))
    steps = [step for step in text.split("/") if step]
    if _CONTROL.search(text) or "." in steps or ".." in steps:
        raise BadName("A repository's name cannot have `.` or `..` steps, or control characters.")
    name = "/".join(steps)
    if not name or _PLAIN_NAME.fullmatch(name):
        return name or _UNNAMED
    return "_" + hashlib.sha256(name.encode("utf-8", "surrogateescape")).hexdigest()[:32]
