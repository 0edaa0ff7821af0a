"""The portable coder against pyeclib, and shards that other libraries made."""

import sys
import zlib
from pathlib import Path
from random import Random
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bard import system
from bard.storage.owner import coding
from bard.wire import merkle
from tests import needs

if not system.IS_LINUX:
    pytest.skip(needs.unable("pyeclib has no wheel for this system."), allow_module_level=True)

from pyeclib.ec_iface import ECDriver


def coder(is_portable):
    return patch.dict("os.environ", {system.SWITCH: str(int(is_portable))})


def library(k, width):
    return ECDriver(k=k, m=width - k, ec_type="isa_l_rs_cauchy")


def restamp(shard, version):
    """The shard as that version of liberasurecode would have made it."""
    return shard[:63] + version.to_bytes(4, "little") + shard[67:]


def assert_alike(data, k, width, random):
    theirs = [restamp(shard, 0x010800) for shard in library(k, width).encode(data)]
    kept = random.sample(range(width), random.randint(k, min(k + 1, width)))
    for is_portable in (True, False):
        with coder(is_portable):
            assert coding.split(data, k, width) == theirs
            assert coding.join({at: theirs[at] for at in kept}, k, width, len(data)) == data


@pytest.mark.parametrize("width", range(2, 33))
def test_both_coders_agree_on_every_code(width):
    random = Random(width)
    for k in range(1, width):
        for size in (1, 3 * k, random.randint(1, 5000)):
            assert_alike(random.randbytes(size), k, width, random)


@settings(deadline=None, derandomize=True)
@given(st.binary(min_size=1, max_size=600), st.integers(2, 29), st.randoms())
def test_both_coders_agree_on_any_data(data, width, random):
    assert_alike(data, random.randint(1, width - 1), width, random)


def test_the_portable_coder_serves_where_pyeclib_is_missing(monkeypatch):
    theirs = library(2, 4).encode(b"hello")
    monkeypatch.setitem(sys.modules, "pyeclib.ec_iface", None)
    monkeypatch.setattr(coding, "_driver", coding._driver.__wrapped__)
    with coder(False):
        assert coding.join({2: theirs[2], 3: theirs[3]}, 2, 4, 5) == b"hello"


class LaterLibrary:
    """pyeclib with other versions in its headers, which reads only its own."""

    def __init__(self, k, width):
        self._real = library(k, width)

    def encode(self, data):
        return [self._with_versions(one, 0x021F00, 0x020000) for one in self._real.encode(data)]

    def decode(self, shards):
        assert shards == [self._with_versions(one, 0x021F00, 0x020000) for one in shards]
        return self._real.decode([self._with_versions(one, 0x020E01, 0x010800) for one in shards])

    def _with_versions(self, shard, back_end, version):
        start = restamp(shard[:55] + back_end.to_bytes(4, "little") + shard[59:67], version)
        return start + zlib.crc32(start[:59]).to_bytes(4, "little") + shard[71:]


def test_another_library_changes_no_shard_and_its_old_shards_stay_true(monkeypatch):
    data = Path(__file__).read_bytes()
    before, old = coding.split(data, 3, 5), LaterLibrary(3, 5).encode(data)
    monkeypatch.setattr(coding, "_driver", LaterLibrary)
    for is_portable in (True, False):
        with coder(is_portable):
            assert coding.split(data, 3, 5) == before != old
            assert coding.join({1: old[1], 3: before[3], 4: old[4]}, 3, 5, len(data)) == data
    with coder(False):
        roots = [set(map(merkle.root, pair)) for pair in zip(before, old, strict=True)]
        assert coding.true_roots(data, 3, 5) == roots
