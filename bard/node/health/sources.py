"""Judges each source apart, so that a fresh folder cannot hide one that is overdue."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from bard.home.schedules import Schedule
from bard.home.status import SourceStatus
from bard.node.health.summaries import Summary
from bard.storage.owner.catalogue import Catalogue
from bard.text import join_names
from bard.units import format_duration, format_time

DEFAULT_MAX_AGE_MS = 14 * 86_400_000
_CLOCK_SLACK_MS = 3_600_000  # a snapshot dated further ahead would count as fresh until then
_LEAST_GRACE_MS = 60_000
_NAMED_PATHS = 3
_RESTIC = "restic/"


class Limits(NamedTuple):
    """What says how old a source's last complete snapshot may be."""

    max_age_ms: int | None
    schedules: Mapping[str, Schedule]
    finished: Collection[str]  # hosts and paths that nobody backs up any more

    def for_source(self, snapshots: Sequence[Summary]) -> int:
        """A source is overdue once it has missed two scheduled runs, or by the setting."""
        tags = {tag for one in snapshots for tag in one.tags}
        periods = [one.every_ms for one in self.schedules.values() if one.tag in tags]
        scheduled = [3 * period_ms + _LEAST_GRACE_MS for period_ms in periods]
        return min(filter(None, [self.max_age_ms, *scheduled]), default=DEFAULT_MAX_AGE_MS)


class Source(NamedTuple):
    status: SourceStatus
    reason: str  # why it is not in order


def restic_snapshots(catalogue: Catalogue) -> Iterator[Summary]:
    """Yield a stand-in for each restic repository's newest snapshot, dated by its upload."""
    name = _RESTIC
    while (name := catalogue.next_name(name)).startswith(_RESTIC):
        repository = name.split("/")[1]
        if uploads := catalogue.generations(f"{_RESTIC}{repository}/snapshots/"):
            paths = [f"{_RESTIC}{repository}"]
            yield Summary("", max(uploads.values()), "restic", paths, paths, [], 0, 0, 0)
        name = f"{_RESTIC}{repository}/\x7f" if name.count("/") > 1 else name


def counts_as_complete(snapshot: Summary, now_ms: int) -> bool:
    return not snapshot.gaps and snapshot.time_ms <= now_ms + _CLOCK_SLACK_MS


def judge_sources(snapshots: Iterable[Summary], limits: Limits, now_ms: int) -> list[Source]:
    """Judge the sources of these snapshots, which come oldest first.

    A source is one host's set of paths. It is left out once each of those is in a later complete
    snapshot of another set, as after a path was added, or was missing for a while.
    """
    histories: dict[tuple[str, frozenset[str]], list[Summary]] = {}
    ended: dict[tuple[str, frozenset[str]], int] = {}
    covered: dict[tuple[str, str], int] = {}
    for place, snapshot in enumerate(snapshots):
        histories.setdefault(key := (snapshot.host, frozenset(snapshot.origins)), []).append(
            snapshot
        )
        ended[key] = place
        if counts_as_complete(snapshot, now_ms):
            covered |= {(snapshot.host, origin): place for origin in snapshot.origins}
    sources = [
        _judge(history, limits, now_ms)
        for (host, origins), history in histories.items()
        if not origins
        or any(covered.get((host, one), -1) <= ended[host, origins] for one in origins)
    ]
    return sorted(sources, key=lambda one: (one.status.host, one.status.paths))


def _judge(history: Sequence[Summary], limits: Limits, now_ms: int) -> Source:
    newest, most_ms = history[-1], limits.for_source(history)
    complete_ms = [one.time_ms for one in history if counts_as_complete(one, now_ms)]
    last_ms = complete_ms[-1] if complete_ms else None
    more = [f"{count} more"] if (count := len(newest.paths) - _NAMED_PATHS) > 0 else []
    what = f"{join_names([*newest.paths[:_NAMED_PATHS], *more])} on {newest.host}"
    pairs = zip(newest.paths, newest.origins, strict=True)
    finished = {one.rstrip("/") or one for one in limits.finished}
    if newest.host in finished or all(finished.intersection(pair) for pair in pairs):
        state, reason = "finished", ""
    elif newest.gaps:
        state = "incomplete"
        reason = (
            f"The last backup of {what} lacks paths that could not be read. "
            f"`bard ls {newest.id[:8]}` names them: mend or exclude them, and back up again."
        )
    elif last_ms is None:
        state = "overdue"
        reason = (
            f"{what} has no complete backup with a believable date. Set its clock, and back up."
        )
    elif now_ms - last_ms > most_ms:
        state = "overdue"
        reason = (
            f"The last complete backup of {what} is {format_duration(now_ms - last_ms)} old, and "
            f"the limit is {format_duration(most_ms)}. Back it up, or name it in finished_sources "
            "in bard.toml."
        )
    else:
        state, reason = "ok", ""
    status = SourceStatus(
        host=newest.host,
        paths=newest.paths,
        last_complete=None if last_ms is None else format_time(last_ms),
        last_complete_ms=last_ms,
        state=state,
    )
    return Source(status, reason)
