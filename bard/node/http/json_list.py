"""A long JSON array, encoded a page at a time so that its items are never all in memory."""

import io
from collections.abc import Iterable

import msgspec


class JsonList:
    def __init__(self) -> None:
        self._text = io.BytesIO()

    def extend(self, items: Iterable[object]) -> None:
        if page := [*items]:
            self._text.write(b"," if self._text.tell() else b"[")
            self._text.write(msgspec.json.encode(page)[1:-1])

    def finish(self) -> bytes:
        self._text.write(b"]" if self._text.tell() else b"[]")
        return self._text.getvalue()
