import textwrap

import pytest

from bard.errors import Malformed, UnknownVersion
from bard.wire.armor import armor, unarmor
from bard.wire.codec import encode
from bard.wire.keys import MasterSeed
from bard.wire.kit import Argon2id, Envelope, Kit, format_kit, parse_kit, read_kit
from bard.wire.roster import Member, Roster, Rules


def make_kit(size):
    seeds = [MasterSeed(bytes([number]) * 32) for number in range(size)]
    members = tuple(
        Member.from_seed(f"node{number}", seed, f"host{number}.example:7401", 1)
        for number, seed in enumerate(seeds)
    )
    return Kit.for_member(b"g" * 32, Roster(b"a" * 32, Rules(1), members), "node0", seeds[0])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_kit_comes_back_from_its_file(tmp_path, encoding):
    path = tmp_path / "my.kit"
    path.write_text(format_kit(make_kit(5)), encoding, newline="\r\n")
    assert read_kit(path) == make_kit(5)


def test_a_kit_opens_from_a_mail_in_a_legacy_encoding(tmp_path):
    mail = "Voil\u00e0:\n" + format_kit(make_kit(5)).replace(" ", "\u00a0")
    (tmp_path / "mail").write_text(mail, "cp1252")
    assert read_kit(tmp_path / "mail") == make_kit(5)


def test_a_kit_holds_the_address_and_key_of_each_peer():
    contacts = make_kit(3).contacts
    assert [contact.address for contact in contacts] == ["host1.example:7401", "host2.example:7401"]
    assert contacts[0].key == MasterSeed(b"\1" * 32).identity(0).public


def test_the_kit_of_a_group_of_eleven_fits_half_a_page():
    assert len(format_kit(make_kit(11)).splitlines()) <= 30


def test_a_later_version_is_refused_by_name():
    with pytest.raises(UnknownVersion, match="recovery kit has format version 2"):
        parse_kit(armor(encode([2, "another", "shape"]), "recovery kit"))


@pytest.fixture(scope="module")
def locked():
    return format_kit(make_kit(3), "caf\u00e9 au lait")


def test_a_locked_kit_hides_its_seed_and_its_contacts(locked):
    data = unarmor(locked, "recovery kit")
    assert make_kit(3).seed not in data
    assert b"host1.example" not in data


def test_a_passphrase_opens_a_quoted_kit_however_its_accent_is_spelt(locked):
    quoted = textwrap.indent(textwrap.fill(locked, 37), "> ")
    assert parse_kit(quoted, "cafe\u0301 au lait") == make_kit(3)


def test_a_wrong_passphrase_is_told_from_a_missing_one(locked):
    with pytest.raises(Malformed, match="passphrase is wrong"):
        parse_kit(locked, "tea")
    with pytest.raises(Malformed, match="BARD_PASSPHRASE"):
        parse_kit(locked, lambda: None)


def test_a_plain_kit_asks_for_no_passphrase():
    assert parse_kit(format_kit(make_kit(3)), lambda: pytest.fail("It asked.")) == make_kit(3)


@pytest.mark.parametrize(
    "lock",
    [
        Argon2id(b"salt", 3, 1 << 26),
        Argon2id(bytes(16), 10**9, 1 << 26),
        Argon2id(bytes(16), 0, 1 << 26),
        Argon2id(bytes(16), 3, 1 << 45),
    ],
)
def test_a_kit_cannot_ask_for_unbounded_work(lock):
    text = armor(encode(Envelope(1, lock, encode(make_kit(3)))), "recovery kit")
    with pytest.raises(Malformed, match="settings that this bard refuses"):
        parse_kit(text, "tea")
