"""Which snapshots a policy keeps.

Order is by sequence. A snapshot's time only says which day or week it belongs to, so one that was
made with a wrong clock takes up one place for a while and cannot push the others out.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from bard.archive.records import Snapshot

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
    "tags": lambda snapshot: frozenset(snapshot.tags),
}
_CLOCK_SLACK_S = 3600


@dataclass(frozen=True)
class Policy:
    last: int = 0
    periods: Mapping[str, int] = field(default_factory=dict)  # keys of PERIODS
    within_s: int | None = None
    tags: Sequence[str] = ()
    group_by: Sequence[str] = ("host", "paths")

    @property
    def is_empty(self) -> bool:
        return not (self.last or any(self.periods.values()) or self.within_s or self.tags)


class Verdict(NamedTuple):
    snapshot: Snapshot
    reasons: list[str]  # why it is kept; none if it is not


def apply_policy(snapshots: Iterable[Snapshot], policy: Policy, now_s: int) -> list[Verdict]:
    """A verdict on each snapshot, oldest first. Each group is judged on its own."""
    verdicts = [Verdict(one, []) for one in sorted(snapshots, key=lambda one: one.name)]
    groups: dict[object, list[Verdict]] = {}
    for verdict in reversed(verdicts):
        key = tuple(GROUPINGS[aspect](verdict.snapshot) for aspect in policy.group_by)
        groups.setdefault(key, []).append(verdict)
    for newest_first in groups.values():
        for verdict, reason in _kept(newest_first, policy, now_s):
            verdict.reasons.append(reason)
        complete = next((one for one in newest_first if not one.snapshot.gaps), None)
        if complete is not None and not complete.reasons:
            complete.reasons.append("last complete")
    return verdicts


def _kept(newest_first: list[Verdict], policy: Policy, now_s: int) -> Iterator[tuple[Verdict, str]]:
    yield from ((verdict, "last") for verdict in newest_first[: policy.last])
    for period, count in policy.periods.items():
        seen: set[object] = set()
        for verdict in newest_first:
            slot = _slot(period, verdict.snapshot)
            if len(seen) < count and slot not in seen:
                seen.add(slot)
                yield verdict, period
    if policy.within_s:
        # Measured from the newest snapshot, so that a pause in backups expires nothing.
        times = (one.snapshot.time[0] for one in newest_first)
        end_s = next((time_s for time_s in times if not is_ahead(time_s, now_s)), now_s)
        later_s = end_s
        for verdict in newest_first:
            if not is_ahead(verdict.snapshot.time[0], now_s):
                later_s = verdict.snapshot.time[0]
            if later_s >= end_s - policy.within_s:
                yield verdict, "within"
    for verdict in newest_first:
        yield from ((verdict, f"tag {tag}") for tag in policy.tags if tag in verdict.snapshot.tags)


def is_ahead(time_s: int, now_s: int) -> bool:
    """Whether a snapshot's time must come from a wrong clock."""
    return time_s > now_s + _CLOCK_SLACK_S


def _slot(period: str, snapshot: Snapshot) -> object:
    try:
        return PERIODS[period](datetime.fromtimestamp(snapshot.time[0]))
    except (OverflowError, OSError, ValueError):
        return None
