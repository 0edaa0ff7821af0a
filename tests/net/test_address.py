"""A member can put any string in the roster. None of these gets as far as a name server."""

import pytest

from bard.net.address import split_address
from bard.net.bootstrap import bootstrap_call
from bard.net.transport import Parcel, Unreachable
from tests.net.group import LONG_S, signer

UNUSABLE = [
    "\0:1",
    "127.0.0.1\0:1",
    "127.0.0.1:1\n",
    "\x1b[2J\nforged line:1",
    "127.0.0.1:65536",
    "127.0.0.1:" + "9" * 250,
    "127.0.0.1:\N{ARABIC-INDIC DIGIT ONE}",
    "b\N{LATIN SMALL LETTER U WITH DIAERESIS}cher..:1",
    "a..b:1",
    "a" * 260 + ":1",
    "[]:1",
    "[.:]:1",
    "[:..:]:1",
    "[::1%a..b]:1",
    f"[:{'a' * 250}]:1",
]


@pytest.mark.parametrize("address", UNUSABLE, ids=lambda address: ascii(address[:16]))
async def test_an_unusable_address_is_only_unreachable(address):
    with pytest.raises(Unreachable) as raised:
        await bootstrap_call(signer("a"), address, Parcel(b""), LONG_S)
    assert str(raised.value).isprintable()


def test_an_ipv6_address_may_have_a_zone():
    assert split_address("[fe80::1%eth0.5]:7") == ("fe80::1%eth0.5", 7)
    assert split_address("[::ffff:127.0.0.1]:7") == ("::ffff:127.0.0.1", 7)
