"""Which snapshots a policy keeps.

Order is by sequence. A snapshot's time only says which day or week it belongs to. One whose time
cannot be right takes up no place, so it cannot push the others out, and ages with its neighbours.
"""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from math import inf
from typing import NamedTuple

from bard.archive.records import Snapshot
from bard.archive.tags import devices_of, has_tags, split_tags

PERIODS: dict[str, Callable[[datetime], object]] = {
    "hourly": lambda moment: (moment.date(), moment.hour),
    "daily": lambda moment: moment.date(),
    "weekly": lambda moment: moment.isocalendar()[:2],
    "monthly": lambda moment: (moment.year, moment.month),
    "yearly": lambda moment: moment.year,
}
GROUPINGS: dict[str, Callable[[Snapshot], object]] = {
    "host": lambda snapshot: snapshot.host,
    "paths": lambda snapshot: frozenset(source.origin for source in snapshot.sources),
    "tags": lambda snapshot: frozenset(split_tags(snapshot.tags)),
}
UNLIMITED = 1 << 62  # as a count of snapshots or periods
CLOCK_SLACK_S = 3600


class Span(NamedTuple):
    """A length of time, whose months and days are those of the local calendar."""

    months: int = 0
    days: int = 0
    seconds: int = 0

    def before(self, end_s: int) -> float:
        """The moment that lies this long before another."""
        try:
            year, month, day, *clock = time.localtime(end_s)[:6]
            moved = year, month - self.months, day - self.days, clock[0], clock[1], clock[2]
            start_s = time.mktime((*moved, 0, 0, -1)) if self.months or self.days else end_s
        except (OverflowError, OSError, ValueError):
            return -inf
        return start_s - self.seconds


@dataclass(frozen=True)
class Policy:
    """The rules by which snapshots are kept. One that any rule keeps is kept."""

    last: int = 0
    periods: Mapping[str, int] = field(default_factory=dict)  # keys of PERIODS
    within: Span | None = None
    tags: Sequence[str] = ()  # each a list, as in `has_tags`
    group_by: Sequence[str] = ("host", "paths")

    @property
    def goes_by_time(self) -> bool:
        return bool(any(self.periods.values()) or self.within)

    @property
    def is_empty(self) -> bool:
        return not (self.last or self.goes_by_time or self.tags)


class Verdict(NamedTuple):
    snapshot: Snapshot
    reasons: list[str]  # why it is kept; none if it is not


def apply_policy(snapshots: Iterable[Snapshot], policy: Policy, now_s: int) -> list[Verdict]:
    """A verdict on each snapshot, oldest first. Each group is judged alone, and none is emptied."""
    verdicts = [Verdict(one, []) for one in sorted(snapshots, key=lambda one: one.name)]
    groups: dict[object, list[Verdict]] = {}
    for verdict in reversed(verdicts):
        key = tuple(GROUPINGS[aspect](verdict.snapshot) for aspect in policy.group_by)
        # A device can claim any host and path, but must not push out what another has saved.
        groups.setdefault((key, devices_of(verdict.snapshot)), []).append(verdict)
    for newest_first in groups.values():
        for verdict, reason in _kept(newest_first, policy, now_s):
            verdict.reasons.append(reason)
        complete = next((one for one in newest_first if not one.snapshot.gaps), None)
        if complete is not None and not complete.reasons:
            complete.reasons.append("last complete")
        if not any(one.reasons for one in newest_first):
            newest_first[0].reasons.append("last of its source")
    return verdicts


def _kept(newest_first: list[Verdict], policy: Policy, now_s: int) -> Iterator[tuple[Verdict, str]]:
    """Yield each snapshot of one group that a rule keeps, with that rule's name."""
    yield from ((verdict, "last") for verdict in newest_first[: policy.last])
    misdated = set(_misdated((one.snapshot for one in reversed(newest_first)), now_s))
    for period, count in policy.periods.items():
        yield from ((one, period) for one in _last_of_each(period, count, newest_first, misdated))
    if policy.within:
        # Measured from the newest snapshot, so that a pause in backups expires nothing.
        times = (one.snapshot.time[0] for one in newest_first if one.snapshot.id not in misdated)
        later_s = next(times, now_s)
        start_s = policy.within.before(later_s)
        for verdict in newest_first:
            if verdict.snapshot.id not in misdated:
                later_s = verdict.snapshot.time[0]
            if later_s >= start_s:
                yield verdict, "within"
    for verdict in newest_first:
        matching = (tags for tags in policy.tags if has_tags(verdict.snapshot, tags))
        yield from ((verdict, f"tag {tags}" if tags else "no tag") for tags in matching)


def _last_of_each(
    period: str, count: int, newest_first: list[Verdict], misdated: Collection[str]
) -> Iterator[Verdict]:
    """Yield the last snapshot of each of `count` periods. The misdated ones use up none."""
    seen: dict[bool, set[object]] = {False: set(), True: set()}
    for verdict in newest_first:
        if len(seen[False]) >= count:
            return
        slots, slot = seen[verdict.snapshot.id in misdated], _slot(period, verdict.snapshot)
        if slot not in slots:
            slots.add(slot)
            yield verdict


def _misdated(oldest_first: Iterable[Snapshot], now_s: int) -> Iterator[str]:
    """Yield the id of each snapshot that is dated in the future, or before one that it follows."""
    latest_s = -inf
    for snapshot in oldest_first:
        time_s = snapshot.time[0]
        if is_ahead(time_s, now_s) or time_s < latest_s - CLOCK_SLACK_S:
            yield snapshot.id
        else:
            latest_s = max(latest_s, time_s)


def is_ahead(time_s: int, now_s: int) -> bool:
    """Whether a snapshot's time must come from a wrong clock."""
    return time_s > now_s + CLOCK_SLACK_S


def _slot(period: str, snapshot: Snapshot) -> object:
    """The hour, day, week, month or year of a snapshot. None if its time is out of range."""
    try:
        return PERIODS[period](datetime.fromtimestamp(snapshot.time[0]))
    except (OverflowError, OSError, ValueError):
        return None
