"""The object store that an archive lives in."""

from typing import NamedTuple, Protocol

MAX_OBJECT_BYTES = 8 << 20


class Listed(NamedTuple):
    name: str
    size: int


class ObjectStore(Protocol):
    """Named blobs. Methods block, may be called from several threads, and raise `BardError`.

    A name is up to 200 characters of `a-z 0-9 . _ - /`.
    """

    def put(self, name: str, data: bytes | bytearray | memoryview) -> None:
        """Store an object, all or nothing, durable on return. `data` is not kept."""

    def get(self, name: str) -> bytes:
        """Raises `ObjectMissing` or `ObjectUnreadable` when the fault is this object's alone."""

    def list(self, prefix: str) -> list[Listed]:
        """The objects whose names start with `prefix`, by name."""

    def delete(self, name: str) -> None:
        """Remove an object if it is there."""
