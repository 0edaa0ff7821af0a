"""What the cheats have seen, which they can send again or borrow fields from."""

from collections.abc import Iterator
from typing import Any

from bard.lab.adversary.kinds import walk
from bard.lab.adversary.scenario import Source


class Memory:
    """For each kind: the first record seen, the cheats' own latest, and another member's."""

    def __init__(self) -> None:
        self._seen: dict[Source, dict[str, Any]] = {
            "oldest": {},
            "latest": {},
            "someone else's": {},
            "made-up": {},  # stays empty
        }
        self._fields: dict[tuple[Source, str], tuple[Any, dict[str, Any]]] = {}

    def note(self, kind: str, record: Any, is_own: bool) -> None:
        self._seen["oldest"].setdefault(kind, record)
        self._seen["latest" if is_own else "someone else's"][kind] = record

    def record(self, kind: str, source: Source) -> Any:
        """A record of this kind, from `source` if that has one. None if there is none."""
        if source == "made-up":
            return None
        return self._seen[source].get(kind) or self._seen["oldest"].get(kind)

    def values(self, label: str, source: Source) -> Iterator[Any]:
        """The values that a field, such as `Vote.turn`, has had in the records from `source`."""
        for kind, record in self._seen[source].items():
            walked, fields = self._fields.get((source, kind), (None, {}))
            if walked is not record:
                fields = {name: value for name, _, value in walk(record)}
                self._fields[source, kind] = record, fields
            if label in fields:
                yield fields[label]
