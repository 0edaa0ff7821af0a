import textwrap

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bard.errors import Malformed
from bard.wire.armor import armor, unarmor

DATA = bytes(range(101))
TEXT = armor(DATA, "invitation")


@settings(deadline=None)
@given(st.binary(max_size=300))
def test_any_bytes_come_back(data):
    assert unarmor(armor(data, "invitation"), "invitation") == data


@pytest.mark.parametrize(
    "mangled",
    [
        textwrap.fill(TEXT, 17),
        textwrap.indent(TEXT, "\t  "),
        "On Monday, Ann wrote:\n" + textwrap.indent(textwrap.fill(TEXT, 20), "> > ") + "\nBye!",
        TEXT.replace("\n", "\r\n").replace(" ", "\u00a0"),
        TEXT.replace("--", "\u2014").lower(),
    ],
    ids=["wrapped", "indented", "quoted", "html", "autocorrected"],
)
def test_what_mail_does_to_text_is_harmless(mangled):
    assert unarmor(mangled, "invitation") == DATA


def test_digits_typed_for_the_letters_they_resemble_are_understood():
    first, *body, last = TEXT.splitlines()
    typed = "".join(body).translate(str.maketrans("OIB", "018"))
    assert unarmor(first + typed + last, "invitation") == DATA


def test_every_wrong_or_missing_character_fails_the_checksum():
    for place in range(TEXT.index("\n"), TEXT.index("-----END")):
        if TEXT[place].isalnum():
            for typo in ("", "é", "A" if TEXT[place] != "A" else "C"):
                with pytest.raises(Malformed, match="checksum"):
                    unarmor(TEXT[:place] + typo + TEXT[place + 1 :], "invitation")


def test_a_text_that_is_cut_short_says_so():
    with pytest.raises(Malformed, match="cut short"):
        unarmor(TEXT[:100], "invitation")


def test_one_kind_of_text_cannot_pass_for_another():
    with pytest.raises(Malformed, match="no recovery kit"):
        unarmor(TEXT, "recovery kit")
    with pytest.raises(Malformed, match="checksum"):
        unarmor(TEXT.replace("INVITATION", "RECOVERY KIT"), "recovery kit")
