"""An overview in Prometheus's text format. docs/reference/metrics.md lists the series."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from bard.home.status import VERDICTS, MemberStatus, Status
from bard.node.http.overview import Overview

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LABEL_LENGTH = 200
_STATES = ("active", "away", "recovering", "evicted", "invited")
_BY_MEMBER: list[tuple[str, str, Callable[[MemberStatus], float]]] = [
    ("linked", "Whether this node has a link to the member", lambda one: one.linked),
    ("debt_bytes", "What the member owes this node for skipped work", lambda one: one.debt),
    ("lost_shards", "Shards that the member has admitted losing", lambda one: one.lost_shards),
    ("holds_bytes", "What the member holds for this one", lambda one: one.holds_for_me),
    ("stores_bytes", "What this node holds for the member", lambda one: one.held_by_me),
]


def _gauge(name: str, text: str, value: float | None) -> Metric:
    """Make a gauge. With no value, the series is left out."""
    return GaugeMetricFamily(f"bard_{name}", text, value)


def _labelled(name: str, text: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    """Make a series with labels: a counter if its name ends in _total, and else a gauge."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"bard_{name}", text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _health_metrics(status: Status) -> Iterator[Metric]:
    verdicts = {(name,): name == status.verdict for name in VERDICTS}
    yield _labelled("verdict", "1 for the verdict on the backups", ["verdict"], verdicts)
    # Two sources can look alike, as the same relative path in two folders. The worse one counts.
    sources = sorted(status.backups.sources, key=lambda one: -(one.last_complete_ms or 0))
    named = [((one.host, ", ".join(one.paths)[:_LABEL_LENGTH]), one) for one in sources]
    times = {key: one.last_complete_ms / 1000 for key, one in named if one.last_complete_ms}
    yield _gauge(
        "last_backup_timestamp_seconds",
        "When the last complete snapshot was made",
        max((one.last_complete_ms / 1000 for one in sources if one.last_complete_ms), default=None),
    )
    labels = ["host", "paths"]
    yield _labelled("source_last_complete_timestamp_seconds", "The same by source", labels, times)
    late = {key for key, one in named if one.state in ("overdue", "incomplete")}
    values = {key: key in late for key, _ in named}
    yield _labelled("source_at_risk", "Whether it is overdue or incomplete", labels, values)
    failures = {(one.name, job.kind): job.failures for one in status.schedules for job in one.jobs}
    yield _labelled("schedule_failures", "Failed runs in a row", ["schedule", "kind"], failures)


def _own_metrics(overview: Overview) -> Iterator[Metric]:
    status = overview.status
    backups, quota, lent = status.backups, status.quota, status.lent
    identity = {(status.member, status.group): 1}
    yield _labelled("info", "Whose node this is", ["member", "group"], identity)
    yield _gauge("attention", "Things that need attention", len(status.attention))
    yield _gauge("backup_tolerates", "Members that the backups can lose", backups.tolerates)
    yield _gauge("backup_parity", "Members that they are meant to be able to", backups.parity)
    yield _gauge("backup_objects", "Objects stored on the group", backups.objects)
    yield _gauge("backup_bytes", "Their size before coding", backups.bytes)
    yield _gauge("snapshots", "Snapshots stored on the group", overview.snapshots.count)
    yield _gauge("quota_used_bytes", "What the others hold for this member", quota.used)
    yield _gauge("quota_limit_bytes", "What they must hold", quota.limit)
    yield _gauge("quota_held_back_bytes", "What they hold in the trash", quota.held_back)
    yield _gauge("lent_used_bytes", "What this node holds for the others", lent.used)
    yield _gauge("lent_limit_bytes", "What it lends", lent.limit)


def _group_metrics(status: Status) -> Iterator[Metric]:
    members = status.members
    yield _gauge("f", "Members that may be broken or malicious", status.f)
    yield _gauge("log_height", "Entries that the group has decided", status.height)
    yield _gauge("log_stalled", "Whether the log has stopped advancing", status.log.stalled)
    states = {(one.name, state): one.state == state for one in members for state in _STATES}
    yield _labelled("member_state", "1 for the member's state", ["member", "state"], states)
    for name, text, value_of in _BY_MEMBER:
        values = {(one.name,): value_of(one) for one in members if one.name != status.member}
        yield _labelled(f"member_{name}", text, ["member"], values)
    proofs = Counter((one.accused, one.kind) for one in status.evidence)
    yield _labelled("proofs", "Proofs of misbehaviour", ["member", "kind"], proofs)
    for place, way in enumerate(("sent", "received")):
        values = {(name,): pair[place] for name, pair in status.traffic.items()}
        yield _labelled(f"{way}_bytes_total", f"Bytes {way} since the start", ["member"], values)


class _Collector:
    def __init__(self, overview: Overview) -> None:
        self._overview = overview

    def collect(self) -> list[Metric]:
        status = self._overview.status
        return [*_own_metrics(self._overview), *_health_metrics(status), *_group_metrics(status)]


def render(overview: Overview) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(overview))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
