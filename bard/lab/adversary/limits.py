"""The limits that a field can be pushed to, and values made up for any declared type."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

import msgspec.inspect as types

from bard.lab.adversary.kinds import fields_of, open_bytes, siblings_of
from bard.lab.adversary.memory import Memory
from bard.wire.codec import Record, Tagged, encode
from bard.wire.signed import Signed

_BORROWED = ("oldest", "someone else's")
_FAR = 1_000_000
_MOST_ITEMS = 4096


def _inner(kind: types.Type) -> types.Type:
    """The type without its `None`, or the first of a union."""
    if isinstance(kind, types.UnionType):
        return next(one for one in kind.types if not isinstance(one, types.NoneType))
    return kind


def limits_of(kind: types.Type, value: Any) -> list[str]:
    """The names of the limits that suit a field."""
    if value is None:
        return ["made up", *_BORROWED]
    limits = ["absent"] if isinstance(kind, types.UnionType) and kind.includes_none else []
    match _inner(kind):
        case types.BoolType():
            return ["true", "false"]
        case types.LiteralType(values):
            return [f"= {one}" for one in values]
        case types.IntType():
            limits += ["least", "zero", "one less", "one more", "far ahead", "largest"]
        case types.StrType():
            return ["empty", "largest", "fresh", "our own", "someone else's"]
        case types.BytesType(least, most) if least and least == most:
            limits += ["zero", "fresh"]
        case types.BytesType():
            limits += ["empty", "largest", "all ones", "one more"]
            limits += [f"= {one.__name__}" for one in siblings_of(type(open_bytes(value)))]
        case types.VarTupleType():
            limits += ["empty", "most", "one less", "one more", "reversed"]
    return [*limits, *_BORROWED]


@dataclass
class Values:
    """Makes values for one record that a cheat is about to send."""

    me: str
    others: Sequence[str]  # the addressee first
    height: int
    service_ms: int
    room: int  # bytes that a field may take where its type sets no bound
    memory: Memory
    random: Random
    sign: Callable[[Tagged], Signed]

    def push(self, label: str, kind: types.Type, value: Any, limit: str) -> Any:
        """The field's value at a limit. One that does not suit the value leaves it alone."""
        kind = _inner(kind) if limit in limits_of(kind, value) else types.AnyType()
        match kind, limit:
            case types.AnyType(), _:
                return value
            case _, "absent":
                return None
            case types.StrType(), _:
                return self._push_text(kind, value, limit)
            case _, "oldest" | "someone else's":
                seen = self.memory.values(label, limit)
                return next((one for one in seen if one != value), value)
            case _, "made up":
                return self.make(label, kind)
            case types.BoolType(), _:
                return limit == "true"
            case types.LiteralType(), _:
                return limit.removeprefix("= ")
        if isinstance(kind, types.IntType):
            return _push_number(kind, value, limit)
        if isinstance(kind, types.BytesType):
            return self._push_bytes(kind, value, limit)
        assert isinstance(kind, types.VarTupleType)
        return self._push_items(label, kind, value, limit)

    def _push_text(self, kind: types.StrType, value: str, limit: str) -> str:
        return {
            "empty": "",
            "largest": "x" * (kind.max_length or (32 if kind.pattern else 256)),
            "fresh": self.random.randbytes(4).hex(),
            "our own": self.me,
            "someone else's": next(name for name in self.others if name != value),
        }[limit]

    def _push_bytes(self, kind: types.BytesType, value: bytes, limit: str) -> bytes:
        if limit.startswith("= "):
            others = siblings_of(type(open_bytes(value)))
            return encode(self.make_record(next(o for o in others if o.__name__ == limit[2:])))
        if limit == "largest":
            return bytes(min(kind.max_length or self.room, self.room))
        return {
            "zero": bytes(len(value)),
            "fresh": self.random.randbytes(kind.max_length or 0) if limit == "fresh" else b"",
            "empty": b"",
            "all ones": b"\xff" * max(1, len(value)),
            "one more": value + b"\0",
        }[limit]

    def _push_items(
        self, label: str, kind: types.VarTupleType, value: tuple[Any, ...], limit: str
    ) -> tuple[Any, ...]:
        if limit in ("most", "one more"):
            item = (value or self.make(label, kind))[-1]
            most = min(kind.max_length or _MOST_ITEMS, self.room // len(encode(item)))
            return (*value, *[item] * (most - len(value) if limit == "most" else 1))
        return {"empty": (), "one less": value[:-1], "reversed": value[::-1]}[limit]

    def make_record(self, kind: type[Record]) -> Record:
        return kind(*(self.make(label, declared) for _, label, declared in fields_of(kind)))

    def make(self, label: str, kind: types.Type) -> Any:
        """A value that decodes and is plausible: timely, and where possible one that was seen."""
        match _inner(kind):
            case types.IntType() as number:
                is_height = label.endswith(("height", "instance"))
                near = self.height if is_height else self.service_ms if "_ms" in label else 1
                return max(near, _push_number(number, 0, "least"))
            case types.BoolType():
                return True
            case types.LiteralType(values):
                return self.random.choice(values)
            case types.StrType():
                return self.me if label.endswith("owner") else self.others[0]
            case types.TupleType(items):
                return tuple(self.make(label, one) for one in items)
            case _ if (seen := self._seen(label)) is not None:
                return seen
            case types.BytesType(least):
                return self.random.randbytes(least or 1)
            case types.VarTupleType(item):
                return (self.make("", item),)
            case types.StructType(cls) if cls is Signed:
                return self.sign(self.random.choice(_statements(self)))
            case types.StructType(cls):
                return self.make_record(cls)  # type: ignore[arg-type]
        raise TypeError(f"The adversary cannot make up a value of {kind}.")

    def _seen(self, label: str) -> Any:
        for source in ("latest", "someone else's"):
            if value := next(filter(None, self.memory.values(label, source)), None):
                return value
        return None


def _statements(values: Values) -> list[Tagged]:
    """Statements for a signed field that was never seen filled: its type does not say which."""
    bodies = [*values.memory.values("Signed.body", "latest")]
    opened = [one for one in map(open_bytes, bodies) if isinstance(one, Tagged)]
    return opened or [Tagged()]


def _push_number(kind: types.IntType, value: int, limit: str) -> int:
    least = kind.ge if kind.ge is not None else -(2**63) if kind.gt is None else kind.gt + 1
    largest = kind.le if kind.le is not None else 2**64 - 1 if kind.lt is None else kind.lt - 1
    pushed = {
        "least": least,
        "zero": 0,
        "one less": value - 1,
        "one more": value + 1,
        "far ahead": value + _FAR,
        "largest": largest,
    }[limit]
    return max(least, min(largest, pushed))
