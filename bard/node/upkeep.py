"""`check` and `repair` from the member's side: every object in turn, through its own node."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from bard.archive import check as archive_check
from bard.archive.archive import Archive
from bard.archive.report import Observer
from bard.client.node import NodeClient
from bard.errors import BardError, ObjectMissing, ObjectUnreadable

R = TypeVar("R")
Inspection = dict[str, Any]  # `storage.inspection.Inspection`, as the API gives it


@dataclass
class Findings:
    parity: int
    objects: int = 0
    tolerates: int | None = None  # of the weakest object
    weak: int = 0  # objects that can be read, but can lose fewer members than `parity`
    unreadable: list[str] = field(default_factory=list)
    lost: Counter[str] = field(default_factory=Counter)  # shards, by storer
    unanswered: set[str] = field(default_factory=set)
    lied: set[str] = field(default_factory=set)
    problems: list[str] = field(default_factory=list)
    repaired: int = 0
    retired: int = 0  # packs whose chunks the next backup stores again

    @property
    def is_damaged(self) -> bool:
        return bool(self.unreadable or self.problems)

    def note_storers(self, found: Inspection) -> None:
        self.lost.update(found["lost"])
        self.unanswered.update(found["unanswered"])
        self.lied.update(found["lied"])

    def note_object(self, name: str, tolerates: int) -> None:
        self.objects += 1
        self.tolerates = tolerates if self.tolerates is None else min(self.tolerates, tolerates)
        self.weak += 0 <= tolerates < self.parity
        if tolerates < 0:
            self.unreadable.append(name)


class Upkeep:
    def __init__(self, node: NodeClient, archive: Archive, read_data: bool) -> None:
        self._node = node
        self._archive = archive
        self._read_data = read_data
        status = node.status()
        self.findings = Findings(status["backups"]["parity"])
        evicted = {one["name"] for one in status["members"] if one["state"] == "evicted"}
        self.findings.unanswered = set(node.survey()) - evicted

    def check_shards(self, observer: Observer) -> None:
        for name, found in self._each(self._inspect, observer):
            self.findings.note_storers(found)
            self.findings.note_object(name, found["tolerates"])

    def check_snapshots(self, observer: Observer) -> None:
        findings = self.findings
        try:
            findings.problems += archive_check.check(
                self._archive, self._read_data, observer, findings.unreadable
            )
        except ObjectUnreadable as error:
            findings.problems.append(f"The snapshots could not be checked. {error}")

    def repair_shards(self, observer: Observer) -> None:
        """Challenges come first, since the node mends only the losses that it knows of."""
        findings = self.findings
        for name, (before, is_repaired, after) in self._each(self._mend, observer):
            findings.note_storers(before)
            findings.note_object(name, after["tolerates"])
            # The node may have been quicker, having learnt of the loss from our challenge.
            findings.repaired += is_repaired or after["tolerates"] > before["tolerates"]

    def retire_lost_packs(self, observer: Observer) -> None:
        names = [*self.findings.unreadable]
        if self._read_data:
            names += archive_check.damaged_packs(self._archive, observer)
        if names:
            self.findings.retired = archive_check.retire_packs(self._archive, names)

    def _inspect(self, name: str) -> Inspection:
        return self._node.check(name, self._read_data)

    def _mend(self, name: str) -> tuple[Inspection, bool, Inspection]:
        before = self._inspect(name)
        try:
            is_repaired = self._node.repair(name)
        except ObjectUnreadable:
            return before, False, before | {"tolerates": min(-1, before["tolerates"])}
        may_differ = is_repaired or before["tolerates"] < self.findings.parity
        return before, is_repaired, self._node.check(name, False) if may_differ else before

    def _each(self, work: Callable[[str], R], observer: Observer) -> Iterator[tuple[str, R]]:
        sizes = dict(self._node.list(""))
        observer.expect(sum(sizes.values()))
        for name, result in self._archive.workers.fetch_each(work, sizes):
            observer.advance(sizes[name])
            if not isinstance(result, BardError):
                yield name, result
            elif not isinstance(result, ObjectMissing):  # else it was pruned meanwhile
                raise result
