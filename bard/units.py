"""Durations and sizes as people write and read them."""

import re
from decimal import Decimal

from bard.errors import BardError

_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_MS["min"] = _MS["m"]
_BYTES = {"b": 1} | {
    f"{prefix}{suffix}": base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("ib", 1024), ("b", 1000))
}
_LAST_MS = 253_402_300_799_999  # of the year 9999
_AMOUNT = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,15})?)\s*([a-zA-Z]+)\s*")


def _parse(text: str, units: dict[str, int], what: str, examples: str) -> int:
    match = _AMOUNT.fullmatch(text)
    if match is None or match[2].lower() not in units:
        raise BardError(f"{text!r} is not a {what}. Write a number and a unit, as in {examples}.")
    return int(Decimal(match[1]) * units[match[2].lower()])


def parse_duration_ms(text: str) -> int:
    return _parse(text, _MS, "duration", "500ms, 10s or 21d")


def parse_size(text: str) -> int:
    return _parse(text, _BYTES, "size", "64MiB or 10GiB")


def format_size(size: float) -> str:
    if size < 1024:
        return f"{size:.0f} B"
    for unit in ("KiB", "MiB", "GiB"):
        size /= 1024
        if size < 1024:
            return f"{size:.1f} {unit}"
    return f"{size / 1024:.1f} TiB"


def format_duration(ms: float) -> str:
    """Round down to whole days, hours or minutes if there are at least two, else to seconds."""
    for noun, unit in (("day", "d"), ("hour", "h"), ("minute", "m")):
        if ms >= 2 * _MS[unit]:
            return plural(int(ms // _MS[unit]), noun)
    return plural(int(ms // 1000), "second")


def plural(count: int, noun: str) -> str:
    """The count with its noun, as in `1 file` or `2,000 files`."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def format_time(time_ms: int) -> str:
    """Format as RFC 3339 in UTC. A year that it cannot express becomes the nearest that it can."""
    from datetime import datetime, timedelta

    moment = datetime(1970, 1, 1) + timedelta(milliseconds=max(0, min(time_ms, _LAST_MS)))
    return moment.isoformat(timespec="milliseconds") + "Z"
