"""`check` and `repair` from the member's side: every object in turn, through its own node."""

import math
import random
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from msgspec.structs import replace

from bard.archive.archive import Archive
from bard.archive.maintenance import check as archive_check
from bard.archive.report import Observer
from bard.client.node_client import NodeClient
from bard.errors import BardError, ObjectMissing, ObjectUnreadable
from bard.home.answers import ObjectCheck
from bard.units import format_size

R = TypeVar("R")


@dataclass
class Findings:
    """What a check or a repair has found so far."""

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

    def add_storers(self, found: ObjectCheck) -> None:
        self.lost.update(found.lost)
        self.unanswered.update(found.unanswered)
        self.lied.update(found.lied)

    def add_object(self, name: str, tolerates: int) -> None:
        self.objects += 1
        self.tolerates = tolerates if self.tolerates is None else min(self.tolerates, tolerates)
        self.weak += 0 <= tolerates < self.parity
        if tolerates < 0:
            self.unreadable.append(name)


class BackupChecker:
    """Runs the steps of `check` and `repair`, and adds up their `findings`."""

    def __init__(
        self, node: NodeClient, archive: Archive, read_data: bool, share: float = 0
    ) -> None:
        """With `read_data` every object is read, and otherwise a random `share` of them."""
        self._node = node
        self._archive = archive
        self._read_data = read_data
        status = node.read_status()
        self.findings = Findings(status.backups.parity)
        self._patch_bytes = status.quota.patches
        self.findings.unanswered = set(node.survey()) - status.evicted()
        names = [name for name, _ in node.list("")] if share else []
        self._sample = set(random.sample(names, math.ceil(share * len(names))))
        self._doubt = node.doubt("")
        self.findings.unanswered.update(self._doubt.unheard)

    def check_shards(self, observer: Observer) -> None:
        """Have the holders of every object prove that they have their shards."""
        if self._doubt:
            observer.notice(f"There may be more objects than these: {self._doubt.cause}.")
        if self._patch_bytes:
            observer.notice(
                f"Holders added {format_size(self._patch_bytes)} of patches while you were away. "
                "An object that needs them counts as weak until `bard repair` codes it anew."
            )
        for name, found in self._each(self._inspect, observer):
            self.findings.add_storers(found)
            self.findings.add_object(name, found.tolerates)

    def check_snapshots(self, observer: Observer) -> None:
        """Check that every snapshot can be restored. Call it after `check_shards`."""
        findings = self.findings
        try:
            findings.problems += archive_check.check(
                self._archive, self._read_data, observer, findings.unreadable, self._sample
            )
        except ObjectUnreadable as error:
            findings.problems.append(f"The snapshots could not be checked. {error}")

    def repair_shards(self, observer: Observer) -> None:
        """Check and then repair each object, since the node mends only losses that it knows of."""
        findings = self.findings
        for name, (before, is_repaired, after) in self._each(self._repair, observer):
            findings.add_storers(before)
            findings.add_object(name, after.tolerates)
            # The node may have been quicker, having learnt of the loss from our challenge.
            findings.repaired += is_repaired or after.tolerates > before.tolerates

    def retire_lost_packs(self, observer: Observer) -> None:
        """Retire the packs that are lost or damaged, so that the next backup stores them anew."""
        names = [*self.findings.unreadable]
        if self._read_data:
            names += archive_check.damaged_packs(self._archive, observer)
        names = sorted(set(names) - set(self._doubt.names))  # out of reach, and not lost
        if names:
            self.findings.retired = archive_check.retire_packs(self._archive, names)

    def _inspect(self, name: str) -> ObjectCheck:
        return self._node.check(name, self._read_data or name in self._sample)

    def _repair(self, name: str) -> tuple[ObjectCheck, bool, ObjectCheck]:
        """Return the object's state before, whether it was repaired, and its state after."""
        before = self._inspect(name)
        try:
            is_repaired = self._node.repair(name)
        except ObjectUnreadable:
            return before, False, replace(before, tolerates=min(-1, before.tolerates))
        may_differ = is_repaired or before.tolerates < self.findings.parity
        return before, is_repaired, self._node.check(name, False) if may_differ else before

    def _each(self, work: Callable[[str], R], observer: Observer) -> Iterator[tuple[str, R]]:
        """Run `work` on every object's name, on the worker threads, and yield the results."""
        sizes = dict(self._node.list(""))
        observer.expect(sum(sizes.values()))
        for name, result in self._archive.workers.fetch_each(work, sizes):
            observer.advance(sizes[name])
            if not isinstance(result, BardError):
                yield name, result
            elif not isinstance(result, ObjectMissing):  # else it was pruned meanwhile
                raise result
