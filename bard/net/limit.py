"""A bandwidth limit as people write it: `2MiB/s`, or `08:00-23:00 4Mbit/s, 20Mbit/s`."""

import re
from typing import NamedTuple

from bard.errors import BardError
from bard.units import parse_size

LEAST_RATE = 16_000  # bytes a second; below it, calls would time out
_DAY_MINUTES = 24 * 60
_PERIOD = re.compile(r"([0-9]{1,2}):([0-9]{2}) ?[-\u2013] ?([0-9]{1,2}):([0-9]{2}) (.+)")
_RATE = re.compile(r"([0-9.]{1,15}) ?([kKmMgG]i?)(B/s|[bB]it/s|bps)")


class Period(NamedTuple):
    start_minute: int
    minutes: int  # it may run past midnight
    rate: int | None  # bytes a second; None is unlimited


class Limit(NamedTuple):
    """Rates by time of day.

    The first period that holds a minute applies; a whole day comes last.
    """

    periods: tuple[Period, ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Limit":
        entries = [" ".join(entry.split()) for entry in text.split(",")] if text.strip() else []
        periods = sorted(map(_parse_period, entries), key=lambda one: one.minutes == _DAY_MINUTES)
        if sum(one.minutes == _DAY_MINUTES for one in periods) > 1:
            raise BardError(
                f"{text!r} has two rates for the whole day. "
                "Give one its hours, as in 08:00-23:00 1MiB/s, 5MiB/s."
            )
        return cls(tuple(periods))

    def rate_at(self, minute_of_day: int) -> int | None:
        """The bytes a second allowed then, or None if there is no limit."""
        for period in self.periods:
            if (minute_of_day - period.start_minute) % _DAY_MINUTES < period.minutes:
                return period.rate
        return None


UNLIMITED = Limit()


def _parse_period(text: str) -> Period:
    match = _PERIOD.fullmatch(text)
    if match is None:
        return Period(0, _DAY_MINUTES, _parse_rate(text))
    start, end = _minute(match[1], match[2]), _minute(match[3], match[4])
    return Period(start, (end - start) % _DAY_MINUTES or _DAY_MINUTES, _parse_rate(match[5]))


def _minute(hours: str, minutes: str) -> int:
    minute = 60 * int(hours) + int(minutes)
    if int(minutes) > 59 or minute > _DAY_MINUTES:
        raise BardError(f"{hours}:{minutes} is not a time of day. Write 00:00 to 24:00.")
    return minute


def _parse_rate(text: str) -> int | None:
    if text.lower() == "unlimited":
        return None
    match = _RATE.fullmatch(text)
    if match is None:
        raise BardError(
            f"{text!r} is not a rate. Write bytes or bits a second, as in 2MiB/s or 10Mbit/s, "
            "or with hours, as in 08:00-23:00 2MiB/s."
        )
    rate = parse_size(f"{match[1]}{match[2]}B") // (1 if match[3] == "B/s" else 8)
    if rate < LEAST_RATE:
        raise BardError(
            f"{text!r} is too slow to answer the other members in time. "
            "Write at least 16kB/s, or unlimited."
        )
    return rate
