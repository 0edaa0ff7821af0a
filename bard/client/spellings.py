"""The values of the flags that bard shares with restic, read as restic reads them."""

import re
from decimal import Decimal
from math import ceil
from typing import NamedTuple

from bard.archive.maintenance.retention import GROUPINGS, UNLIMITED, Span
from bard.errors import BardError
from bard.units import parse_duration_ms, parse_size

_PART = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)\s*(min|ms|[ymwdhs])\s*")
_MONTHS = {"y": 12, "m": 1}
_DAYS = {"w": 7, "d": 1}


class UnusedLimit(NamedTuple):
    """How much unneeded data a prune may leave: a share of the needed, plus a size."""

    share: float = 0
    size: int = 0


def parse_span(text: str) -> Span:
    """Read a time such as `1y6m` or `36h`. Here `m` is months, and `min` minutes."""
    months = days = Decimal(0)
    milliseconds, lowered = 0, text.strip().lower()
    for number, unit in _PART.findall(lowered):
        months += Decimal(number) * _MONTHS.get(unit, 0)
        days += Decimal(number) * _DAYS.get(unit, 0)
        milliseconds += 0 if unit in _MONTHS | _DAYS else parse_duration_ms(number + unit)
    if _PART.sub("", lowered) or months % 1 or not (months or days or milliseconds):
        raise BardError(
            f"{text!r} is not a length of time. Write numbers with y, m (whole months), w, d, h, "
            "min or s, as in 30d or 1y6m."
        )
    return Span(int(months), int(days), ceil(days % 1 * 86_400 + Decimal(milliseconds) / 1000))


def parse_count(text: str) -> int:
    """Read how many snapshots or periods to keep. Zero is no rule."""
    if text in ("unlimited", "-1"):
        return UNLIMITED
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise BardError(f"{text!r} is not a count. Write a whole number, or unlimited.")
    return int(text)


def parse_grouping(text: str) -> list[str]:
    """Read a list of the keys of `GROUPINGS`, each in the singular or the plural."""
    known = {name.removesuffix("s"): name for name in GROUPINGS}
    words = [word.removesuffix("s") for word in text.replace(",", " ").split()]
    if not set(words) <= known.keys():
        raise BardError("Write any of host, paths and tags, or '' for one group.")
    return [known[word] for word in words]


def parse_file_size(text: str) -> int:
    """Read a size, in which a lone K, M, G or T is binary and a bare number is bytes."""
    if short := re.fullmatch(r"\s*([0-9.]+)\s*([kmgt]?)\s*", text, re.IGNORECASE):
        return parse_size(short[1] + (f"{short[2]}iB" if short[2] else "B"))
    return parse_size(text)


def parse_unused_limit(text: str) -> UnusedLimit:
    """Read a percentage, a size or `unlimited`."""
    if text == "unlimited":
        return UnusedLimit(size=UNLIMITED)
    if re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?%", text):
        return UnusedLimit(share=float(text[:-1]) / 100)
    try:
        return UnusedLimit(size=parse_file_size(text))
    except BardError:
        raise BardError(f"{text!r} is not a limit. Write it as in 5%, 200M or unlimited.") from None


def parse_share(text: str) -> float:
    """Read a percentage above zero."""
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?%", text) or not 0 < float(text[:-1]) <= 100:
        raise BardError(f"{text!r} is not a share. Write a percentage, as in 5%.")
    return float(text[:-1]) / 100
