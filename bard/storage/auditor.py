"""This member's periodic work: challenge its storers, and declare what it stores.

As a storer it compares each owner's OwnList with what it holds. A gap is no proof, since the
owner's home may be an old copy or a release may be on its way. So it speaks up only about a gap
that has outlasted `max_response_time`, and it takes f+1 storers to convict.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bard.storage.ledger import Audit, with_headroom
from bard.storage.minder import Minder
from bard.storage.owner import Owner
from bard.storage.records import OwnList
from bard.storage.shelf import Shelf

_LEAST_GAPS = 3  # OwnLists in a row
_DOUBT_PER_GAP = 8  # each true OwnList takes 1 off
_MOST_DOUBT = 4 * _DOUBT_PER_GAP


class Gaps(NamedTuple):
    """What we have seen of one owner's OwnLists."""

    first_ms: int = 0  # of the gaps in a row
    last_ms: int = -1  # of the last list
    in_a_row: int = 0
    doubt: int = 0

    def after(self, time_ms: int, has_gap: bool) -> "Gaps":
        if not has_gap:
            return Gaps(0, time_ms, 0, max(0, self.doubt - 1))
        doubt = min(self.doubt + _DOUBT_PER_GAP, _MOST_DOUBT)
        return Gaps(self.first_ms if self.in_a_row else time_ms, time_ms, self.in_a_row + 1, doubt)


class Auditor:
    def __init__(self, owner: Owner, shelf: Shelf, minders: Mapping[str, Minder]) -> None:
        self.owner = owner
        self.group = owner.group
        self._shelf = shelf
        self._minders = minders
        self._db = owner.host.database
        self._understated: list[str] | None = None  # set while an audit is ready for the log
        self._audit: tuple[int, Audit] | None = None  # for one height
        self._db.execute(
            "CREATE TABLE IF NOT EXISTS gaps (owner TEXT PRIMARY KEY, first_ms INTEGER, "
            "last_ms INTEGER, in_a_row INTEGER, doubt INTEGER)"
        )

    def is_due(self) -> bool:
        group = self.group
        if not group.holds_seat():
            return False
        declares_too_much = group.ledger.is_over_quota(group.roster, group.me, group.now_ms)
        has_shrunk = declares_too_much and sum(self.sizes()) <= group.quota()
        return has_shrunk or group.witness.is_duty_due(group.me)

    async def run(self) -> None:
        group = self.group
        while True:
            await group.advanced.until(lambda: self.is_due() and group.replica.is_in_step())
            await self.challenge_storers()
            self._understated = self.find_understated()
            self.owner.catalogue.forget_released(group.now_ms - group.rules.lease_ms)
            declared = group.ledger[group.me].own_list
            group.wake()
            while self.is_due() and group.ledger[group.me].own_list == declared:
                await group.advanced.wait()
            self._understated = self._audit = None

    async def challenge_storers(self) -> None:
        """Storers that are slow to answer must not make us late."""
        rules, minders = self.group.rules, list(self._minders.values())
        for minder in minders:
            minder.audit()
        wait_ms = min(rules.turn_timeout_ms, rules.max_response_time_ms // 8) / len(minders)
        for minder in minders:
            if minder.is_auditing:
                await minder.rested.wait(wait_ms / 1000)

    def sizes(self) -> tuple[int, ...]:
        """What a storer has yet to release still counts, or it would see a gap.

        Releases that wait for an absent storer are left out if they would put us over quota.
        """
        catalogue, roster = self.owner.catalogue, self.group.roster
        releasing = {name: catalogue.releasing_size(name) for name in roster.seated()}
        fits = self.owner.used() + sum(releasing.values()) <= with_headroom(self.group.quota())
        sizes = {
            name: catalogue.used[name] + size * (fits or self.owner.peers.is_available(name))
            for name, size in releasing.items()
        }
        return tuple(sizes.get(one.name, 0) for one in roster.members)

    def commands(self) -> Iterator[Audit]:
        group = self.group
        if self._understated is None or not self.is_due():
            return
        if self._audit is None or self._audit[0] != group.replica.log.height:
            own_list = group.signer.sign(OwnList(group.now_ms, self.sizes()))
            padding = bytes(group.ledger.padding_due(group.me))
            audit = Audit(own_list, group.roster.to_bits(self._understated), padding)
            self._audit = (group.replica.log.height, audit)
        yield self._audit[1]

    def is_hiding(self, name: str) -> bool:
        """Two gaps close together stop its stores, so that hiding now and then does not pay."""
        return self._gaps(name).doubt > _DOUBT_PER_GAP

    def _gaps(self, name: str) -> Gaps:
        row = self._db.execute("SELECT * FROM gaps WHERE owner = ?", (name,)).fetchone()
        return Gaps(*row[1:]) if row else Gaps()

    def find_understated(self) -> list[str]:
        group, rules, understated = self.group, self.group.rules, []
        place = group.roster.members.index(group.roster[group.me])
        span_ms = rules.max_response_time_ms + 2 * rules.audit_period_ms
        for name in self.owner.storers():
            signed, gaps = group.ledger[name].own_list, self._gaps(name)
            if signed is None or not group.roster.is_seated(name):
                gaps = Gaps()
            elif (own_list := signed.peek(OwnList)).time_ms > gaps.last_ms:
                held = self._shelf.size_at_cut(name, own_list.time_ms, rules.lease_ms)
                gaps = gaps.after(own_list.time_ms, held > sum(own_list.sizes[place : place + 1]))
            self._db.execute("REPLACE INTO gaps VALUES (?, ?, ?, ?, ?)", (name, *gaps))
            if gaps.in_a_row >= _LEAST_GAPS and gaps.last_ms - gaps.first_ms > span_ms:
                understated.append(name)
        return understated
