"""An overview in Prometheus's text format. docs/dashboard.md lists the series."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STATES = ("active", "away", "recovering", "evicted")
_BY_MEMBER = {
    "linked": ("linked", "Whether this node has a link to the member"),
    "debt": ("debt_bytes", "What the member owes this node for skipped work"),
    "lost_shards": ("lost_shards", "Shards that the member has admitted losing"),
    "holds_for_me": ("holds_bytes", "What the member holds for this one"),
    "held_by_me": ("stores_bytes", "What this node holds for the member"),
}


def _gauge(name: str, text: str, value: float | None) -> Metric:
    """With no value, the series is left out."""
    return GaugeMetricFamily(f"bard_{name}", text, value)


def _labelled(name: str, text: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"bard_{name}", text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _own(seen: dict[str, Any]) -> Iterator[Metric]:
    backups, quota, lent = seen["backups"], seen["quota"], seen["lent"]
    complete = (one["time_ms"] for one in seen["snapshots"]["latest"] if one.get("unreadable") == 0)
    # One that is dated far ahead would keep the alert quiet until then.
    times = [ms / 1000 for ms in complete if ms < seen["now_ms"] + 86_400_000]
    identity = {(seen["member"], seen["group"]): 1}
    yield _labelled("info", "Whose node this is", ["member", "group"], identity)
    yield _gauge("attention", "Things that need attention", len(seen["attention"]))
    yield _gauge("backup_tolerates", "Members that the backups can lose", backups["tolerates"])
    yield _gauge("backup_parity", "Members that they are meant to be able to", backups["parity"])
    yield _gauge("backup_objects", "Objects stored on the group", backups["objects"])
    yield _gauge("backup_bytes", "Their size before coding", backups["bytes"])
    yield _gauge("snapshots", "Snapshots stored on the group", seen["snapshots"]["count"])
    yield _gauge(
        "last_backup_timestamp_seconds",
        "When the last complete snapshot was made",
        max(times, default=None),
    )
    yield _gauge("quota_used_bytes", "What the others hold for this member", quota["used"])
    yield _gauge("quota_limit_bytes", "What they must hold", quota["limit"])
    yield _gauge("lent_used_bytes", "What this node holds for the others", lent["used"])
    yield _gauge("lent_limit_bytes", "What it lends", lent["limit"])


def _group(seen: dict[str, Any]) -> Iterator[Metric]:
    members = seen["members"]
    yield _gauge("f", "Members that may be broken or malicious", seen["f"])
    yield _gauge("log_height", "Entries that the group has decided", seen["height"])
    yield _gauge("log_stalled", "Whether the log has stopped advancing", seen["log"]["stalled"])
    states = {(one["name"], state): one["state"] == state for one in members for state in _STATES}
    yield _labelled("member_state", "1 for the member's state", ["member", "state"], states)
    for key, (name, text) in _BY_MEMBER.items():
        values = {(one["name"],): one[key] for one in members if one["name"] != seen["member"]}
        yield _labelled(f"member_{name}", text, ["member"], values)
    proofs = Counter((one["accused"], one["kind"]) for one in seen["evidence"])
    yield _labelled("proofs", "Proofs of misbehaviour", ["member", "kind"], proofs)
    for way in ("sent", "received"):
        values = {(name,): one[way] for name, one in seen["traffic"].items()}
        yield _labelled(f"{way}_bytes_total", f"Bytes {way} since the start", ["member"], values)


class _Collector:
    def __init__(self, seen: dict[str, Any]) -> None:
        self._seen = seen

    def collect(self) -> list[Metric]:
        return [*_own(self._seen), *_group(self._seen)]


def render(seen: dict[str, Any]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(seen))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
