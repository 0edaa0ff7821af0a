"""Reads a point in the past as people write it."""

import re
from datetime import datetime

from bard.errors import BardError
from bard.units import parse_duration_ms

_SLACK_MS = 60_000


def parse_moment_ms(text: str, now_ms: int) -> int:
    """Parse RFC 3339, a local date and time, or a duration for that long ago."""
    text = text.strip()
    try:
        if re.match(r"[0-9]{4}-", text):
            moment_ms = int(datetime.fromisoformat(text.upper()).timestamp() * 1000)
        else:
            moment_ms = now_ms - parse_duration_ms(text.removesuffix("ago"))
    except (BardError, ValueError, OverflowError, OSError):
        raise BardError(
            f"{text!r} is not a time. Write 3d for three days ago, 2026-05-01T09:30:00Z, "
            "or '2026-05-01 09:30' for local time."
        ) from None
    if moment_ms > now_ms + _SLACK_MS:
        raise BardError(f"{text!r} is in the future, by this machine's clock. Check its time zone.")
    return moment_ms
