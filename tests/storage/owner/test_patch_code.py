from itertools import combinations
from random import Random

import pytest

from bard.storage.owner import coding, patch_code
from bard.storage.records import StoreInfo


def pieces_of(data, k, width, depths):
    shards = coding.split(data, k, width)
    infos = [
        StoreInfo("a", bytes(16), at, k, width, len(shards[0]), bytes(32), b"")
        for at in range(width)
    ]
    return infos[0], [
        patch_code.Piece(at, patch_code.make_pieces(data, infos[at], depth)[at])
        for at, depth in enumerate(depths)
    ]


@pytest.mark.parametrize("size", [1, 7, 100_003])
@pytest.mark.parametrize("depth", range(5))
def test_each_layer_makes_any_set_of_one_holder_fewer_enough(size, depth):
    data = Random(size).randbytes(size)
    info, pieces = pieces_of(data, 5, 6, [depth] * 6)
    for chosen in combinations(pieces, 5 - depth):
        assert list(patch_code.candidates(info, chosen, 0)) == [data]
        assert list(patch_code.candidates(info, chosen[1:], 0)) == []


def test_holders_at_different_depths_read_together():
    data = Random(0).randbytes(5000)
    info, pieces = pieces_of(data, 5, 6, [3, 2, 1])
    assert list(patch_code.candidates(info, pieces, 0)) == []  # each layer has too few
    info, pieces = pieces_of(data, 5, 6, [3, 3, 1])
    assert list(patch_code.candidates(info, pieces, 0)) == [data]


def test_a_shard_with_its_patch_is_as_small_as_one_of_the_narrower_code():
    _, pieces = pieces_of(bytes(1 << 20), 5, 6, [1, 2, 3])
    for piece, k in zip(pieces, (4, 3, 2), strict=True):
        assert 0 < sum(map(len, piece.layers)) - (1 << 20) // k < 1000


def test_a_wide_code_has_few_places_to_spare():
    info, pieces = pieces_of(b"data", 20, 29, [3] * 17)
    assert patch_code.deepest(info) == 3
    assert list(patch_code.candidates(info, pieces, 0)) == [b"data"]


def test_shards_of_what_is_too_large_for_an_object_get_no_patch():
    assert patch_code.deepest(StoreInfo("a", bytes(16), 0, 20, 29, 1 << 20, bytes(32), b"")) == 0
