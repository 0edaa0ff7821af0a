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
    "endorsement",
    "authority key",
    "node identity",
    "master seed",
)


class _Versioned(Record, frozen=True):
    version: int


def _marker(edge: str, label: str) -> str:
    return f"-----{edge} BARD {label.upper()}-----"


def to_letters(data: bytes, label: str) -> str:
    """Base32 of the data and of a checksum, which covers the label too."""
    checksum = digest(label.encode() + b"\0" + data)[:_CHECKSUM_BYTES]
    return base64.b32encode(data + checksum).decode().rstrip("=")


def from_letters(letters: str, label: str) -> bytes | None:
    """The data that `to_letters` wrote. None if a letter is wrong, missing or added."""
    letters = letters.translate(_LOOKALIKES)
    try:
        data = base64.b32decode(letters + "=" * (-len(letters) % 8))[:-_CHECKSUM_BYTES]
    except ValueError:
        return None
    return data if to_letters(data, label) == letters else None


def without_noise(text: str) -> str:
    """Drop the spaces, dashes and marks that mail and chat programs add."""
    return _NOISE.sub("", text)


def armor(data: bytes, label: str) -> str:
    """Write bytes as a block of text. `label` says what it is, as in "recovery kit"."""
    words = " ".join(textwrap.wrap(to_letters(data, label), 5))
    lines = [_marker("BEGIN", label), *textwrap.wrap(words, 60), _marker("END", label)]
    return "\n".join(lines) + "\n"


def _bare_marker(edge: str, label: str) -> str:
    return without_noise(_marker(edge, label))


def read_armored(path: Path) -> str:
    """Read a file that holds a block, replacing whatever does not decode.

    The mail around a block may be in any encoding. The block is ASCII, and has a checksum.
    """
    return read_text(path, errors="replace")


def unarmor(text: str, label: str) -> bytes:
    """The bytes of the first block with this label."""
    return next(unarmor_all(text, label))


def unarmor_all(text: str, label: str) -> Iterator[bytes]:
    """The bytes of every block with this label. Raises `Malformed` if there is none."""
    bare = without_noise(text).upper()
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
    data = from_letters(letters, label)
    if data is None:
        raise Malformed(
            f"This {label} fails its checksum: a character is wrong or missing. "
            "Compare it with the original."
        )
    return data


def decode_versioned(data: bytes, kind: type[R], version: int, label: str) -> R:
    """Decode a record whose first field is its version, before trusting the shape of the rest.

    It may be of `version` or any earlier one.
    """
    found = decode(data, _Versioned).version
    if not 1 <= found <= version:
        raise UnknownVersion(label, found)
    return decode(data, kind)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's path before the text of any `Malformed` that the body raises."""
    try:
        yield
    except Malformed as error:
        raise Malformed(f"{path}: {error}") from None


def short_id(value: bytes) -> str:
    """The first ten bytes of a hash, in groups: enough for two people to compare aloud."""
    return value[:10].hex("-", 2)
