import pytest

from tests.unwiring import CUTS, ROOT


@pytest.mark.parametrize("name", CUTS)
def test_each_edit_of_the_unwiring_script_still_finds_its_one_place(name):
    assert (ROOT / "bard" / CUTS[name].file).read_text().count(CUTS[name].old) == 1
