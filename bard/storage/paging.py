"""Goes through tables in pages, and lets the rest of the node run between two of them.

A terabyte is a million rows, and the event loop also carries votes. So no statement and no loop
may take time in proportion to a table. Work that fits one page never suspends.
"""

import asyncio
from collections.abc import AsyncIterator
from typing import Any
from weakref import WeakKeyDictionary

from bard.storage.host import Database

READ_ROWS = 2048
WRITE_ROWS = 128  # in a page whose rows are changed, or cost several statements each

_turnstiles: WeakKeyDictionary[Database, asyncio.Lock] = WeakKeyDictionary()


async def pause(database: Database) -> None:
    """Wait between two pages. Of all that wait, one goes on in each turn of the event loop.

    The page is committed, since a huge transaction would end in one long write.
    """
    database.commit()
    async with _turnstiles.setdefault(database, asyncio.Lock()):
        await asyncio.sleep(0)


async def pages(
    database: Database,
    query: str,
    *parameters: object,
    after: tuple[object, ...] = (b"",),
    is_heavy: bool = False,
) -> AsyncIterator[list[Any]]:
    """Yield a query's rows by pages, each read just before it is used.

    The rows begin with a unique key and are sorted by it. The query's last parameters are the key
    to go on `after`, and the limit. It must not pass over many rows to fill a page.
    """
    size = WRITE_ROWS if is_heavy else READ_ROWS
    while rows := database.execute(query, (*parameters, *after, size)).fetchall():
        yield rows
        if len(rows) < size:
            return
        after = rows[-1][: len(after)]
        await pause(database)


async def change_all(database: Database, statement: str, *parameters: object) -> None:
    """Repeat a statement until no row is left for it. Its last parameter is the limit."""
    while database.execute(statement, (*parameters, WRITE_ROWS)).rowcount == WRITE_ROWS:
        await pause(database)
