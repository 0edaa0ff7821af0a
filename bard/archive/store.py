"""The object store that an archive lives in."""

import re
from typing import NamedTuple, Protocol

from bard.errors import BardError

MAX_OBJECT_BYTES = 8 << 20
_NAME = re.compile(r"[a-z0-9._/-]{1,200}")


class Listed(NamedTuple):
    name: str
    size: int


class ObjectStore(Protocol):
    """Named blobs. Methods block, may be called from several threads, and raise `BardError`.

    A name is up to 200 characters of `a-z 0-9 . _ - /`.
    """

    def put(self, name: str, data: bytes | bytearray | memoryview, headroom: bool = False) -> None:
        """Store an object, all or nothing, durable on return. `data` is not kept.

        With `headroom` it may pass the quota a little, for a caller that is freeing space.
        """

    def get(self, name: str) -> bytes:
        """Raises `ObjectMissing` or `ObjectUnreadable` when the fault is this object's alone."""

    def list(self, prefix: str) -> list[Listed]:
        """The objects whose names start with `prefix`, by name."""

    def delete(self, name: str) -> None:
        """Remove an object if it is there."""


def check_object(name: str, size: int = 0) -> None:
    if not _NAME.fullmatch(name):
        raise BardError(f"{name!r} is not an object name.")
    if size > MAX_OBJECT_BYTES:
        raise BardError(f"The object {name} is larger than {MAX_OBJECT_BYTES} bytes.")


def is_over_quota(error: BardError) -> bool:
    return str(error).startswith("Over quota")
