"""This storer's shards, by coding. Of two under one id the first counts: the other may be junk."""

from bard.storage.host import Database
from bard.storage.records import BATCH, StoreInfo, key_after
from bard.storage.storer.held_back import outside_trash
from bard.wire.codec import decode


def first_shard(database: Database, owner: str, coding: bytes) -> StoreInfo | None:
    query = """SELECT info FROM held WHERE owner = ? AND key BETWEEN ? AND ?
    ORDER BY arrived_ms, key LIMIT 1"""
    row = database.execute(query, (owner, coding, coding + b"\xff" * 32)).fetchone()
    return decode(row[0], StoreInfo) if row else None


async def next_codings(database: Database, owner: str, after: bytes, in_trash: bool) -> list[bytes]:
    """A batch of the codings that follow one, among those in the trash or those that are not."""
    if in_trash:
        query = "SELECT coding FROM discarded WHERE owner = ? AND coding > ? ORDER BY 1 LIMIT ?"
        return [coding for (coding,) in database.execute(query, (owner, after, BATCH))]
    rows = await outside_trash(database, owner, key_after(after) if after else b"", BATCH)
    return list(dict.fromkeys(key[:16] for key, _ in rows))
