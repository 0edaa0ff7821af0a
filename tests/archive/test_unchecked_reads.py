"""A restore from a store that spares itself its checks when it is asked to."""

from pathlib import Path

import pytest

from bard.archive.workers import IN_FLIGHT
from tests.archive.rig import MIB, RecordingStore, noise


class HastyStore(RecordingStore):
    """Flips the byte at `spoilt` in whatever it gives unchecked."""

    spoilt = None

    def __init__(self, folder):
        super().__init__(folder)
        self.unchecked = []

    def get_unchecked(self, name):
        self.unchecked.append(name)
        data = bytearray(super(RecordingStore, self).get(name))
        if self.spoilt is not None:
            data[self.spoilt] ^= 0x40
        return bytes(data)


@pytest.fixture
def rig(rig):
    rig.store = HastyStore(Path("store"))
    return rig


def test_sound_packs_are_fetched_once_and_unchecked(rig):
    rig.write("film", noise(9 * MIB))
    rig.backup()
    rig.assert_restores()
    assert sorted(rig.store.unchecked) == rig.store.names("data/")
    assert not rig.store.data_gets()


@pytest.mark.parametrize("spoilt", [0, 4, 10, 100, -30, -1])  # magic, version, salt, chunk, table
@pytest.mark.parametrize("files", [1, 300])
def test_no_false_byte_reaches_a_file(rig, spoilt, files):
    for number in range(files):
        rig.write(f"{number}", noise(600_000 // files, number))
    rig.backup()
    rig.store.spoilt = spoilt
    rig.assert_restores()
    assert rig.store.unchecked == rig.store.data_gets()


def test_after_one_false_pack_the_store_checks_again(rig, monkeypatch):
    monkeypatch.setattr("bard.archive.pack.FULL_BYTES", 100_000)
    for number in range(40):
        rig.write(f"{number}", noise(100_000, number))
    rig.backup()
    rig.store.spoilt = 100
    rig.assert_restores()
    assert 0 < len(rig.store.unchecked) <= IN_FLIGHT + 1 < len(rig.store.names("data/")) / 2
