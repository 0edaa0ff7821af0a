"""What nodes exchange keeps its bytes, whatever the classes are called."""

import ast
import inspect

import msgpack
import msgspec
import pytest

from bard.wire.codec import decode
from bard.wire.versions import NEWEST, encode_state
from tests.wire import golden

RECORDS, LINES = golden.tagged_records(), golden.read()
each_line = pytest.mark.parametrize("line", LINES, ids=lambda one: f"{one['layer']}-{one['tag']}")


def test_every_record_has_golden_bytes():
    missing = list(golden.missing_lines(RECORDS, NEWEST))
    assert not missing, "Run: python -m tests.wire.golden >> tests/wire/golden.jsonl"


def test_every_record_spells_out_its_tag():
    for kind in RECORDS.values():
        [definition] = ast.parse(inspect.getsource(kind)).body
        assert "tag" in [keyword.arg for keyword in definition.keywords], kind


@each_line
def test_golden_bytes_decode_and_encode_to_themselves(line):
    kind, data = RECORDS[line["layer"], line["tag"]], bytes.fromhex(line["hex"])
    known = len(line["fields"])
    assert list(kind.__struct_fields__[:known]) == line["fields"]
    again = encode_state(decode(data, kind))
    if known < len(kind.__struct_fields__):  # an older node skips the fields that were added
        again = msgpack.packb(msgpack.unpackb(again)[: 1 + known])
    assert again == data


@each_line
def test_another_library_reads_and_writes_the_same_bytes(line):
    data = bytes.fromhex(line["hex"])
    tag, *values = document = msgpack.unpackb(data)
    assert (tag, len(values)) == (line["tag"], len(line["fields"]))
    assert document == msgspec.msgpack.decode(data)
    assert msgpack.packb(document) == data
