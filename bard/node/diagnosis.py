"""Turns what a node reports into findings, each with its remedy."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from bard.node.disk import RESERVE_BYTES
from bard.text import join_names
from bard.units import format_duration, format_size, plural
from bard.wire.kit import Kit
from bard.wire.roster import Roster

CLOCK_TOLERANCE_MS = 60_000

Report = dict[str, Any]


class Finding(NamedTuple):
    topic: str
    text: str
    remedy: str = ""  # none if all is well


def diagnose(status: Report, checkup: Report) -> Iterator[Finding]:
    yield from _network(status, checkup["members"])
    yield from _clocks([one for one in checkup["members"] if one["answers"]])
    yield _disk(status["lent"], checkup["free_bytes"])
    yield _leases(checkup)


def _network(status: Report, members: list[Report]) -> Iterator[Finding]:
    answering = [one for one in members if one["answers"]]
    evicted = {one["name"] for one in status["members"] if one["state"] == "evicted"}
    silent = [one["name"] for one in members if not one["answers"] and one["name"] not in evicted]
    if not answering:
        remedy = "Check this machine's connection, and the addresses in `bard group show`."
        yield Finding("network", "No other member answers.", remedy)
        return
    if silent:
        remedy = "Ask whether the node runs, and whether its address in `bard group show` is right."
        yield Finding("network", f"No answer from {join_names(silent)}.", remedy)
    else:
        yield Finding("network", "Every member answers.")
    names = {one["name"] for one in answering}
    apart = {
        (min(one["name"], other), max(one["name"], other))
        for one in answering
        for other in names - {one["name"], *one["linked"]}
    }
    for pair in sorted(apart):
        remedy = "If that lasts, one of them should open its port, or run `bard doctor`."
        yield Finding("network", f"{join_names(pair)} have no link to each other.", remedy)
    yield from _open_ports(status, answering)


def _open_ports(status: Report, answering: list[Report]) -> Iterator[Finding]:
    me: Report = next((one for one in status["members"] if one["name"] == status["member"]), {})
    is_open = any(one["can_dial_me"] for one in answering)
    if is_open:
        yield Finding("network", f"Members can dial this node at {me['address']}.")
    elif me.get("address") and status["peer_address"]:
        yield Finding(
            "network",
            f"No member can dial this node at {me['address']}. It works over links that it dials.",
            f"Forward that port to {status['peer_address']}, or correct the address with "
            "`bard group set address=HOST:PORT`. If it is meant to be closed, set "
            '`listen = ""` in bard.toml.',
        )
    else:
        yield Finding("network", "This node takes no connections, and works over its own.")
    relays = [one["name"] for one in answering if one["i_can_dial"]] + [status["member"]] * is_open
    if len(relays) < 2:
        yield Finding(
            "network",
            f"{f'Only {relays[0]}' if relays else 'No member'} takes connections, "
            "so one failure would cut the others off.",
            "Have another member open a port, and announce it with `bard group set address=...`.",
        )


def _clocks(answering: list[Report]) -> Iterator[Finding]:
    """Judged against the median, so that one wrong clock is not blamed on everybody else."""
    if not answering:
        return
    ahead = {"This machine": 0} | {one["name"]: one["clock_ahead_ms"] for one in answering}
    middle_ms = int(median(ahead.values()))
    off = {who: ms - middle_ms for who, ms in ahead.items()}
    wrong = {who: ms for who, ms in off.items() if abs(ms) > CLOCK_TOLERANCE_MS}
    for who, ms in wrong.items():
        yield Finding(
            "clock",
            f"{who} is {format_duration(abs(ms))} {'ahead of' if ms > 0 else 'behind'} the group. "
            "Its snapshots get wrong dates; no deadline is affected.",
            "Turn on time synchronisation there, as with `timedatectl set-ntp true`.",
        )
    if not wrong:
        spread_ms = max(off.values()) - min(off.values())
        yield Finding("clock", f"The clocks agree to within {format_duration(spread_ms + 1000)}.")


def _disk(lent: Report, free_bytes: int) -> Finding:
    promised = max(0, lent["limit"] - lent["used"])
    text = f"{format_size(free_bytes)} free, and members may store {format_size(promised)} more."
    if (lacking := promised + RESERVE_BYTES - free_bytes) <= 0:
        return Finding("disk", text)
    remedy = f"Free {format_size(lacking)}, or lend less with `bard group set contribution=SIZE`."
    return Finding("disk", text, remedy)


def _leases(checkup: Report) -> Finding:
    left = checkup["lease_left_ms"]
    if not left:
        return Finding("leases", "Nothing is stored yet.")
    # Renewal falls due at half a lease, so at a quarter it has been failing for a while.
    late = sorted(name for name, ms in left.items() if ms < checkup["lease_ms"] // 4)
    soonest_ms = min(left.values())
    when = f"ends in {format_duration(soonest_ms)}" if soonest_ms > 0 else "has ended"
    if not late:
        return Finding("leases", f"The soonest {when}. The node renews them by itself.")
    return Finding(
        "leases",
        f"Leases at {join_names(late)} are not being renewed. The soonest {when}.",
        "Keep this node running while they are online, or move the shards with `bard repair`.",
    )


def judge_kit(
    status: Report, roster: Roster, kit: Kit, path: Path, home: Path
) -> Iterator[Finding]:
    if (kit.group.hex(), kit.name) != (status["group"], status["member"]):
        where = "" if kit.group.hex() == status["group"] else ", in another group"
        remedy = "Find the one that `bard join` wrote for this member."
        yield Finding("kit", f"{path} is the kit of {kit.name}{where}.", remedy)
        return
    present = {one.name: one.address for one in roster.members if one.standing != "left"}
    good = [one for one in kit.contacts if present.get(one.name) == one.address]
    text = f"{path} opens, and has the present address of {plural(len(good), 'member')}."
    wanted = sum(bool(address) for name, address in present.items() if name != kit.name)
    yield Finding("kit", text, f"Run `bard kit refresh {path}`." if len(good) < wanted else "")
    if home.resolve() in path.resolve().parents:
        remedy = "Move it to another machine, or print it."
        yield Finding("kit", f"{path} is inside the home, and would be lost with it.", remedy)


def judge_identities(status: Report, has_kit: bool) -> Finding:
    left = status["identities_left"]
    text = f"It can take the seat back {plural(left, 'more time')}."
    if not has_kit:
        text += " To check the file, add --kit FILE."
    remedy = "It still restores. After the next lost disk, join again under a new name."
    return Finding("kit", text, "" if left else remedy)
