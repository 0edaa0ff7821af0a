"""The promises that are watched while an attack runs, beside those that `World` checks itself."""

import asyncio
from collections import Counter
from typing import NamedTuple, get_args

from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.scenario import Scenario
from bard.lab.sim.loop import Broken
from bard.lab.sim.workload import Workload
from bard.lab.sim.world import Machine, World
from bard.node.node import Node
from bard.storage.owner.catalogue import Coding
from bard.storage.records import Question
from bard.storage.storer.shard_store import shard_path
from bard.units import format_size
from bard.wire.versions import NEWEST
from bard.witness.records import Request

_RENEWED_BY = 5 / 6  # of a lease; renewal is due at a half
_UNPROVEN_PERIODS = 2.5  # audit periods for which a storer that holds nothing may still count
_OVERDUE_MS = 40_000  # after the undo window
_STILL_S = 10  # the longest between two entries
_MOST_TIMEOUTS = 1  # of one honest sender's
# A store may rightly be refused, and a ping is also sent with no follow-up.
_PURSUED = {kind.__name__ for kind in get_args(Question)} - {"Store", "Ping"}
_MOST_REFUSALS, _REFUSED_S = 6, 12  # of one kind of question, before it is in the log


class Costs(NamedTuple):
    """What a run has cost so far: the log's length, and the most for any one honest member."""

    instances: int
    sent_bytes: int  # less the shards that it served to cheats
    stored_bytes: int  # less shards, and the log's entries, which have bounds of their own


# An attack may cost this many quiet runs, and the rations that each cheat starts out with.
_MULTIPLES = Costs(instances=2, sent_bytes=4, stored_bytes=4)


def _saved_up(members: int) -> Costs:
    return Costs(instances=128 * members, sent_bytes=8 << 20, stored_bytes=512 << 10)


def measure(world: World, served: Counter[str]) -> Costs:
    honest = [one for one in world.machines if one.is_honest]
    sent = (sum(life.sent_bytes for life in one.endpoints) - served[one.name] for one in honest)
    return Costs(len(world.hashes), max(sent), max(map(_stored_bytes, honest)))


def _stored_bytes(machine: Machine) -> int:
    disk, total = machine.disk, 0
    for (table,) in disk.database.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
        rows = disk.database.execute(f"SELECT * FROM {table}").fetchall()
        kept = (row for row in rows if not str(row[0]).startswith("entry/"))
        total += sum(len(one) if isinstance(one, bytes | str) else 8 for row in kept for one in row)
    return total + sum(map(len, disk.files.values())) - disk.shard_bytes()


def check_costs(costs: Costs, quiet: Costs, scenario: Scenario) -> None:
    cheats, saved_up = len(scenario.cheats), _saved_up(scenario.setting.members)
    for name, cost, usual, multiple, saved in zip(
        Costs._fields, costs, quiet, _MULTIPLES, saved_up, strict=True
    ):
        if cost > (most := multiple * usual + cheats * saved):
            show = format_size if name.endswith("bytes") else str
            raise Broken(
                f"The attack costs too many {name.replace('_', ' ')}: {show(cost)}, where a quiet "
                f"run takes {show(usual)} and the bound is {show(most)}"
            )


def is_strict(scenario: Scenario) -> bool:
    """With no bad luck and today's rules, an honest member has nothing at all to put up with."""
    return scenario.setting.version == NEWEST and not scenario.mishaps


