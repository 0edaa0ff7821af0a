"""The tables of the catalogue, with the indexes and totals that keep each question short."""

from bard.storage.host import Database, add_column, columns_of
from bard.storage.totals import Totals, Watched

_TABLES = (
    """CREATE TABLE IF NOT EXISTS codings (coding BLOB PRIMARY KEY, name TEXT, size INTEGER,
    generation INTEGER, k INTEGER, width INTEGER, state TEXT, holders TEXT, changed_ms INTEGER)
    WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS placed (storer TEXT, key BLOB, coding BLOB, place INTEGER,
    size INTEGER, mark INTEGER, confirmed INTEGER, released INTEGER, leased_ms INTEGER,
    receipt INTEGER, PRIMARY KEY (storer, key)) WITHOUT ROWID""",
    "CREATE TABLE IF NOT EXISTS receipts (id INTEGER PRIMARY KEY, reply BLOB)",
)
_INDEXES = (
    "CREATE INDEX IF NOT EXISTS codings_by_name ON codings (name, generation, coding, state, size)",
    "DROP INDEX IF EXISTS codings_by_health",
    "CREATE INDEX IF NOT EXISTS codings_to_repair ON codings (state, k, holders, tried_in)",
    "CREATE INDEX IF NOT EXISTS remnants_by_name ON codings (name) WHERE state = 'found'",
    "CREATE INDEX IF NOT EXISTS released_by_age ON codings (changed_ms) WHERE state = 'released'",
    "CREATE INDEX IF NOT EXISTS placed_by_coding ON placed (coding)",
    "CREATE INDEX IF NOT EXISTS placed_by_receipt ON placed (receipt)",
    "CREATE INDEX IF NOT EXISTS placed_by_task ON placed (storer, released, leased_ms)",
)
PLACED_ROW = "placed.storer = {row}.storer AND placed.key = {row}.key"
_TOTALS = (
    Totals(
        "coding_totals",
        "codings",
        {"state": "state", "k": "k", "holders": "holders", "width": "width"},
        ["size"],
        {"codings": Watched("coding = {row}.coding", ["state", "k", "holders", "width", "size"])},
    ),
    Totals(
        "placed_totals",
        "placed",
        {"storer": "storer", "released": "released", "confirmed": "confirmed"},
        ["size", "mark"],
        {"placed": Watched(PLACED_ROW, ["released", "confirmed"])},
    ),
)
# Every name that has two stored codings is in this table. It may have one only by now.
_NOTE_TWINS = """WHEN new.state = 'stored' AND EXISTS (SELECT 1 FROM codings
INDEXED BY codings_by_name WHERE name = new.name AND state = 'stored' AND coding != new.coding)
BEGIN INSERT INTO stored_twice VALUES (new.name) ON CONFLICT DO NOTHING; END"""
_STORED_TWICE = (
    "CREATE TABLE stored_twice (name TEXT PRIMARY KEY) WITHOUT ROWID",
    """INSERT INTO stored_twice SELECT name FROM codings INDEXED BY codings_by_name
    WHERE state = 'stored' GROUP BY name HAVING count(*) > 1""",
    f"CREATE TRIGGER twin_inserted AFTER INSERT ON codings {_NOTE_TWINS}",
    f"CREATE TRIGGER twin_changed AFTER UPDATE OF state, name ON codings {_NOTE_TWINS}",
)


def create_tables(database: Database) -> None:
    """Make what is missing. For an older database that takes a few passes, once."""
    for statement in _TABLES:
        database.execute(statement)
    add_column(database, "codings", "tried_in")  # see `RepairQueue`
    for statement in _INDEXES:
        database.execute(statement)
    for totals in _TOTALS:
        totals.create(database)
    if not columns_of(database, "stored_twice"):
        for statement in _STORED_TWICE:
            database.execute(statement)
