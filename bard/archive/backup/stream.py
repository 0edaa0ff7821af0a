"""Standard input, or a command's output, as a file to back up."""

import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from bard.errors import BardError
from bard.text import printable


class Stream(NamedTuple):
    """What to save in place of files on disk: a command's output, or standard input."""

    name: bytes  # its path in the snapshot
    command: Sequence[str] = ()  # none for standard input


@contextmanager
def open_stream(stream: Stream) -> Iterator[int]:
    """A descriptor to read to its end. Raises on leaving if the command has failed."""
    if not stream.command:
        yield sys.stdin.fileno()
        return
    shown = printable(shlex.join(stream.command))
    try:
        process = subprocess.Popen(stream.command, stdout=subprocess.PIPE, bufsize=0)
    except OSError as error:
        raise BardError(
            f"Backup not saved: `{shown}` cannot be started ({error.strerror}). Give the program "
            "and each argument as a word of its own, after --."
        ) from None
    with process:
        assert process.stdout is not None
        try:
            yield process.stdout.fileno()
        except BaseException:
            process.kill()
            raise
    if code := process.returncode:
        fate = f"exited with {code}" if code > 0 else f"was killed by signal {-code}"
        raise BardError(
            f"Backup not saved: `{shown}` {fate}, so its output may be cut short. "
            "Put that right, then run the same command again."
        )
