"""Turns what a node reports into findings, each with its remedy."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bard.client.membership.kit_file import find_kits
from bard.client.membership.roster_client import fetch_rosters
from bard.client.node_client import NodeClient
from bard.home.answers import Checkup, MemberCheckup
from bard.home.folder import Home
from bard.home.status import Lent, Status, UndoStatus
from bard.node.disk import RESERVE_BYTES
from bard.text import join_names
from bard.units import format_duration, format_size, plural
from bard.wire.kit import Kit
from bard.wire.roster import Roster

CLOCK_TOLERANCE_MS = 60_000


class Finding(NamedTuple):
    topic: str
    text: str
    remedy: str = ""  # none if all is well
    is_advice: bool = False  # nothing is broken, and the remedy would make it safer

    @property
    def needs_attention(self) -> bool:
        return bool(self.remedy) and not self.is_advice


class Diagnosis(NamedTuple):
    members: list[MemberCheckup]
    routes: dict[str, str]  # as in `Status`
    findings: list[Finding]
    verdict: str | None


def examine(node: NodeClient, home: Path, kit_file: tuple[Kit, Path] | None) -> Diagnosis:
    """Have the node take its measurements, and judge them. Judge a kit too, if one is given."""
    checkup, status = node.checkup(), node.read_status()
    findings = list(diagnose(status, checkup))
    if kit_file:
        findings += _kit(status, fetch_rosters(node).latest, *kit_file, home)
    findings += _kits_nearby(status, home, kit_file[1] if kit_file else None)
    findings += _authority_nearby(Home(home))
    findings.append(_identities(status, has_kit=kit_file is not None))
    return Diagnosis(checkup.members, status.routes, findings, status.verdict)


def diagnose(status: Status, checkup: Checkup) -> Iterator[Finding]:
    """Pass on the node's verdict, and judge the network, the clocks, the disk and the leases."""
    if status.verdict:
        yield Finding("backups", f"Verdict: {status.verdict}.", " ".join(status.reasons))
    invited = [one.name for one in status.members if one.state == "invited"]
    yield from _network(status, [one for one in checkup.members if one.name not in invited])
    if invited:
        yield Finding(
            "network",
            f"The group waits for the node of {join_names(invited)} to run for the first time.",
            "Ask for that, or take the name off the list with `bard group remove NAME`.",
            is_advice=True,
        )
    yield from _clocks([one for one in checkup.members if one.answers])
    yield _disk(status.lent, checkup.free_bytes)
    yield _leases(checkup)
    yield _undo_window(status.undo)


def _network(status: Status, members: list[MemberCheckup]) -> Iterator[Finding]:
    answering = [one for one in members if one.answers]
    evicted = status.evicted()
    silent = [one.name for one in members if not one.answers and one.name not in evicted]
    if not members:
        yield Finding("network", "You are the only member.", "`bard invite` brings a friend.")
        return
    if not answering:
        remedy = "Check this machine's connection, and the addresses in `bard group show`."
        yield Finding("network", "No other member answers.", remedy)
        return
    if silent:
        remedy = "Ask whether the node runs, and whether its address in `bard group show` is right."
        yield Finding("network", f"No answer from {join_names(silent)}.", remedy)
    else:
        yield Finding("network", "Every member answers.")
    names = {one.name for one in answering}
    apart = {
        (min(one.name, other), max(one.name, other))
        for one in answering
        for other in names - {one.name, *(one.linked or ())}
    }
    for pair in sorted(apart):
        remedy = "If that lasts, one of them should open its port, or run `bard doctor`."
        yield Finding("network", f"{join_names(pair)} have no link to each other.", remedy)
    yield from _open_ports(status, answering)


def _open_ports(status: Status, answering: list[MemberCheckup]) -> Iterator[Finding]:
    address = next((one.address for one in status.members if one.name == status.member), "")
    is_open = any(one.can_dial_me for one in answering)
    if is_open:
        yield Finding("network", f"Members can dial this node at {address}.")
    elif address and status.peer_address:
        yield Finding(
            "network",
            f"No member can dial this node at {address}. It works over links that it dials.",
            f"Forward that port to {status.peer_address}, or correct the address with "
            "`bard group set address=HOST:PORT`. If it is meant to be closed, set "
            '`listen = ""` in bard.toml.',
        )
    else:
        yield Finding("network", "This node takes no connections, and works over its own.")
    relays = [one.name for one in answering if one.i_can_dial] + [status.member] * is_open
    if len(relays) < 2:
        yield Finding(
            "network",
            f"{f'Only {relays[0]}' if relays else 'No member'} takes connections, "
            "so one failure would cut the others off.",
            "Have another member open a port, and announce it with `bard group set address=...`.",
        )


