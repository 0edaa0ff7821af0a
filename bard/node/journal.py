"""The replica's durable keys and values, as a table of the node's database."""

from collections.abc import Mapping, Sequence

from bard.rsm.certificates import CertifiedNote
from bard.rsm.replica import Replayed
from bard.storage.host import Database
from bard.storage.ledger.ledger import Ledger
from bard.wire.codec import encode
from bard.wire.roster import Charter
from bard.witness.service import Witness

# REPLACE would move the row, and so write its index too.
_WRITE = "INSERT INTO journal VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"


class ReplicatedState:
    """The state of all three levels, as a journal leaves it. Any thread may make it."""

    def __init__(self, charter: Charter, saved: Mapping[str, bytes]) -> None:
        self.ledger = Ledger()
        self.witness = Witness(self.ledger)
        self.replayed = Replayed(charter, self.witness, saved)
        self.witness.events.clear()  # they were acted on before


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
