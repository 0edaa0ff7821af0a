from itertools import combinations
from random import Random

import pytest

from bard.errors import ObjectUnreadable
from bard.storage.owner.coding import coded_size, join, split


@pytest.mark.parametrize(("k", "width"), [(1, 2), (3, 4), (4, 7)])
@pytest.mark.parametrize("size", [0, 1, 2, 5, 12, 1000, 65_537])
def test_any_k_shards_give_the_object_back(k, width, size):
    data = Random(size).randbytes(size)
    shards = split(data, k, width)
    assert sum(map(len, shards)) == coded_size(size, k, width)
    for indexes in combinations(reversed(range(width)), k):
        assert join({index: bytearray(shards[index]) for index in indexes}, k, width, size) == data


@pytest.mark.parametrize("at", [0, 4, 8, 12, 54, 60])
def test_junk_from_an_intruder_is_unreadable_and_never_reaches_the_library_unchecked(at):
    shards = dict(enumerate(map(bytearray, split(bytes(1000), 3, 4))))
    del shards[0]
    shards[3][at] ^= 0x40
    with pytest.raises(ObjectUnreadable):
        join(shards, 3, 4, 1000)
