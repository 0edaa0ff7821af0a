"""This member's periodic work: challenge its storers, and declare what it stores.

As a storer it compares each owner's OwnList with what it holds. A gap is no proof, since the
owner's home may be an old copy or a release may be on its way. So it speaks up only about a gap
that has outlasted `max_response_time`, and it takes f+1 storers to convict.
"""

from collections.abc import Iterator, Mapping

from bard.storage.ledger import Audit
from bard.storage.minder import Minder
from bard.storage.owner import Owner
from bard.storage.records import OwnList
from bard.storage.shelf import Shelf

_LEAST_GAPS = 3  # OwnLists in a row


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
            "CREATE TABLE IF NOT EXISTS gaps "
            "(owner TEXT PRIMARY KEY, first_ms INTEGER, last_ms INTEGER, count INTEGER)"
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
        """What a storer that answers has yet to release still counts, or it would see a gap."""
        catalogue, roster = self.owner.catalogue, self.group.roster
        sizes = {name: catalogue.used[name] for name in roster.seated()}
        for name in filter(self.owner.peers.is_available, sizes):
            sizes[name] += catalogue.releasing_size(name)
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
        """Enough to stop taking its shards, long before it is enough to accuse it."""
        query = "SELECT 1 FROM gaps WHERE owner = ? AND count > 1"
        return bool(self._db.execute(query, (name,)).fetchone())

    def find_understated(self) -> list[str]:
        group, rules = self.group, self.group.rules
        place = group.roster.members.index(group.roster[group.me])
        for name in self.owner.storers():
            signed = group.ledger[name].own_list
            if signed is None or not group.roster.is_seated(name):
                self._db.execute("DELETE FROM gaps WHERE owner = ?", (name,))
                continue
            own_list = signed.peek(OwnList)
            held = self._shelf.size_at_cut(name, own_list.time_ms, rules.lease_ms)
            if held <= sum(own_list.sizes[place : place + 1]):
                self._db.execute("DELETE FROM gaps WHERE owner = ?", (name,))
            else:
                self._db.execute(
                    "INSERT INTO gaps VALUES (?1, ?2, ?2, 1) ON CONFLICT DO UPDATE "
                    "SET count = count + (last_ms < ?2), last_ms = ?2",
                    (name, own_list.time_ms),
                )
        query = "SELECT owner FROM gaps WHERE count >= ? AND last_ms - first_ms > ?"
        span_ms = rules.max_response_time_ms + 2 * rules.audit_period_ms
        return [name for (name,) in self._db.execute(query, (_LEAST_GAPS, span_ms))]
