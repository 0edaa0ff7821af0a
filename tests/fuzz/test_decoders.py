"""Whatever it is fed, a decoder gives a value or a typed error. `scripts/fuzz` looks further."""

from contextlib import suppress
from random import Random

import pytest

from bard.errors import BardError, Malformed
from bard.wire.codec import decode_any, encode
from tests.fuzz.targets import TARGETS
from tests.rsm.test_bad_input import mutate

ROUNDS = 500
SPLINTERS = [b"", b"\0", b"\xff" * 4, b"\xc0", b"\x91" * 5000, b"\xdd\xff\xff\xff\xff", b"\xa1\xff"]


def damage(data, chance):
    """A field where the bytes have fields, or else a stretch of them."""
    with suppress(Malformed):
        if chance.random() < 0.6:
            value = decode_any(data, list)
            return encode(mutate(value, chance, [[value]]))
    at = chance.randrange(len(data) + 1)
    splinter = chance.choice([*SPLINTERS, chance.randbytes(1), chance.randbytes(9)])
    return data[:at] + splinter + data[at + chance.choice([0, 1, len(splinter), len(data)]) :]


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_input_gives_a_value_or_a_typed_error(name):
    (run, samples), chance, accepted = TARGETS[name], Random(name), 0
    for sample in samples:
        with suppress(BardError):
            run(sample)
            accepted += 1
    assert accepted > len(samples) / 2
    for _ in range(ROUNDS if name != "evidence" else ROUNDS // 5):
        data = chance.choice(samples)
        for _ in range(chance.choice([1, 1, 2, 4])):
            data = damage(data, chance)
        with suppress(BardError):
            run(data)
