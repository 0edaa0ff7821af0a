"""Changes a field deep inside a record, and makes the whole of it valid again.

What the cheats signed is signed anew, and each hash or size that named changed bytes follows them.
So an edit meets the receiver's rules, and not only its signature check.
"""

from collections.abc import Callable
from random import Random
from typing import Any

import msgspec.inspect as types
from msgspec import Struct
from msgspec.structs import replace

from bard.lab.adversary.kinds import fields_of, open_bytes, walk
from bard.lab.adversary.limits import Values, limits_of
from bard.lab.adversary.scenario import Edit
from bard.wire import merkle
from bard.wire.codec import NO_HASH, Record, digest, encode
from bard.wire.signed import Signed

_Change = Callable[[str, types.Type, Any], Any]
_NESTED_HASHES = 3


class Parcel(Record, frozen=True):
    """A call's head and payload as one record, so that an edit can reach either."""

    head: bytes
    payload: bytes = b""


def pick(lot: int, record: Any) -> Edit:
    """Draw a field of this record, and a limit. The edit stays undrawn if there is no field."""
    fields = {label: limits_of(kind, value) for label, kind, value in walk(record)}
    choices = [(label, limit) for label, limits in fields.items() for limit in limits]
    # An envelope has many fields, and most changes to them only make it junk.
    weights = [0.15 if label.startswith(("Signed.", "Parcel.head")) else 1 for label, _ in choices]
    return Edit(*Random(lot).choices(choices, weights)[0]) if choices else Edit(lot=lot)


def with_fresh_ids(record: Any, values: Values) -> Any:
    """The record with a new value in each free text and each id, which is shorter than a hash."""
    for label, kind, _ in list(walk(record)):
        is_id = isinstance(kind, types.BytesType) and 0 < (kind.min_length or 0) < len(NO_HASH)
        if is_id or (isinstance(kind, types.StrType) and not kind.pattern):
            record = Editor(values, lambda signed: signed).apply(Edit(label, "fresh"), record)
    return record


class Editor:
    """Applies edits for one record. `sign_again` signs with whichever key the statement names."""

    def __init__(self, values: Values, sign_again: Callable[[Signed], Signed]) -> None:
        self._values = values
        self._sign_again = sign_again
        self._renamed: dict[bytes | int, bytes | int] = {}

    def apply(self, edit: Edit, record: Any) -> Any:
        def push(label: str, kind: types.Type, value: Any) -> Any:
            if label != edit.field:
                return value
            pushed = self._values.push(label, kind, value, edit.limit)
            return value if pushed == value else pushed

        record = self._rewrite(record, push)
        for _ in range(_NESTED_HASHES):
            if not self._renamed:
                break
            renamed, self._renamed = self._renamed, {}
            record = self._rewrite(record, _follow(renamed, edit.field))
        return record

    def _rewrite(self, value: Any, change: _Change) -> Any:
        """Return the value with `change` applied to each field: the same object if none changed."""
        if isinstance(value, Struct):
            return self._rewrite_fields(value, change)
        if isinstance(value, tuple | list):
            # Copies of one item share their rewriting, which keeps thousands of them cheap.
            done = {id(item): item for item in value}
            done = {key: self._rewrite(item, change) for key, item in done.items()}
            is_same = all(done[id(item)] is item for item in value)
            return value if is_same else tuple(done[id(item)] for item in value)
        if isinstance(value, bytes) and (inner := open_bytes(value)) is not None:
            rewritten = self._rewrite(inner, change)
            return value if rewritten is inner else encode(rewritten)
        return value

    def _rewrite_fields(self, record: Struct, change: _Change) -> Struct:
        changed = {}
        for name, label, kind in fields_of(type(record)):
            old = getattr(record, name)
            if (new := change(label, kind, old)) is old:
                new = self._rewrite(old, change)
            if new is not old:
                changed[name] = new
                self._note(label, old, new)
        if not changed:
            return record
        record = replace(record, **changed)
        is_stale = isinstance(record, Signed) and "signature" not in changed
        return self._sign_again(record) if is_stale else record  # type: ignore[arg-type]

    def _note(self, label: str, old: object, new: object) -> None:
        if not (isinstance(old, bytes) and isinstance(new, bytes)):
            return
        if label == "Parcel.payload":
            self._renamed |= {merkle.root(old): merkle.root(new), len(old): len(new)}
        else:
            self._renamed[digest(old)] = digest(new)


def _follow(renamed: dict[bytes | int, bytes | int], edited: str) -> _Change:
    def change(label: str, kind: types.Type, value: Any) -> Any:
        is_name = label.endswith("size") if isinstance(value, int) else isinstance(value, bytes)
        return renamed.get(value, value) if is_name and label != edited else value

    return change
