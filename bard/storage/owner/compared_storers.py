"""Remembers across restarts which storers' lists the catalogue already accounts for.

A home that has compared with a storer knows all that it stores there later, so that storer's
absence hides nothing. That ends when a list shows a coding which the home never knew: its database
is then new or an old copy, and only what was heard since the start still counts.
"""

from collections.abc import Collection, Set

from bard.storage.host import Database

_TABLE = "CREATE TABLE IF NOT EXISTS compared (storer TEXT PRIMARY KEY) WITHOUT ROWID"
_SCHEMA = (
    _TABLE,
    # A trigger, so that no crash can keep the adopted coding and the marks that it disproves.
    """CREATE TRIGGER IF NOT EXISTS adoption_voids_comparisons AFTER INSERT ON codings
    WHEN new.state = 'found' BEGIN DELETE FROM compared; END""",
)
_EVERYONE = "*"  # also those who join later; no member can have this name


def mark_new_member(database: Database) -> None:
    """Record that no storer holds anything of this home's, whose keys were only just made."""
    database.execute(_TABLE)
    database.execute("INSERT OR IGNORE INTO compared VALUES (?)", (_EVERYONE,))
    database.commit()


class ComparedStorers:
    def __init__(self, database: Database) -> None:
        """The database must hold a catalogue."""
        self._db = database
        for statement in _SCHEMA:
            database.execute(statement)

    def unheard(self, storers: Collection[str], listed: Set[str]) -> set[str]:
        """Those of `storers` whose lists we lack. `listed` were compared since the start."""
        marked = self._marked()
        return set() if _EVERYONE in marked else set(storers) - marked - listed

    def remember(self, storers: Collection[str], listed: Set[str]) -> None:
        """Mark the `listed` storers as compared, and all future ones too once none is unheard."""
        marks = set(listed) if self.unheard(storers, listed) else {*listed, _EVERYONE}
        for name in sorted(marks - self._marked()):
            self._db.execute("INSERT INTO compared VALUES (?)", (name,))

    def _marked(self) -> set[str]:
        return {name for (name,) in self._db.execute("SELECT storer FROM compared").fetchall()}
