"""What a member should see to, in sentences: the `attention` of the status report."""

from collections.abc import Iterator

from bard.home.status import MemberStatus, Quota
from bard.node.node import Node
from bard.storage.storer.shard_disk import advice
from bard.text import join_names
from bard.units import format_duration, format_size, plural

_NEARLY_FULL = 0.9


def needs_attention(node: Node, members: list[MemberStatus], quota: Quota) -> Iterator[str]:
    group = node.group
    me = group.roster.find(group.me)
    if node.owner.is_retired():
        yield "This home's identity is retired: `bard recover` moved the member to another home."
    elif me is not None and me.standing == "evicted":
        yield "You are evicted. You can still restore; ask the group's authority to readmit you."
    elif not group.holds_seat():
        yield "This node holds no seat. If it has just joined or recovered, wait for the log."
    if group.is_stalled():
        yield "The log is stalled. Backup and restore work; audits and evictions wait for it."
        yield from filter(None, [node.rescuer.describe_pledge() or _rescue_hint(node)])
    if node.storer.disk.trouble:
        yield advice(node.storer.disk.trouble)
    if group.now_ms < node.ledger[group.me].capped_until_ms:
        yield (
            "Several members could not store here or got no answer, so your quota is what you "
            "really lend. Check the disk; this ends when they are served again. Your stored "
            f"backups are renewed for up to {format_duration(group.rules.lease_ms)} of this."
        )
    others = (one for one in members if one.name != group.me)
    if away := [one.name for one in others if one.state == "away"]:
        limit = format_duration(group.rules.max_response_time_ms)
        yield f"Away: {join_names(away)}. Ask them to come back; eviction follows after {limit}."
    yield from _mending(node)
    seats, needed = len(group.roster.seated()), 3 * group.rules.f + 2
    if seats == 1:
        yield "You are the only member, so nothing can be backed up yet. Run `bard invite`."
    elif seats < needed:
        yield f"The group is under strength: f = {group.rules.f} wants {needed} members. Admit one."
    if seats > 1 and group.holds_seat() and (lack := node.owner.lack_of_members()):
        yield f"No new backup can be saved: {lack}"
    if quota.used > _NEARLY_FULL * quota.limit:
        left = format_size(max(0, quota.limit - quota.used))
        yield f"Only {left} of your quota is left. {node.owner.quota_remedy()}"


def _rescue_hint(node: Node) -> str:
    """Name the rescue, if too few seats are linked to run the log and enough to go on after it."""
    group, roster = node.group, node.group.roster
    others = [name for name in roster.seated() if name != group.me]
    gone = [name for name in others if not node.host.network.is_linked(name)]
    linked = len(others) - len(gone)
    if not group.holds_seat() or not gone or linked >= roster.quorum() or (not linked and gone[1:]):
        return ""
    without = " ".join(f"--without {name}" for name in gone)
    return (
        f"The log lacks {join_names(gone)}. If that is for good, and only then, the group's "
        f"authority can restart it: `bard group rescue {without}`."
    )


def _mending(node: Node) -> Iterator[str]:
    for owner, count in node.mender.unmade().items():
        yield (
            f"There is no room here to mend {plural(count, 'object')} of {owner}, which is away "
            f"and has lost holders. Ask {owner} to come back, or lend more."
        )
    if owners := node.patch_server.paying_for():
        yield (
            f"Others find that this node does not do its part of mending for {join_names(owners)}, "
            "and it sends them padding instead. Check that the shard disk is there and has room."
        )
