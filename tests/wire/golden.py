"""One sample of each tagged record that nodes exchange, for `golden.jsonl`.

`python -m tests.wire.golden` prints the lines that the file lacks. Append them; never change the
bytes of one that is there. Those of version 1 were printed by the code of commit 2888ae4.
"""

import json
import pkgutil
from importlib import import_module
from itertools import count
from pathlib import Path

import msgspec
import msgspec.inspect as types

import bard
from bard.wire.codec import Tagged, encode

FILE = Path(__file__).with_name("golden.jsonl")
LAYERS = ("node", "storage", "witness", "rsm", "net")


def _descendants(kind):
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def tagged_records():
    """By layer and tag. The lab's protocols never meet another release, and are left out."""
    for layer in LAYERS:
        for module in pkgutil.walk_packages([f"{bard.__path__[0]}/{layer}"], f"bard.{layer}."):
            import_module(module.name)
    prefixes = tuple(f"bard.{layer}." for layer in LAYERS)
    return {
        (kind.__module__.split(".")[1], kind.__struct_config__.tag): kind
        for kind in _descendants(Tagged)
        if kind.__module__.startswith(prefixes)
    }


def read():
    return [json.loads(line) for line in FILE.read_text().splitlines()]


def sample(kind, numbers):
    match kind:
        case types.StructType():
            return kind.cls(*(sample(field.type, numbers) for field in kind.fields))
        case types.UnionType():
            return sample(kind.types[0], numbers)
        case types.VarTupleType():
            return (sample(kind.item_type, numbers),)
        case types.TupleType():
            return tuple(sample(one, numbers) for one in kind.item_types)
        case types.LiteralType():
            return kind.values[0]
        case types.BytesType():
            return bytes([next(numbers)]) * (kind.min_length or 2)
        case types.StrType():
            return f"n{next(numbers)}"
        case types.BoolType():
            return True
        case types.IntType():
            return min(next(numbers), kind.le or 255)
    raise TypeError(f"Teach `sample` about {kind}.")


def missing_lines(records, version):
    """A record that has gained a field gets a further line."""
    known = {(one["layer"], one["tag"], len(one["fields"])) for one in read()}
    for (layer, tag), kind in sorted(records.items()):
        if (layer, tag, len(kind.__struct_fields__)) not in known:
            data = encode(sample(types.type_info(kind), count(1)))
            fields = [field.name for field in msgspec.structs.fields(kind)]
            line = {"version": version, "layer": layer, "tag": tag, "fields": fields}
            yield json.dumps(line | {"hex": data.hex()})


if __name__ == "__main__":
    from bard.wire.roster import VERSION

    for line in missing_lines(tagged_records(), VERSION):
        print(line)
