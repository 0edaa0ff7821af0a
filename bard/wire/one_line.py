"""Bytes as one word that survives a chat program: `bard-KIND-` and base32 with a checksum.

The word has no character that chat programs take for markup, or that a shell would need quoted.
Case, spacing, line breaks and quoting marks carry no meaning, nor does a sentence around it.
"""

import re

from bard.errors import Malformed
from bard.wire.armor import from_letters, to_letters, without_noise

_PREFIX = re.compile(r"bard-([a-z]+)-[a-z0-9]{8}", re.IGNORECASE)
_MAX_LETTERS = 2000  # of a code: bounds the search for its end


def format_code(kind: str, data: bytes) -> str:
    """Write bytes as a code. `kind` is one lower-case word that says what it is for."""
    return f"bard-{kind}-{to_letters(data, kind).lower()}"


def is_code(text: str) -> bool:
    """Whether this is meant as a code of any kind, be it whole or not."""
    return _PREFIX.search(text) is not None


def parse_code(kind: str, text: str) -> bytes:
    """The bytes of the first code of this kind in `text`. Raises `Malformed` with the cause."""
    _, *tails = without_noise(text).upper().split(f"BARD{kind.upper()}")
    if not tails:
        other = _PREFIX.search(text)
        if other is not None:
            raise Malformed(f"This is no {kind} code, but a {other[1].lower()} code.")
        raise Malformed(f"This is no {kind} code: one begins with bard-{kind}-.")
    for tail in tails:
        letters = re.split(r"[^A-Z0-9]", tail)[0][:_MAX_LETTERS]
        for end in range(len(letters), 0, -1):  # words may follow, whose spaces are gone
            data = from_letters(letters[:end], kind)
            if data is not None:
                return data
    raise Malformed(
        f"This {kind} code is mistyped or cut short: it fails its checksum. Copy all of it again."
    )
