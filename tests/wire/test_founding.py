import textwrap

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.wire.armor import armor
from bard.wire.codec import encode
from bard.wire.founding import (
    Authority,
    Invitation,
    format_authority,
    format_card,
    format_invitation,
    read_authority,
    read_cards,
    read_invitation,
)
from bard.wire.keys import Key, MasterSeed
from bard.wire.roster import Charter, Member, Rules

SEEDS = {name: MasterSeed(name.encode().ljust(32)) for name in ("attic", "barn", "cellar")}
MEMBERS = [Member.from_seed(name, seed, f"{name}.example:7401", 1) for name, seed in SEEDS.items()]
CHARTER = Charter.issue(Key(b"a" * 32), Rules(0), MEMBERS)
INVITATION = Invitation(1, CHARTER.group, CHARTER)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file").write_text(text)
        return tmp_path / "file"

    return save


def mailed(text):
    return f"Here it is:\n\n{textwrap.indent(textwrap.fill(text, 43), '>   ')}\n\nRegards"


def test_a_saved_chat_gives_all_of_its_cards(saved):
    chat = "\n".join(mailed(format_card(one, SEEDS[one.name])) for one in MEMBERS)
    assert read_cards(saved(chat)) == MEMBERS


def test_a_card_fits_a_chat_message():
    assert len(format_card(MEMBERS[0], SEEDS["attic"])) < 1000


def test_a_card_with_the_keys_of_another_is_refused(saved):
    with pytest.raises(Malformed, match="not one that its member signed"):
        read_cards(saved(format_card(MEMBERS[0], SEEDS["barn"])))


def test_a_wrapped_and_indented_invitation_is_read(saved):
    assert read_invitation(saved(mailed(format_invitation(INVITATION)))) == INVITATION


def test_a_typo_in_an_invitation_fails_its_checksum(saved):
    lines = format_invitation(INVITATION).splitlines()
    lines[9] = ("B" if lines[9][0] == "A" else "A") + lines[9][1:]
    with pytest.raises(Malformed, match="file: This invitation fails its checksum"):
        read_invitation(saved("\n".join(lines)))


def test_an_invitation_cannot_pass_a_charter_off_as_that_of_another_group(saved):
    with pytest.raises(Malformed, match="another group's charter"):
        read_invitation(saved(format_invitation(replace(INVITATION, group=bytes(32)))))


def test_one_kind_of_text_in_place_of_another_is_named(saved):
    with pytest.raises(Malformed, match="no invitation, but a bard member card"):
        read_invitation(saved(format_card(MEMBERS[0], SEEDS["attic"])))


def test_a_later_version_is_refused_by_name(saved):
    with pytest.raises(Malformed, match="invitation has format version 2"):
        read_invitation(saved(armor(encode([2, "another shape"]), "invitation")))


def test_the_authority_key_comes_back_and_never_shows_its_seed(saved):
    authority = Authority(1, CHARTER.group, b"a" * 32)
    assert read_authority(saved(format_authority(authority))) == authority
    assert "aaaaaaaa" not in repr(authority)
