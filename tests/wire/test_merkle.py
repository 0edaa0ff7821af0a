from random import Random

import pytest

from bard.wire import merkle
from bard.wire.merkle import LEAF_BYTES


@pytest.mark.parametrize(
    "size", [1, LEAF_BYTES, LEAF_BYTES + 1, 5 * LEAF_BYTES, 7 * LEAF_BYTES - 9]
)
def test_each_leaf_has_a_path_to_the_root_from_its_own_place_only(size):
    payload = Random(size).randbytes(size)
    hashes, root = merkle.leaf_hashes(payload), merkle.root(payload)
    for number, leaf_hash in enumerate(hashes):
        path = merkle.path_to(hashes, number)
        places = range(-1, len(hashes) + 1)
        fits = [at for at in places if merkle.root_from_path(size, at, leaf_hash, path) == root]
        assert fits == [number]
        assert merkle.root_from_path(size, number, leaf_hash, (*path, root)) is None
        assert merkle.root_from_path(size - 1, number, leaf_hash, path) != root


def test_the_root_is_part_of_the_stored_format():
    assert (
        merkle.root(bytes(range(256)) * 300).hex()
        == "279dd77099fe6462d06caadf797d3e2c15b692a6b3db7692d6b46403abb8eb4e"
    )
