import pytest

from bard.errors import BardError
from bard.net.limit import Limit


@pytest.mark.parametrize(
    "text, rate",
    [
        ("2MiB/s", 2 << 20),
        (" 1.5 MB/s ", 1_500_000),
        ("10Mbit/s", 1_250_000),
        ("10 Mbps", 1_250_000),
        ("Unlimited", None),
        ("", None),
    ],
)
def test_a_rate_is_in_bytes_or_bits(text, rate):
    assert Limit.parse(text).rate_at(0) == rate


def test_hours_may_cross_midnight_and_outrank_the_rate_for_the_whole_day():
    limit = Limit.parse("3MB/s, 8:00-18:30 1MB/s, 23:00 - 06:00 unlimited")
    rates = {(7, 59): 3e6, (8, 0): 1e6, (18, 29): 1e6, (18, 30): 3e6, (23, 0): None, (5, 59): None}
    assert {time: limit.rate_at(60 * time[0] + time[1]) for time in rates} == rates


@pytest.mark.parametrize(
    "text, words",
    [
        ("500", "not a rate"),
        ("2MiB", "not a rate"),
        ("10Mb/s", "bytes or bits"),
        ("1,5MB/s", "not a rate"),
        ("0MB/s", "at least 16kB/s"),
        ("08:00-25:00 1MB/s", "25:00 is not a time"),
        ("1MB/s, 2MB/s", "two rates"),
    ],
)
def test_a_mistake_says_what_to_write(text, words):
    with pytest.raises(BardError, match=words):
        Limit.parse(text)
