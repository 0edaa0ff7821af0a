"""Counts and sums over large tables, in small ones that triggers keep true.

They change in the same transaction as their rows, so no crash can part them. A watched table must
not be written with `REPLACE`, which deletes without a trigger.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bard.storage.host import Database, columns_of


class Watched(NamedTuple):
    """How one table bears on the rows that are summed."""

    match: str  # picks those that depend on its row, which is called {row}
    changing: Sequence[str] = ()  # its columns that are ever updated, and matter


class Totals(NamedTuple):
    """The table `name`, with the columns `keys`, `count` and `sums`, and a row for each group."""

    name: str
    source: str  # a table or a join
    keys: Mapping[str, str]  # each column's expression
    sums: Sequence[str]
    watched: Mapping[str, Watched]  # by table

    def create(self, database: Database) -> None:
        """Make the table unless it exists. That takes one pass over the source."""
        if not columns_of(database, self.name):
            for statement in self._statements():
                database.execute(statement)

    def _statements(self) -> Iterator[str]:
        name, keys = self.name, ", ".join(self.keys)
        columns = ", ".join([keys, "count", *self.sums])
        yield f"CREATE TABLE {name} ({columns}, PRIMARY KEY ({keys})) WITHOUT ROWID"
        yield self._add("+", "true")
        is_same = " AND ".join(f"{key} = new.{key}" for key in self.keys)
        yield f"""CREATE TRIGGER {name}_emptied AFTER UPDATE ON {name} WHEN new.count = 0
        BEGIN DELETE FROM {name} WHERE {is_same}; END"""
        for table, (match, changing) in self.watched.items():
            add = f"BEGIN {self._add('+', match.format(row='new'))}; END"
            subtract = f"BEGIN {self._add('-', match.format(row='old'))}; END"
            trigger = f"CREATE TRIGGER {name}_{table}"
            yield f"{trigger}_inserted AFTER INSERT ON {table} {add}"
            yield f"{trigger}_deleted BEFORE DELETE ON {table} {subtract}"
            if changing:
                differs = " OR ".join(f"old.{one} IS NOT new.{one}" for one in changing)
                update = f"UPDATE OF {', '.join(changing)} ON {table} WHEN {differs}"
                yield f"{trigger}_changing BEFORE {update} {subtract}"
                yield f"{trigger}_changed AFTER {update} {add}"

    def _add(self, sign: str, condition: str) -> str:
        values = ", ".join([*self.keys.values(), *(sign + one for one in ("1", *self.sums))])
        sums = ", ".join(f"{one} = {one} + excluded.{one}" for one in ("count", *self.sums))
        return f"""INSERT INTO {self.name} SELECT {values} FROM {self.source} WHERE {condition}
        ON CONFLICT ({", ".join(self.keys)}) DO UPDATE SET {sums}"""
