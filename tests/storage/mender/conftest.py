import pytest

from bard.storage.mender.tolls import Tolls


@pytest.fixture
def billed(monkeypatch):
    """The members that have been charged a toll."""
    names, charge = set(), Tolls.charge

    def note(tolls, name, owner, size):
        charge(tolls, name, owner, size)
        names.update([name] * bool(tolls.owed_by(name)))

    monkeypatch.setattr(Tolls, "charge", note)
    return names
