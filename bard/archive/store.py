"""The object store that an archive lives in."""

import re
from collections.abc import Callable
from inspect import getattr_static
from typing import NamedTuple, Protocol, cast

from bard.doubt import Doubt
from bard.errors import BardError

MAX_OBJECT_BYTES = 8 << 20
_OFFSET_BYTES = 8
_NAME = re.compile(r"[a-z0-9._/-]{1,200}")


class Listed(NamedTuple):
    name: str
    size: int


class ObjectStore(Protocol):
    """Named blobs. Methods block, may be called from several threads, and raise `BardError`.

    A name is up to 200 characters of `a-z 0-9 . _ - /`. A store whose listings can be incomplete
    also defines a method `doubt(prefix)`; see `doubt_of`. One that can fetch part of an object
    is a `RangedStore` too.
    """

    def put(self, name: str, data: bytes | bytearray | memoryview, headroom: bool = False) -> None:
        """Store an object, all or nothing, durable on return. `data` is not kept.

        With `headroom` it may pass the quota a little, for a caller that is freeing space.
        """

    def get(self, name: str) -> bytes:
        """Fetch an object.

        Raises `ObjectMissing` or `ObjectUnreadable` when the fault is this object's alone.
        """

    def list(self, prefix: str) -> list[Listed]:
        """The objects whose names start with `prefix`, by name."""

    def delete(self, name: str) -> None:
        """Remove an object if it is there."""


class RangedStore(Protocol):
    def get_range(self, name: str, start: int, stop: int) -> tuple[int, bytes]:
        """Fetch at least what an object has from `start` to `stop`. Returns offset and bytes.

        The store adds what it had to fetch anyway, up to the whole object. It raises as `get` does.
        """


def _offers(store: ObjectStore, method: str) -> bool:
    # Statically, since a wrapper that forwards every name may wrap a store without the method.
    return getattr_static(store, method, None) is not None


def ranges_of(store: ObjectStore) -> RangedStore | None:
    """The store, if it can fetch part of an object."""
    return cast(RangedStore, store) if _offers(store, "get_range") else None


class _Hasty(Protocol):
    def get_unchecked(self, name: str) -> bytes:
        """Like `get`, but quicker, and the bytes may be false where those of `get` are not."""


def unchecked_reader(store: ObjectStore) -> Callable[[str], bytes] | None:
    """The store's `get_unchecked`, if it has one."""
    return cast(_Hasty, store).get_unchecked if _offers(store, "get_unchecked") else None


def encode_range(offset: int, data: bytes) -> bytes:
    """The result of `get_range`, as a node sends it."""
    return offset.to_bytes(_OFFSET_BYTES, "big") + data


def decode_range(answer: bytes) -> tuple[int, bytes]:
    return int.from_bytes(answer[:_OFFSET_BYTES], "big"), answer[_OFFSET_BYTES:]


def readers_version(store: ObjectStore) -> int:
    """The newest version that all who may have to read the store know, if the store tells."""
    return cast(_Versioned, store).readers_version() if _offers(store, "readers_version") else 1


class _Versioned(Protocol):
    def readers_version(self) -> int: ...


class _Doubting(Protocol):
    def doubt(self, prefix: str) -> Doubt: ...


def doubt_of(store: ObjectStore, *prefixes: str) -> Doubt:
    """What listings of these prefixes may lack. Ask before listing: it can clear in between."""
    if not _offers(store, "doubt"):
        return Doubt()
    doubts = [cast(_Doubting, store).doubt(prefix) for prefix in prefixes]
    return Doubt(
        tuple(sorted({member for one in doubts for member in one.unheard})),
        tuple(name for one in doubts for name in one.names),
        any(one.is_unbounded for one in doubts),
    )


def check_object(name: str, size: int = 0) -> None:
    """Raise unless an object of this name and size may be stored."""
    if not _NAME.fullmatch(name):
        raise BardError(f"{name!r} is not an object name.")
    if size > MAX_OBJECT_BYTES:
        raise BardError(f"The object {name} is larger than {MAX_OBJECT_BYTES} bytes.")


def is_over_quota(error: BardError) -> bool:
    return str(error).startswith("Over quota")