class Watch:
    """Looks at every honest node once a second."""

    def __init__(self, coalition: Coalition, workload: Workload, scenario: Scenario) -> None:
        self._world = coalition.world
        self._refused_s = coalition.refused_s
        self._workload = workload
        self._moved: dict[str, tuple[int, float]] = {}  # each node's height, and since when
        self._is_current = scenario.setting.version == NEWEST
        self.is_strict = is_strict(scenario)
        self._empty_since_ms: dict[tuple[str, str], int] = {}
        self._held: dict[tuple[str, str], list[str]] = {}
        self._long_capped: set[str] = set()
        self._timed_out: dict[str, set[int]] = {}

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            for node in self._world.honest_nodes():
                self._check_survival(node)
                if self.is_strict:
                    self._check_progress(node)
                    self._check_standing(node)
                    self._check_health(node)
                    self._check_pursuit(node)
                    if node.owner.trash.has_due(node.group.now_ms - _OVERDUE_MS):
                        self._world.fail(f"{node.group.me} is honest, and its trash does not empty")
                if self._is_current and node.group.is_in_step():
                    self._check_leases(node)

    def sanctioned(self) -> str:
        """Name an honest member whose quota is cut, if there is one."""
        for node in self._world.honest_nodes():
            if (quota := node.owner.quota()) < node.group.roster[node.group.me].contribution:
                return f"{node.group.me} is honest, and has its quota cut to {format_size(quota)}"
        return ""

    def _check_survival(self, node: Node) -> None:
        """Fail unless each saved object has shards enough on the disks, whatever anyone says."""
        owner, me, world = node.owner, node.group.me, self._world

        def is_readable(coding: Coding) -> bool:
            placed = owner.catalogue.shards(coding.id)
            held = (
                one.place
                for one in placed
                if shard_path(me, one.shard.key) in world.current(one.storer).disk.files
            )
            return len(set(held)) >= coding.k

        for name in self._workload.saved.get(me, ()):
            if not any(map(is_readable, owner.current(name))):
                world.fail(f"{me} has lost an object that was saved: {name}")

    def _check_progress(self, node: Node) -> None:
        me, world = node.group.me, self._world
        if self._moved.get(me, (-1, 0))[0] != node.group.height:
            self._moved[me] = node.group.height, world.now_s
        elif world.now_s > self._moved[me][1] + _STILL_S:
            world.fail(f"{me} is honest and always on, and its log stands still")

    def _check_leases(self, node: Node) -> None:
        group, world = node.group, self._world
        if node.ledger[group.me].capped_for_ms > world.rules.lease_ms:  # this does stop renewals
            self._long_capped.add(group.me)
        for storer in group.roster.seated() if group.me not in self._long_capped else ():
            leased_ms = node.owner.catalogue.oldest_lease_ms(storer)
            age_ms = 0 if leased_ms is None or storer in world.cheats else group.now_ms - leased_ms
            if age_ms > _RENEWED_BY * world.rules.lease_ms:
                world.fail(f"{group.me} cannot renew its leases at {storer}, and both are honest")

    def _check_standing(self, node: Node) -> None:
        world, me = self._world, node.group.me
        if text := self.sanctioned():
            world.fail(text)
        for height, stored in node.replica.log.entries.items():
            if stored.sender == me and not stored.entry.value:
                self._timed_out.setdefault(me, set()).add(height)
        if len(self._timed_out.get(me, ())) > _MOST_TIMEOUTS:
            world.fail(f"{me} is honest and always on, and its proposals keep timing out")

    def _check_pursuit(self, node: Node) -> None:
        """Fail if a member keeps taking an unsigned refusal from one that takes its turns."""
        group = node.group
        for (asker, cheat, kind), times in self._refused_s.items():
            if asker != group.me or kind not in _PURSUED:
                continue
            pending = node.witness.state.cases.pending_by_target.get(cheat)
            asked_ms = (
                [one.request.peek(Request).time_ms for one in pending.cases] if pending else []
            )
            is_sitting = min(asked_ms, default=group.now_ms) < group.now_ms - 1000 * _REFUSED_S / 4
            if is_sitting or node.storer_client.has_lied(cheat) or not group.is_present(cheat):
                times.clear()
            elif len(times) >= _MOST_REFUSALS and times[-1] > times[0] + _REFUSED_S:
                self._world.fail(f"{asker} lets {cheat} refuse {kind} without a signature")

    def _check_health(self, node: Node) -> None:
        """Fail if a storer counts towards `tolerates` long after it has dropped all we want."""
        group, world, catalogue = node.group, self._world, node.owner.catalogue
        for storer in sorted(world.cheats):
            pair, files = (group.me, storer), world.current(storer).disk.files
            placed = catalogue.between(storer, b"", b"\xff" * 48)
            wanted = (one.shard for one in placed if catalogue.is_wanted(storer, one.shard))
            paths = [shard_path(group.me, shard.key) for shard in wanted]
            # A shard from the last second may not have been dropped yet.
            older, self._held[pair] = set(self._held.get(pair, ())) & set(paths), paths
            counts = group.roster.is_seated(storer) and node.storer_client.is_counted(storer)
            if not older or any(path in files for path in older):
                self._empty_since_ms.pop(pair, None)
                continue
            empty_ms = group.now_ms - self._empty_since_ms.setdefault(pair, group.now_ms)
            if counts and empty_ms > _UNPROVEN_PERIODS * world.rules.audit_period_ms:
                world.fail(f"{group.me} counts on {storer}, which has long held none of its shards")
