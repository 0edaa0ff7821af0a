import json

import pytest

from bard.errors import BardError
from bard.faults.choice import choose_parts
from bard.faults.table import FAULTS
from bard.home.folder import Home
from bard.node.node import HONEST


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("BARD_FAULT", raising=False)
    home = Home(tmp_path)
    home.settings_file.write_text('fault = "late"\n')
    return home


@pytest.mark.parametrize(
    ("flag", "variable", "chosen"),
    [
        (None, None, "late"),
        (None, "discard", "discard"),
        ("corrupt", "discard", "corrupt"),
        (None, "", None),
        ("", "discard", None),
    ],
)
def test_the_flag_beats_the_environment_which_beats_the_file(
    home, monkeypatch, capfd, flag, variable, chosen
):
    if variable is not None:
        monkeypatch.setenv("BARD_FAULT", variable)
    parts, warning = choose_parts(home, flag), capfd.readouterr().err
    if chosen is None:
        assert (parts, warning, home.log_file.exists()) == (HONEST, "", False)
    else:
        assert parts == FAULTS[chosen].parts
        assert "MISBEHAVES ON PURPOSE" in warning
        assert home.log_file.read_text() == warning


def test_a_misspelt_fault_names_its_source_and_the_likely_fix(home, monkeypatch):
    monkeypatch.setenv("BARD_FAULT", "corupt")
    with pytest.raises(BardError, match=r"BARD_FAULT: .* Did you mean 'corrupt'"):
        choose_parts(home, None)


def test_every_fault_is_listed(bard):
    assert [one["name"] for one in json.loads(bard("faults", "--json").stdout)] == list(FAULTS)


@pytest.mark.parametrize(
    ("option", "code", "words"),
    [("corrupt", 2, "NAME=FAULT"), ("node3=x", 2, "no fault"), ("node9=late", 1, "no member")],
)
def test_a_wrong_fault_makes_no_group(bard, tmp_path, option, code, words):
    assert words in bard("cluster", "up", tmp_path / "g", "--fault", option, codes=[code]).stderr
    assert not (tmp_path / "g").exists()
