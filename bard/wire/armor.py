"""Bytes as text that survives paper, chat and mail.

The text is base32 between two marker lines. Case, spacing, line breaks, dashes and quoting marks
carry no meaning, and anything outside the markers is ignored. A checksum catches the rest.
"""

import base64
import re
import textwrap
from typing import TypeVar

from bard.errors import Malformed, UnknownVersion
from bard.wire.codec import Record, decode, digest

R = TypeVar("R", bound=Record)

_CHECKSUM_BYTES = 5
_NOISE = re.compile(r"[\s>|#*`=\-\u00ad\u200b-\u200f\u2010-\u2015\ufeff]")
_LOOKALIKES = str.maketrans("018", "OIB")  # base32 leaves these digits out


class _Versioned(Record, frozen=True):
    version: int


def _marker(edge: str, label: str) -> str:
    return f"-----{edge} BARD {label.upper()}-----"


def _letters(data: bytes, label: str) -> str:
    checksum = digest(label.encode() + b"\0" + data)[:_CHECKSUM_BYTES]
    return base64.b32encode(data + checksum).decode().rstrip("=")


def armor(data: bytes, label: str) -> str:
    """`label` says what the text is, as in "recovery kit"."""
    words = " ".join(textwrap.wrap(_letters(data, label), 5))
    lines = [_marker("BEGIN", label), *textwrap.wrap(words, 60), _marker("END", label)]
    return "\n".join(lines) + "\n"


def unarmor(text: str, label: str) -> bytes:
    begin, end = (_NOISE.sub("", _marker(edge, label)) for edge in ("BEGIN", "END"))
    _, begun, rest = _NOISE.sub("", text).upper().partition(begin)
    if not begun:
        raise Malformed(f"This is no {label}: it lacks the line {_marker('BEGIN', label)}.")
    letters, ended, _ = rest.partition(end)
    if not ended:
        raise Malformed(f"This {label} is cut short. Copy it down to {_marker('END', label)}.")
    letters = letters.translate(_LOOKALIKES)
    try:
        data = base64.b32decode(letters + "=" * (-len(letters) % 8))[:-_CHECKSUM_BYTES]
    except ValueError:
        data = None
    if data is None or _letters(data, label) != letters:
        raise Malformed(
            f"This {label} fails its checksum: a character is wrong or missing. "
            "Compare it with the original."
        )
    return data


def decode_versioned(data: bytes, kind: type[R], version: int, label: str) -> R:
    """Decode a record whose first field is its version, before trusting the shape of the rest."""
    found = decode(data, _Versioned).version
    if found != version:
        raise UnknownVersion(label, found)
    return decode(data, kind)
