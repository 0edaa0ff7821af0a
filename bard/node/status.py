"""Builds the status report from a node's state. `bard.home.status` defines its fields."""

from bard.home.status import (
    BackupStatus,
    CodeStatus,
    Conviction,
    CoreStatus,
    Lent,
    LogStatus,
    MemberStatus,
    Quota,
    Versions,
    undo_status,
)
from bard.node.attention import needs_attention
from bard.node.node import Node
from bard.storage.ledger.evidence import explain
from bard.storage.owner.catalogue import margin
from bard.units import format_duration, format_size, plural
from bard.wire.keys import IDENTITIES
from bard.wire.roster import Member, withstands
from bard.wire.versions import NEWEST

_MAX_CODES = 64


def core_status(node: Node) -> CoreStatus:
    """Report on the node and its group. The daemon adds what only real sockets know."""
    group, state = node.group, node.replica.log.state
    members = [_member(node, one) for one in group.roster.members if one.standing != "left"]
    owner, backups = node.owner, _backups(node)
    quota = Quota(
        used=owner.used(),
        limit=owner.quota(),
        held_back=owner.held_back(),
        patches=sum(owner.patch_sizes().values()),
    )
    return CoreStatus(
        member=group.me,
        group=group.signer.group.hex(),
        height=state.height,
        f=group.rules.f,
        withstands=withstands(group.roster),
        epoch=group.roster.epoch,
        version=Versions(group=group.roster.version, node=NEWEST),
        identities_left=IDENTITIES - 1 - group.signer.identity,
        log=LogStatus(
            stalled=group.is_stalled(),
            in_step=node.replica.is_in_step(),
            time_ms=node.witness.state.clock.time_ms,
            service_ms=group.now_ms,
        ),
        members=members,
        evidence=[
            Conviction(one.accused, one.kind, one.height, explain(one))
            for one in state.verdicts.values()
        ],
        backups=backups,
        quota=quota,
        undo=undo_status(node.owner.remote_trash.window, group.now_ms),
        lent=Lent(
            used=node.storer.shard_store.used.total(),
            owed=node.owed_shard_bytes(),
            patches=node.storer.shard_store.patches.sizes.total(),
            limit=member.contribution if (member := group.roster.find(group.me)) else 0,
        ),
        attention=list(needs_attention(node, members, quota)),
    )


def _member(node: Node, member: Member) -> MemberStatus:
    group, name = node.group, member.name
    standing, account = node.ledger[name], node.replica.accounts.books.get(name)
    is_linked = node.host.network.is_linked(name)
    losses = sum(group.now_ms < loss.until_ms for loss in standing.losses.values())
    notes = [f"has lost {plural(losses, 'shard')}"] if losses else []
    if member.standing == "evicted":
        verdict = node.replica.log.state.verdicts.get(name)
        state, notes = "evicted", [verdict.kind if verdict else _left_out(node, name)]
    elif member.standing == "invited":
        state, notes = "invited", ["its node has yet to answer"]
    elif name == group.me and node.storer.disk.trouble:
        state, notes = "away", ["its shard disk is away"]
    elif name != group.me and not (is_linked and node.storer_client.is_available(name)):
        away_ms = -node.repairer.spells_ms.get(name, 0)
        state = "away"
        if node.announcements.is_left_behind(name):
            notes.append("must upgrade bard")
        elif is_linked and name in node.storer_client.failing:
            notes.append("linked, but does not prove that it holds your shards")
        elif is_linked:
            notes.append("linked, but does not answer")
        notes += [f"for {format_duration(away_ms)}"] if away_ms > 0 else []
    else:
        state = "recovering" if group.now_ms < standing.recovering_until_ms else "active"
    if name in node.storer_client.suspects and member.standing == "seated":
        notes.append("failed a challenge, and does not count until its other shards are checked")
    if node.replica.accounts.is_ignored(name) and state != "away":
        notes.append("ignored until it pays its debt")
    if patched := node.storer.shard_store.patches.sizes[name]:
        notes.append(f"you keep {format_size(patched)} of patches for it")
    if toll := node.tolls.owed_by(name):
        notes.append(f"owes {format_size(toll)} for mending that it did not do")
    return MemberStatus(
        name=name,
        state=state,
        linked=is_linked,
        note="; ".join(filter(None, notes)),
        address=member.address,
        contribution=member.contribution,
        version=node.announcements.version_of(name),
        debt=account.debt.weight if account else 0,
        repaid=account.received if account else 0,
        penances=node.replica.penances[name],
        slow_path=name in node.storer_client.slow and not node.storer_client.is_reachable(name),
        lost_shards=losses,
        holds_for_me=node.owner.catalogue.used[name],
        held_by_me=node.storer.shard_store.used[name],
    )


def _left_out(node: Node, name: str) -> str:
    return "left out by a rescue" if node.replica.log.chain.rescues_without(name) else ""


def _backups(node: Node) -> BackupStatus:
    def is_usable(name: str) -> bool:
        return node.group.roster.is_seated(name) and node.storer_client.is_counted(name)

    health = node.owner.catalogue.health()
    margins = [
        node.owner.patches.readable_margin(margin(one.k, one.holders, is_usable)) for one in health
    ]
    weakest = sorted(zip(health, margins, strict=True), key=lambda pair: pair[1])[:_MAX_CODES]
    return BackupStatus(
        tolerates=min(margins, default=None),
        parity=node.owner.parity,
        unheard=node.owner.doubt_at_a_glance().unheard,
        objects=sum(one.objects for one in health),
        bytes=sum(one.size for one in health),
        codes=[
            CodeStatus(
                k=one.k,
                holders=one.holders.replace("|", ",").split(",") if one.holders else [],
                objects=one.objects,
                bytes=one.size,
                tolerates=tolerates,
            )
            for one, tolerates in weakest
        ],
    )
