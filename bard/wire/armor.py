"""Bytes as text that survives paper, chat and mail.

The text is base32 between two marker lines. Case, spacing, line breaks, dashes and quoting marks
carry no meaning, and anything outside the markers is ignored. A checksum catches the rest.
"""

import base64
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from bard.errors import Malformed, UnknownVersion
from bard.text import read_text
from bard.wire.codec import Record, decode, digest

R = TypeVar("R", bound=Record)

_CHECKSUM_BYTES = 5
_NOISE = re.compile(r"[\s>|#*`=\-\u00ad\u200b-\u200f\u2010-\u2015\ufeff\ufffd]")
_LOOKALIKES = str.maketrans("018", "OIB")  # base32 leaves these digits out
_LABELS = (
    "recovery kit",
    "member card",
    "invitation",
    "order",
    "authority key",
    "node identity",
    "master seed",
)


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


def _bare_marker(edge: str, label: str) -> str:
    return _NOISE.sub("", _marker(edge, label))


def read_armored(path: Path) -> str:
    """The mail around a block may be in any encoding. The block is ASCII, and has a checksum."""
    return read_text(path, errors="replace")


def unarmor(text: str, label: str) -> bytes:
    """The first block with this label."""
    return next(unarmor_all(text, label))


def unarmor_all(text: str, label: str) -> Iterator[bytes]:
    """Every block with this label. There is at least one."""
    bare = _NOISE.sub("", text).upper()
    _, *blocks = bare.split(_bare_marker("BEGIN", label))
    if not blocks:
        for other in _LABELS:
            if _bare_marker("BEGIN", other) in bare:
                raise Malformed(f"This is no {label}, but a bard {other}. Name the {label}'s file.")
        raise Malformed(f"This is no {label}: it lacks the line {_marker('BEGIN', label)}.")
    return (_open_block(block, label) for block in blocks)


def _open_block(block: str, label: str) -> bytes:
    letters, ended, _ = block.partition(_bare_marker("END", label))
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


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which file was malformed."""
    try:
        yield
    except Malformed as error:
        raise Malformed(f"{path}: {error}") from None


def short_id(value: bytes) -> str:
    """Enough of a hash for two people to compare aloud."""
    return value[:10].hex("-", 2)
