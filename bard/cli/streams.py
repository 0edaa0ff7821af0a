"""Makes the standard streams safe to use, whatever the terminal, locale or log file is like."""

import codecs
import io
import os
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_ESCAPE = "bard-escape"


class _LossyFile(io.FileIO):
    """Drops what it cannot write, since no message is worth a backup."""

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return super().write(data) or memoryview(data).nbytes
        except OSError:
            return memoryview(data).nbytes


def _escape(error: UnicodeError) -> tuple[str, int]:
    """Spell out the characters that an encoding lacks. `\\x` stays for bytes that are no text."""
    assert isinstance(error, UnicodeEncodeError)
    code = ord(error.object[error.start])
    if 0xDC80 <= code <= 0xDCFF:
        return f"\\x{code - 0xDC00:02x}", error.start + 1
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}", error.start + 1


def prepare_streams() -> None:
    """Have output escape what its encoding lacks, and standard error never fail."""
    codecs.register_error(_ESCAPE, _escape)
    for fd in range(3):
        try:
            os.fstat(fd)
        except OSError:  # Left closed, its number would go to the next file, and our output too.
            os.set_inheritable(os.open(os.devnull, os.O_WRONLY if fd == 2 else os.O_RDONLY), True)
    sys.stdin = sys.stdin or io.TextIOWrapper(io.FileIO(0, "r", closefd=False))
    sys.stdout = sys.stdout or io.TextIOWrapper(io.FileIO(1, "w", closefd=False))
    if sys.stderr is sys.__stderr__:
        lossy = io.BufferedWriter(_LossyFile(2, "w", closefd=False))
        sys.stderr = io.TextIOWrapper(lossy, sys.stdout.encoding, line_buffering=True)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ESCAPE)


def abandon_output() -> None:
    """Drop what standard output cannot take, or Python would fail on it again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        null = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, sys.stdout.fileno())
        os.close(null)


def print_summary(text: str) -> None:
    """Print what a command has done. If that fails the work still stands, so say it elsewhere."""
    try:
        print(text, flush=True)
    except OSError as error:
        abandon_output()
        print(f"Cannot write to standard output ({error.strerror}).\n{text}", file=sys.stderr)
