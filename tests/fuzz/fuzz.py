"""One target under atheris: python -m tests.fuzz.fuzz TARGET CORPUS [libFuzzer's options]."""

import logging
import sys
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["bard"]):
    from bard.errors import BardError
    from tests.fuzz.targets import TARGETS

run, samples = TARGETS[sys.argv.pop(1)]


def feed(data):
    with suppress(BardError):
        run(data)


logging.disable()
for number, sample in enumerate(samples):
    Path(sys.argv[1], f"sample-{number}").write_bytes(sample)
atheris.Setup(sys.argv, feed)
atheris.Fuzz()