def _clocks(answering: list[MemberCheckup]) -> Iterator[Finding]:
    """Compare each clock with the median, so that one wrong clock is not blamed on the others."""
    if not answering:
        return
    ahead = {"This machine": 0} | {one.name: one.clock_ahead_ms or 0 for one in answering}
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


def _disk(lent: Lent, free_bytes: int) -> Finding:
    promised = max(0, lent.limit - lent.used)
    text = f"{format_size(free_bytes)} free, and members may store {format_size(promised)} more."
    if (lacking := promised + RESERVE_BYTES - free_bytes) <= 0:
        return Finding("disk", text)
    remedy = f"Free {format_size(lacking)}, or lend less with `bard group set contribution=SIZE`."
    return Finding("disk", text, remedy)


def _leases(checkup: Checkup) -> Finding:
    left = checkup.lease_left_ms
    if not left:
        return Finding("leases", "Nothing is stored yet.")
    # Renewal falls due at half a lease, so at a quarter it has been failing for a while.
    late = sorted(name for name, ms in left.items() if ms < checkup.lease_ms // 4)
    soonest_ms = min(left.values())
    when = f"ends in {format_duration(soonest_ms)}" if soonest_ms > 0 else "has ended"
    if not late:
        return Finding("leases", f"The soonest {when}. The node renews them by itself.")
    return Finding(
        "leases",
        f"Leases at {join_names(late)} are not being renewed. The soonest {when}.",
        "Keep this node running while they are online, or move the shards with `bard repair`.",
    )


def _undo_window(undo: UndoStatus) -> Finding:
    remedy = "`bard group set undo_window=14d` has the others keep what is deleted for two weeks."
    if not undo.window_ms:
        text = "A deletion is final at once, whether it is a slip or an intruder's."
        return Finding("undo", text, remedy, is_advice=True)
    text = f"A deletion can be undone for {format_duration(undo.window_ms)}."
    if undo.next_window_ms is None:
        return Finding("undo", text)
    return Finding(
        "undo",
        f"{text} A shorter undo_window takes effect in {format_duration(undo.next_in_ms + 1000)}.",
        "If you did not ask for that, somebody else has this home: run `bard recover` elsewhere.",
        is_advice=True,
    )


def _kits_nearby(status: Status, home: Path, given: Path | None) -> Iterator[Finding]:
    for path in find_kits(Home(home), bytes.fromhex(status.group), status.member, given):
        yield Finding(
            "kit",
            f"The recovery kit lies on this machine, at {path}.",
            "Whoever breaks in here could empty the trash with it, and a dead disk would take it "
            "along. Keep it elsewhere, and delete this copy.",
            is_advice=True,
        )


def _authority_nearby(home: Home) -> Iterator[Finding]:
    if home.authority_file.exists():
        yield Finding(
            "keys",
            f"The authority's key lies in this home, at {home.authority_file}.",
            "Whoever breaks in here could change the group with it, a dead disk would take it "
            "along, and the kit does not hold it. Once the group has formed, move it off this "
            "machine, and name it with --authority when you need it.",
            is_advice=True,
        )


def _kit(status: Status, roster: Roster, kit: Kit, path: Path, home: Path) -> Iterator[Finding]:
    if (kit.group.hex(), kit.name) != (status.group, status.member):
        where = "" if kit.group.hex() == status.group else ", in another group"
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


def _identities(status: Status, has_kit: bool) -> Finding:
    left = status.identities_left
    text = f"It can take the seat back {plural(left, 'more time')}."
    if not has_kit:
        text += " To check the file, add --kit FILE."
    remedy = "It still restores. After the next lost disk, join again under a new name."
    return Finding("kit", text, "" if left else remedy)
