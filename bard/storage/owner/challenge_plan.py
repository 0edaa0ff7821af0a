"""Which shards of one storer are due for a challenge: random samples, and all after a loss.

A loss that a sample hits is probably one of many. So the storer is then a suspect, whose shards do
not count, until it has answered all that is due. It gains nothing by drawing that out, or by
waiting for our restart.
"""

from typing import NamedTuple

from bard.storage.host import Host
from bard.storage.owner.catalogue import Catalogue, PlacedShard

CHALLENGES = 4  # for each storer in each audit

_DRAWN_AMONG = 256  # which evens the shards' chances out to about 6%
_TABLE = """CREATE TABLE IF NOT EXISTS sweeps (storer TEXT PRIMARY KEY, first BLOB,
is_suspect INTEGER)"""


class Drawn(NamedTuple):
    placed: PlacedShard
    is_sample: bool


class ChallengePlan:
    def __init__(self, host: Host, catalogue: Catalogue, storer: str, suspects: set[str]) -> None:
        """Make a plan, which keeps the storer in `suspects` for as long as it is one."""
        self._db = host.database
        self._random = host.random
        self._catalogue = catalogue
        self._storer = storer
        self._suspects = suspects
        self.samples = 1  # still to draw; a restart must not clear an unanswered challenge
        self._sweep_from: bytes | None = None  # while every shard is to be challenged
        self._db.execute(_TABLE)
        query = "SELECT first, is_suspect FROM sweeps WHERE storer = ?"
        for first, is_suspect in self._db.execute(query, (storer,)).fetchall():
            self._sweep_from = first
            if is_suspect:
                suspects.add(storer)
                self.samples = CHALLENGES
        self._swept_to = self._sweep_from  # what lies before is drawn, and perhaps not answered

    def add_samples(self, count: int) -> None:
        self.samples = max(self.samples, min(self.samples + count, CHALLENGES))

    def has_more(self) -> bool:
        return self.samples > 0 or self._sweep_from is not None

    def note_loss(self) -> None:
        """Begin a sweep, and sample afresh: the sweep may take long to reach the other losses."""
        if self._storer not in self._suspects:
            self.add_samples(CHALLENGES)
        if self._sweep_from is None:
            self._restart_sweep()

    def note_excuse(self, drawn: Drawn) -> None:
        """Note an answer that proved nothing. It uses up no sample."""
        if not drawn.is_sample:
            return
        self.samples += 1
        coding = self._catalogue.coding(drawn.placed.shard.coding)
        if coding is None or coding.state != "released":
            self._suspects.add(self._storer)
            if self._swept_to is not None and drawn.placed.shard.key < self._swept_to:
                self._restart_sweep()
            self._save()

    def _restart_sweep(self) -> None:
        self._sweep_from = self._swept_to = b""
        self._save()

    async def next_batch(self) -> list[Drawn]:
        """Draw an audit's worth, once the last batch is answered. Empty if nothing is due."""
        if self._swept_to != self._sweep_from:
            self._sweep_from = self._swept_to
            self._save()
        batch: list[Drawn] = []
        while len(batch) < CHALLENGES and (drawn := await self._draw()):
            batch.append(drawn)
        # Only now, or a loss in the last batch would begin another sweep.
        if not batch and (self._sweep_from is not None or self._storer in self._suspects):
            self._sweep_from = self._swept_to = None
            self._suspects.discard(self._storer)
            self._save()
        return batch

    async def _draw(self) -> Drawn | None:
        catalogue, storer = self._catalogue, self._storer
        while self.samples:
            self.samples -= 1
            if (key := await self._random_key()) and (
                placed := catalogue.between(storer, key, key)
            ):
                return Drawn(placed[0], is_sample=True)
        if self._swept_to is not None:
            for key in await catalogue.wanted_keys(storer, self._swept_to, 1):
                self._swept_to = key + b"\0"
                return Drawn(catalogue.between(storer, key, key)[0], is_sample=False)
        return None

    async def _random_key(self) -> bytes | None:
        """Draw among the many wanted shards that follow a random place.

        The very next would come up as often as the gap before it is wide, which the storer knows.
        """
        wanted_keys, start = self._catalogue.wanted_keys, self._random.randbytes(16)
        keys = await wanted_keys(self._storer, start, _DRAWN_AMONG)
        if lacking := _DRAWN_AMONG - len(keys):
            keys += [key for key in await wanted_keys(self._storer, b"", lacking) if key < start]
        return self._random.choice(keys) if keys else None

    def _save(self) -> None:
        row = (self._storer, self._sweep_from, self._storer in self._suspects)
        self._db.execute("REPLACE INTO sweeps VALUES (?, ?, ?)", row)
