"""The header of a storer's files: a magic word, a version, and a record of stated length."""

from bard.errors import Malformed, UnknownVersion

VERSION = 1
SHARD_MAGIC = b"bardshd"
RELEASE_MAGIC = b"bardrel"
PATCH_MAGIC = b"bardpat"


def make_header(magic: bytes, body: bytes) -> bytes:
    return magic + bytes([VERSION]) + len(body).to_bytes(4, "big") + body


def split_header(magic: bytes, data: bytes) -> tuple[memoryview, memoryview]:
    """The header's record, and what follows it. Raises `Malformed`."""
    if len(data) < 12 or data[:7] != magic:
        raise Malformed("The file has no header.")
    if data[7] != VERSION:
        raise UnknownVersion("shard file", data[7])
    end = 12 + int.from_bytes(data[8:12], "big")
    return memoryview(data)[12:end], memoryview(data)[end:]
