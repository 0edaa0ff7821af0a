"""The replica's durable keys and values, as a table of the node's database."""

from collections.abc import Mapping, Sequence

from bard.rsm.certificates import CertifiedNote
from bard.storage.host import Database
from bard.wire.codec import encode

# REPLACE would move the row, and so write its index too.
_WRITE = "INSERT INTO journal VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"


def read_journal(database: Database) -> dict[str, bytes]:
    database.execute("CREATE TABLE IF NOT EXISTS journal (key TEXT PRIMARY KEY, value BLOB)")
    return dict(database.execute("SELECT key, value FROM journal").fetchall())


def write_journal(database: Database, changes: Mapping[str, bytes | None]) -> None:
    """Apply the changes without committing. None deletes a key."""
    for key, value in changes.items():
        if value is None:
            database.execute("DELETE FROM journal WHERE key = ?", (key,))
        else:
            database.execute(_WRITE, (key, value))


def seed_journal(database: Database, handovers: Sequence[CertifiedNote]) -> None:
    """Write the roster's history, so that a new home knows who the members are now, and where."""
    read_journal(database)
    numbered = enumerate(handovers, start=1)
    write_journal(database, {f"handover/{epoch:016}": encode(one) for epoch, one in numbered})
    database.commit()
