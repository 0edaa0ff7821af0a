"""Merkle trees over payloads. A root binds the payload's size and every leaf's place."""

from collections.abc import Sequence

from blake3 import blake3

from bard.wire.codec import Buffer, digest

LEAF_BYTES = 32 << 10
_LEAF_KEY = digest(b"bard 1 leaf")


def leaf_count(size: int) -> int:
    return -(-size // LEAF_BYTES)


def leaf_size(size: int, number: int) -> int:
    return min(LEAF_BYTES, size - number * LEAF_BYTES)


def leaf(payload: Buffer, number: int) -> memoryview:
    return memoryview(payload)[number * LEAF_BYTES : (number + 1) * LEAF_BYTES]


def leaf_hashes(payload: Buffer) -> list[bytes]:
    view, starts = memoryview(payload), range(0, len(payload), LEAF_BYTES)
    return [blake3(view[at : at + LEAF_BYTES], key=_LEAF_KEY).digest() for at in starts]


def _parents(level: Sequence[bytes]) -> list[bytes]:
    """The next level up. A node without a sibling moves up unchanged."""
    pairs = [digest(b"\1" + level[at] + level[at + 1]) for at in range(0, len(level) - 1, 2)]
    return pairs + list(level[2 * len(pairs) :])


def root_of(size: int, hashes: Sequence[bytes]) -> bytes:
    """The root of a payload of `size` bytes, from its leaf hashes."""
    while len(hashes) > 1:
        hashes = _parents(hashes)
    return digest(b"\2" + size.to_bytes(8, "big") + b"".join(hashes))


def root(payload: Buffer) -> bytes:
    return root_of(len(payload), leaf_hashes(payload))


def path_to(hashes: Sequence[bytes], number: int) -> tuple[bytes, ...]:
    """The siblings on the way up from one leaf."""
    path = []
    while len(hashes) > 1:
        if number ^ 1 < len(hashes):
            path.append(hashes[number ^ 1])
        hashes, number = _parents(hashes), number // 2
    return tuple(path)


def root_from_path(size: int, number: int, leaf_hash: bytes, path: Sequence[bytes]) -> bytes | None:
    """The root that a leaf and its siblings lead to.

    None if there is no such leaf, or the path has the wrong length for it.
    """
    width, node, siblings = leaf_count(size), leaf_hash, list(path)
    if not 0 <= number < width:
        return None
    while width > 1:
        if number ^ 1 < width:
            if not siblings:
                return None
            sibling = siblings.pop(0)
            node = digest(b"\1" + (sibling + node if number & 1 else node + sibling))
        width, number = (width + 1) // 2, number // 2
    return None if siblings else root_of(size, [node])
