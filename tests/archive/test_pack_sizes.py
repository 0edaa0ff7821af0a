"""Packs grow to an object's limit only where that pays."""

import pytest

from bard.archive import writer
from bard.archive.pack import FULL_BYTES
from bard.archive.records import MAX_CHUNK_BYTES
from bard.archive.store import MAX_OBJECT_BYTES
from tests.archive.rig import MIB, noise


@pytest.mark.parametrize(
    ("fast_bytes_per_s", "files", "is_large"), [(0, 1, True), (2**60, 1, False), (0, 3000, False)]
)
def test_large_files_fill_large_packs_on_a_fast_store(
    rig, monkeypatch, fast_bytes_per_s, files, is_large
):
    monkeypatch.setattr(writer, "_FAST_BYTES_PER_S", fast_bytes_per_s)
    monkeypatch.setattr(writer, "_LEAST_FAST_BYTES", 0)
    for number in range(files):
        rig.write(f"{number}", noise(24 * MIB // files, number))
    rig.backup()
    largest = max(one.size for one in rig.store.list("data/"))
    assert largest <= MAX_OBJECT_BYTES
    assert (largest > FULL_BYTES + MAX_CHUNK_BYTES) == is_large
    rig.assert_restores()
