"""What replicas must read and write alike, whatever their release or their stack."""

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bard.rsm.machine import open_batch
from bard.rsm.records import Batch
from bard.wire.codec import MAX_DEPTH, Record, decode, encode
from bard.wire.nesting import is_deeper_than, shorten_array
from bard.wire.versions import Added, encode_state

LEAVES = st.one_of(
    st.none(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=300),
    st.binary(max_size=300),
    st.builds(msgspec.msgpack.Ext, st.just(1), st.binary(max_size=20)),
)
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=20) | st.dictionaries(st.text(), inner)
)


class Grown(Record, frozen=True):
    old: int = 0
    first: Added[int] = 0
    second: Added[tuple[int, ...]] = ()


def depth_of(value):
    items = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(depth_of, items)) if isinstance(items, list) and items else 0


def test_added_fields_are_left_out_until_they_are_used():
    assert encode_state({"a": [Grown()]}) == encode({"a": [[0]]})
    assert encode_state(Grown(0, 1)) == encode([0, 1])
    assert decode(encode_state(Grown(0, 0, (1,))), Grown) == Grown(0, 0, (1,))


@given(VALUES)
def test_nesting_is_measured_exactly(value):
    data, depth = encode([value]), 1 + depth_of(value)
    assert is_deeper_than(data, depth - 1) and not is_deeper_than(data, depth)


@pytest.mark.parametrize("depth", [1, MAX_DEPTH - 1, MAX_DEPTH, 600, 900, 950, 5000])
def test_whether_a_batch_decodes_does_not_depend_on_the_stack(depth):
    plain = encode(Batch(1, 2))
    value = bytes([plain[0] + 1]) + plain[1:] + b"\x91" * depth + b"\xc0"

    def open_below(frames):
        return open_below(frames - 1) if frames else open_batch(value)

    assert open_below(0) == open_below(400) == (Batch(1, 2) if depth < MAX_DEPTH else None)


@given(VALUES, VALUES)
def test_an_array_is_shortened_to_exactly_its_first_items(kept, surplus):
    data = encode([kept, 1, surplus])
    assert shorten_array(data, 2) == b"\xdc\0\2" + encode(kept) + encode(1)
    for other in (data[:-1], data + b"\0", encode([kept]), encode({1: 2, 3: surplus})):
        assert shorten_array(other, 2) == other
