"""The versions of the rules that the log replicates, and state that outlives a change of them.

A group runs by one version at a time, which its roster names. Until it switches, a newer node must
hash the very bytes that an older one does. So a field that a later version adds to replicated
state is marked `Added`, stands last, and is left out for as long as it holds its default.

Nothing that a member sends to the log may gain a field. An older node would skip junk in that
place which a newer one rejects, and the two would disagree. New content takes a new tag.
"""

from functools import cache
from typing import Annotated, Any, TypeVar, get_type_hints

import msgspec

from bard.wire.codec import encode

NEWEST = 2

T = TypeVar("T")
_MARK = "added after version 1"
Added = Annotated[T, _MARK]


def encode_state(value: object) -> bytes:
    """Like `encode`, but without the `Added` fields that are still unused."""
    return encode(_trim(value))


def _trim(value: Any) -> Any:
    """Turn records into lists, dropping trailing `Added` fields that hold their defaults."""
    if isinstance(value, msgspec.Struct):
        fields = list(msgspec.structs.astuple(value))
        for default in _added_defaults(type(value)):
            if fields[-1] != default:
                break
            fields.pop()
        tag = value.__struct_config__.tag
        return [*([tag] if tag else []), *map(_trim, fields)]
    if isinstance(value, dict):
        return {key: _trim(one) for key, one in value.items()}
    return list(map(_trim, value)) if isinstance(value, list | tuple) else value


@cache
def _added_defaults(kind: type[msgspec.Struct]) -> list[object]:
    """The defaults of a record's `Added` fields, from the last field backwards."""
    hints = get_type_hints(kind, include_extras=True)
    return [
        field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        for field in reversed(msgspec.structs.fields(kind))
        if _MARK in getattr(hints[field.name], "__metadata__", ())
    ]
