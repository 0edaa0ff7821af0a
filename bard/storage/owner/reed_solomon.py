"""The erasure code in plain Python, for machines without pyeclib. It gives the same blocks.

The field is GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1. Blocks 0 to k-1 are the data. Block i from k
on is the sum over j of data block j times 1 / (i XOR j): a Cauchy matrix, so any k blocks will do.
A block is multiplied by `bytes.translate`, and blocks are added as big integers.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

_MODULUS = 0x11D


@cache
def _times(factor: int) -> bytes:
    """The table of every byte times `factor`."""
    table = [0]
    for _ in range(8):  # each further bit adds the next doubling of the factor
        table += [product ^ factor for product in table]
        factor = (factor << 1) ^ (_MODULUS if factor & 0x80 else 0)
    return bytes(table)


def _inverse(value: int) -> int:
    return _times(value).index(1)


def _row(index: int, k: int) -> bytes:
    """The factors by which the data blocks go into block `index`."""
    return bytes(j == index if index < k else _inverse(index ^ j) for j in range(k))


def _combine(factors: bytes, blocks: Sequence[bytes]) -> bytes:
    """The sum of the blocks, each times its factor."""
    total = 0
    for factor, block in zip(factors, blocks, strict=True):
        if factor:
            total ^= int.from_bytes(block.translate(_times(factor)), "little")
    return total.to_bytes(len(blocks[0]), "little")


@lru_cache(maxsize=256)
def _solve(indices: tuple[int, ...]) -> list[bytes]:
    """For each data block, the factors by which these k blocks give it. Gauss-Jordan."""
    k = len(indices)
    rows = [_row(index, k) + _row(place, k) for place, index in enumerate(indices)]
    for column in range(k):
        found = next(at for at in range(column, k) if rows[at][column])
        pivot = rows[found].translate(_times(_inverse(rows[found][column])))
        rows[found] = rows[column]
        rows = [_combine(bytes([1, row[column]]), [row, pivot]) for row in rows]
        rows[column] = pivot
    return [row[k:] for row in rows]


def encode(data: bytes, k: int, width: int) -> list[bytes]:
    """Cut the data into k equal blocks, padded with zeros, and add parity up to `width`."""
    each = -(-len(data) // k)
    blocks = [data[at * each : (at + 1) * each].ljust(each, b"\0") for at in range(k)]
    return blocks + [_combine(_row(index, k), blocks) for index in range(k, width)]


def decode_one(blocks: Mapping[int, bytes], k: int, index: int) -> bytes:
    """One data block, from itself or from any k or more blocks by index."""
    if index in blocks:
        return blocks[index]
    indices = tuple(sorted(blocks)[:k])
    return _combine(_solve(indices)[index], [blocks[one] for one in indices])


def decode(blocks: Mapping[int, bytes], k: int) -> list[bytes]:
    """The k data blocks, from any k or more blocks by index."""
    return [decode_one(blocks, k, index) for index in range(k)]
