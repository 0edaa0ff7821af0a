"""The one verdict on a member's backups, for `status`, `doctor`, the page and the metrics."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bard.home.status import BackupStatus
from bard.node.node import Node
from bard.storage.owner.catalogue import margin
from bard.text import join_names
from bard.units import format_duration, plural

# A member that was evicted for one of these has shown that it does not hold what it signed for.
_DATA_OFFENCES = ("corrupt", "false-denial", "lost-data", "omission")


class Verdict(NamedTuple):
    name: str  # one of `home.status.VERDICTS`
    reasons: tuple[str, ...] = ()
    waiting_for: tuple[str, ...] = ()


def judge(node: Node, backups: BackupStatus, has_snapshots: bool, risks: Sequence[str]) -> Verdict:
    """Judge the shards. `risks` are the reasons that the snapshots and their checks give."""
    lost, out_of_reach, waiting_for = _unreadable(node)
    doubt = node.owner.doubt_at_a_glance()
    if not has_snapshots and not doubt:
        return Verdict("empty")
    reasons = []
    if lost:
        reasons.append(
            f"{plural(lost, 'object')} can no longer be read: too many members have lost their "
            "shards. `bard check` says what that affects. Run `bard repair`, back up again, and "
            "prune."
        )
    if doubt:
        waiting_for |= set(doubt.unheard)
        reasons.append(
            f"There may be backups that this node does not know of, at "
            f"{join_names(doubt.unheard)}. Nothing is pruned until it has heard from them."
        )
    if out_of_reach:
        needed = -min(out_of_reach)
        who = join_names(sorted(waiting_for))
        who = who if needed >= len(waiting_for) else f"{needed} of {who}"
        reasons.append(f"Some of your backups cannot be read just now: {who} must come back.")
    if reasons:
        name = (
            "lost"
            if lost
            else "unavailable"
            if out_of_reach or doubt.names or not has_snapshots
            else "at-risk"
        )
        return Verdict(name, (*reasons, *risks), tuple(sorted(waiting_for)))
    reasons = [*_weakness(node, backups), *lease_risks(node), *risks]
    return Verdict("at-risk" if reasons else "safe", tuple(reasons))


def _unreadable(node: Node) -> tuple[int, list[int], set[str]]:
    """The number of lost objects, the margins of those out of reach, and their absent holders."""
    verdicts = node.replica.log.state.verdicts

    def may_hold(name: str) -> bool:
        return name not in verdicts or verdicts[name].kind not in _DATA_OFFENCES

    def answers(name: str) -> bool:
        return may_hold(name) and node.storer_client.is_available(name)

    lost, margins, absent = 0, [], set[str]()
    unheard, with_patches = node.owner.unheard(), node.owner.patches.readable_margin
    for k, holders, objects, _ in node.owner.catalogue.health():
        names = set(filter(None, holders.replace("|", ",").split(",")))
        if with_patches(margin(k, holders, may_hold)) + len(unheard - names) < 0:
            lost += objects
        elif (left := with_patches(margin(k, holders, answers))) < 0:
            margins.append(left)
            absent |= {name for name in names | unheard if may_hold(name) and not answers(name)}
    return lost, margins, absent


def _weakness(node: Node, backups: BackupStatus) -> Iterator[str]:
    if (tolerates := backups.tolerates) is not None and tolerates < backups.parity:
        remedy = node.repairer.trouble or "`bard repair` mends that now."
        yield f"Your backups can lose {max(0, tolerates)} more, not {backups.parity}. {remedy}"
    if not node.owner.remote_shards.listed:
        yield "No member has shown yet what it holds. If that lasts, run `bard doctor`."


def lease_risks(node: Node) -> Iterator[str]:
    """Say so if leases are not renewed. That is due at half a lease, and late at a quarter."""
    group, lease_ms = node.group, node.group.rules.lease_ms
    oldest = {name: node.owner.catalogue.oldest_lease_ms(name) for name in group.roster.seated()}
    left = {name: ms + lease_ms - group.now_ms for name, ms in oldest.items() if ms is not None}
    late = {name: ms for name, ms in left.items() if ms < lease_ms // 4}
    if late:
        soonest_ms = min(late.values())
        when = f"ends in {format_duration(soonest_ms)}" if soonest_ms > 0 else "has ended"
        yield (
            f"Leases at {join_names(sorted(late))} are not being renewed. The soonest {when}. "
            "Keep this node running while they are online, or move the shards with `bard repair`."
        )
    elif not group.holds_seat() and node.owner.catalogue.used.total():
        yield "Without a seat, this node cannot renew the leases of your backups."
