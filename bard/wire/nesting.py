"""How deeply MessagePack is nested, found without recursion.

The decoder skips surplus fields recursively, so whether deep junk decodes would depend on the
caller's stack. Replicas must all read a command alike, so the limit has to be our own.
"""

from contextlib import suppress

_Data = bytes | bytearray | memoryview

# By first byte: the size of the length that follows, and what each unit of that length stands for.
_BYTES, _ITEMS, _PAIRS = 0, 1, 2
_SIZED = {
    **{0xC4 + step: (1 << step, _BYTES, 0) for step in range(3)},  # bin
    **{0xC7 + step: (1 << step, _BYTES, 1) for step in range(3)},  # ext, with a type
    **{0xD9 + step: (1 << step, _BYTES, 0) for step in range(3)},  # str
    **{0xDC + step: (2 << step, _ITEMS, 0) for step in range(2)},
    **{0xDE + step: (2 << step, _PAIRS, 0) for step in range(2)},
}
_FIXED = {
    **{0xA0 + size: size for size in range(32)},  # str
    **{0xCA + step: 4 << step for step in range(2)},  # float
    **{0xCC + step: 1 << step % 4 for step in range(8)},  # int
    **{0xD4 + step: 1 + (1 << step) for step in range(5)},  # ext
}


def _read_head(data: _Data, at: int) -> tuple[int, int]:
    """How many items the value at `at` contains, and where the next value or item starts."""
    first, items = data[at], 0
    at += 1 + _FIXED.get(first, 0)
    if 0x80 <= first < 0xA0:
        items = (first & 15) * (_PAIRS if first < 0x90 else _ITEMS)
    elif first in _SIZED:
        width, each, extra = _SIZED[first]
        length = int.from_bytes(data[at : at + width])
        items = length * each
        at += width + extra + (0 if each else length)
    return items, at


def is_deeper_than(data: _Data, limit: int) -> bool:
    """Whether one well-formed value is nested more than `limit` levels deep."""
    at, left = 0, [1]  # the items still to come, at each level
    while left:
        if not left[-1]:
            left.pop()
            continue
        left[-1] -= 1
        items, at = _read_head(data, at)
        if items:
            left.append(items)
            if len(left) > limit + 1:
                return True
    return False


def _skip(data: _Data, at: int, values: int) -> int:
    while values:
        items, at = _read_head(data, at)
        values += items - 1
    return at


def shorten_array(data: _Data, count: int) -> _Data:
    """An encoded array, cut to its first `count` items. Anything else is returned as it is."""
    with suppress(IndexError):
        items, start = _read_head(data, 0)
        is_array = data[0] >> 4 == 9 or data[0] in (0xDC, 0xDD)
        if is_array and items > count and _skip(data, 0, 1) == len(data):
            return b"\xdc" + count.to_bytes(2) + data[start : _skip(data, start, count)]
    return data
