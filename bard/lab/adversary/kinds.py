"""The kinds of record that a member can send, by route.

They are read from the unions that nodes decode, so a new kind needs no code here.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, Literal, get_args

import msgspec.inspect as types
from msgspec import Struct

from bard.errors import Malformed
from bard.node.diagnostics import PeerDiagnostics
from bard.node.node import Call
from bard.rsm.messages import Message
from bard.rsm.records import Batch
from bard.storage import records as s
from bard.storage.ledger import ledger
from bard.storage.roster_sync import Rosters
from bard.wire.codec import Record, Tagged, decode, decode_any
from bard.wire.signed import Signed
from bard.witness import records as witness

# "send" and "receive" carry the log's messages, and "propose" a batch and its commands. "call"
# and "answer" are the two ends of a call, whose kind is that of its question if it has one.
Route = Literal["send", "receive", "propose", "call", "answer"]

_COMMANDS = (*get_args(witness.Command), *get_args(ledger.Command))
_CALLS = (*get_args(s.Question), *(kind for kind in get_args(Call) if kind is not s.Ask))
KINDS: dict[Route, tuple[type[Record], ...]] = {
    "send": get_args(Message),
    "receive": get_args(Message),
    "propose": (Batch, *_COMMANDS),
    "call": _CALLS,
    "answer": _CALLS,
}
# Where one of these is expected, the receiver would decode any other of its family too.
_FAMILIES = (_COMMANDS, get_args(s.Question), get_args(s.Body), get_args(Message))
_UNTAGGED = (Batch, Signed, Rosters, list[s.StoreInfo], PeerDiagnostics)
_SHORT_BYTES = 4096


class _Tag(Record, frozen=True):
    tag: str


def kind_named(route: Route, name: str) -> type[Record]:
    return next(kind for kind in KINDS[route] if kind.__name__ == name)


def siblings_of(kind: type) -> list[type[Record]]:
    family = next((one for one in _FAMILIES if kind in one), ())
    return [other for other in family if other is not kind]


@cache
def fields_of(kind: type[Struct]) -> tuple[tuple[str, str, types.Type], ...]:
    """Each field's name, its label such as `Vote.turn`, and its declared type."""
    info = types.type_info(kind)
    assert isinstance(info, types.StructType)
    return tuple((one.name, f"{kind.__name__}.{one.name}", one.type) for one in info.fields)


def _descendants(kind: type[Tagged]) -> Iterator[type[Tagged]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


@cache
def _tagged(tag: str) -> tuple[type[Tagged], ...]:
    ours = (one for one in _descendants(Tagged) if not one.__module__.startswith("bard.lab"))
    return tuple(one for one in ours if one.__struct_config__.tag == tag)


def open_bytes(data: bytes) -> Any:
    """The record that these bytes encode, or None if they are just bytes."""
    if not data or not (0x90 < data[0] <= 0x9F or data[0] == 0xDC):  # not an array
        return None
    return _open_short(data) if len(data) <= _SHORT_BYTES else _open(data)


def _open(data: bytes) -> Any:
    candidates: tuple[Any, ...] = _UNTAGGED
    with suppress(Malformed):
        candidates = _tagged(decode(data, _Tag).tag) or _UNTAGGED
    for kind in candidates:
        with suppress(Malformed):
            return decode_any(data, kind)
    return None


_open_short = lru_cache(maxsize=4096)(_open)  # each edit of a flood opens the same records


def walk(value: object) -> Iterator[tuple[str, types.Type, Any]]:
    """Yield the label, type and value of every field, also inside encoded and signed records."""
    if isinstance(value, Struct):
        for name, label, kind in fields_of(type(value)):
            yield label, kind, getattr(value, name)
            yield from walk(getattr(value, name))
    elif isinstance(value, tuple | list):
        for item in value[:2]:  # the rest have the same fields, or nearly
            yield from walk(item)
    elif isinstance(value, bytes):
        yield from walk(open_bytes(value))
