"""What a node says about itself and its group, as plain data."""

from collections.abc import Iterator
from typing import Any

from bard.node.node import Node
from bard.rsm.machine import open_batch
from bard.storage.catalogue import margin
from bard.storage.evidence import explain
from bard.storage.owner import QUOTA_REMEDY
from bard.text import join_names
from bard.units import format_duration, format_size, plural
from bard.wire.keys import IDENTITIES
from bard.wire.roster import Member
from bard.witness.service import command_kind

_NEARLY_FULL = 0.9


def status(node: Node) -> dict[str, Any]:
    group, state = node.group, node.replica.log.state
    report = {
        "member": group.me,
        "group": group.signer.group.hex(),
        "height": state.height,
        "f": group.rules.f,
        "epoch": group.roster.epoch,
        "identities_left": IDENTITIES - 1 - group.signer.identity,
        "log": {
            "stalled": group.is_stalled(),
            "in_step": node.replica.is_in_step(),
            "time_ms": group.witness.state.clock.time_ms,
            "service_ms": group.now_ms,
        },
        "members": [_member(node, one) for one in group.roster.members if one.standing != "left"],
        "evidence": [
            {"accused": one.accused, "kind": one.kind, "height": one.height, "text": explain(one)}
            for one in state.verdicts.values()
        ],
        "backups": _backups(node),
        "quota": {"used": node.owner.used(), "limit": group.quota()},
        "lent": {
            "used": node.storer.shelf.used.total(),
            "owed": node.owed_shard_bytes(),
            "limit": member.contribution if (member := group.roster.find(group.me)) else 0,
        },
    }
    return report | {"attention": list(_attention(node, report))}


def _member(node: Node, member: Member) -> dict[str, Any]:
    group, name = node.group, member.name
    standing, account = group.ledger[name], node.replica.accounts.books.get(name)
    is_linked = node.host.network.is_linked(name)
    losses = sum(group.now_ms < loss.until_ms for loss in standing.losses.values())
    notes = [f"has lost {plural(losses, 'shard')}"] if losses else []
    if member.standing == "evicted":
        verdict = node.replica.log.state.verdicts.get(name)
        state, notes = "evicted", [verdict.kind if verdict else ""]
    elif name != group.me and not (is_linked and node.peers.is_available(name)):
        away_ms = -node.repairer.spells_ms.get(name, 0)
        state = "away"
        notes += ["linked, but does not answer"] if is_linked else []
        notes += [f"for {format_duration(away_ms)}"] if away_ms > 0 else []
    else:
        state = "recovering" if group.now_ms < standing.recovering_until_ms else "active"
    if node.replica.accounts.is_ignored(name) and state != "away":
        notes.append("ignored until it pays its debt")
    return {
        "name": name,
        "state": state,
        "linked": is_linked,
        "note": "; ".join(filter(None, notes)),
        "address": member.address,
        "contribution": member.contribution,
        "debt": account.debt.weight if account else 0,
        "repaid": account.received if account else 0,
        "penances": node.replica.penances[name],
        "slow_path": name in node.peers.slow and not node.peers.is_reachable(name),
        "lost_shards": losses,
        "holds_for_me": node.owner.catalogue.used[name],
        "held_by_me": node.storer.shelf.used[name],
    }


def counts(node: Node, name: str) -> bool:
    return node.group.roster.is_seated(name) and node.peers.is_available(name)


def _backups(node: Node) -> dict[str, Any]:
    health = node.owner.catalogue.health()
    margins = [margin(one.k, one.holders, lambda name: counts(node, name)) for one in health]
    return {
        "tolerates": min(margins, default=None),
        "parity": node.owner.parity,
        "objects": sum(one.objects for one in health),
        "bytes": sum(one.size for one in health),
        "codes": [
            {"k": one.k, "holders": one.holders.replace("|", ",").split(",") if one.holders else []}
            | {"objects": one.objects, "bytes": one.size, "tolerates": tolerates}
            for one, tolerates in sorted(zip(health, margins, strict=True), key=lambda p: p[1])[:64]
        ],
    }


def _attention(node: Node, report: dict[str, Any]) -> Iterator[str]:
    group, backups, quota = node.group, report["backups"], report["quota"]
    me = group.roster.find(group.me)
    if node.owner.is_retired():
        yield "This home's identity is retired: `bard recover` moved the member to another home."
    elif me is not None and me.standing == "evicted":
        yield "You are evicted. You can still restore; ask the group's authority to readmit you."
    elif not group.holds_seat():
        yield "This node holds no seat. If it has just joined or recovered, wait for the log."
    if report["log"]["stalled"]:
        yield "The log is stalled. Backup and restore work; audits and evictions wait for it."
    if away := [one["name"] for one in report["members"] if one["state"] == "away"]:
        limit = format_duration(group.rules.max_response_time_ms)
        yield f"Away: {join_names(away)}. Ask them to come back; eviction follows after {limit}."
    if (tolerates := backups["tolerates"]) is not None and tolerates < backups["parity"]:
        if tolerates < 0:
            yield "Some of your data cannot be read until more members are back."
        else:
            remedy = node.repairer.trouble or "`bard repair` mends that now."
            yield f"Your backups can lose {tolerates} more, not {backups['parity']}. {remedy}"
    seats, needed = len(group.roster.seated()), 3 * group.rules.f + 2
    if seats < needed:
        yield f"The group is under strength: f = {group.rules.f} wants {needed} members. Admit one."
    if quota["used"] > _NEARLY_FULL * quota["limit"]:
        left = format_size(max(0, quota["limit"] - quota["used"]))
        yield f"Only {left} of your quota is left. {QUOTA_REMEDY}"


def log(node: Node, from_height: int) -> list[dict[str, Any]]:
    entries = []
    for height, logged in node.replica.log.entries.items():
        if height >= from_height:
            batch = open_batch(logged.entry.value)
            commands = batch.commands if batch else ()
            entries.append(
                {
                    "height": height,
                    "hash": logged.hash.hex(),
                    "sender": logged.sender,
                    "timed_out": batch is None,
                    "time_ms": batch.time_ms if batch else 0,
                    "commands": [{"kind": command_kind(one), "size": len(one)} for one in commands],
                }
            )
    return entries
