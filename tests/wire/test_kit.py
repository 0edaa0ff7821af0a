import pytest

from bard.errors import Malformed, UnknownVersion
from bard.wire.armor import armor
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


def test_a_kit_holds_the_address_and_key_of_each_peer():
    contacts = make_kit(3).contacts
    assert [contact.address for contact in contacts] == ["host1.example:7401", "host2.example:7401"]
    assert contacts[0].key == MasterSeed(b"\1" * 32).identity(0).public


def test_the_kit_of_a_group_of_eleven_fits_half_a_page():
    assert len(format_kit(make_kit(11)).splitlines()) <= 30


def test_a_later_version_is_refused_by_name():
    with pytest.raises(UnknownVersion, match="recovery kit has format version 2"):
        parse_kit(armor(encode([2, "another", "shape"]), "recovery kit"))


def test_a_locked_kit_is_not_taken_for_a_plain_one():
    locked = Envelope(1, Argon2id(b"salt", 3, 1 << 26), encode(make_kit(3)))
    with pytest.raises(Malformed, match="passphrase"):
        parse_kit(armor(encode(locked), "recovery kit"))
