"""What a running group says of itself. Polling goes straight to the API, which is cheap."""

from contextlib import closing

from bard.client.repository import connect

# Long enough for an honest node on a busy machine, and short enough to wait for.
RESPONSE_MS, AUDIT_MS = 8000, 2000
PATIENT = ("turn_timeout=1s", "heartbeat=200ms", f"audit_period={AUDIT_MS}ms")
STRICT = (*PATIENT, f"max_response_time={RESPONSE_MS}ms")
# By then a member that idles through its turns has been convicted.
VERDICT_MS = AUDIT_MS + RESPONSE_MS + 3000


def ask(group, question, member="node1"):
    with closing(connect(group.home(member))) as node:
        return getattr(node, question)()


def status(group, member="node1"):
    return ask(group, "status", member)


def seen(group, name, by="node1"):
    return next(one for one in status(group, by)["members"] if one["name"] == name)


def verdicts(group, by="node1"):
    return {one["accused"]: one["kind"] for one in status(group, by)["evidence"]}


def tolerates(group):
    return status(group)["backups"]["tolerates"]


def holders(group):
    return {name for code in status(group)["backups"]["codes"] for name in code["holders"]}


def service_ms(group):
    return status(group)["log"]["service_ms"]


def shard_files(group, storer, owner="node1"):
    """Largest first."""
    files = (group.home(storer).shards_dir / owner).glob("[0-9a-f]*")
    return sorted(files, key=lambda path: -path.stat().st_size)


def wait_for_service(group, span_ms):
    goal = service_ms(group) + span_ms
    group.wait_for(lambda: service_ms(group) >= goal)


def assert_agreed(group, names, convicted=()):
    """These members have one log, and in it just the `convicted` have lost their seats."""
    height = status(group, names[0])["height"]
    group.wait_for(lambda: all(status(group, name)["height"] > height for name in names))
    hashes = {}
    for name in names:
        for entry in ask(group, "log", name):
            assert hashes.setdefault(entry["height"], entry["hash"]) == entry["hash"]
        report = status(group, name)
        assert {one["accused"] for one in report["evidence"]} == set(convicted)
        evicted = {one["name"] for one in report["members"] if one["state"] == "evicted"}
        assert evicted == set(convicted)
    assert height in hashes
