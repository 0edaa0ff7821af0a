"""The things that a member is sent word of, other than its verdict."""

from collections.abc import Iterator
from typing import NamedTuple

from bard.home import schedule_status
from bard.home.settings import Settings
from bard.home.status import Status
from bard.node.health.verdict import lease_risks
from bard.node.node import Node
from bard.storage.ledger.ledger import FREE_LOSSES
from bard.storage.storer.shard_disk import advice
from bard.units import format_duration


class Condition(NamedTuple):
    """Something that is wrong."""

    text: str
    when_over: str = ""  # with none, it is told once, with no reminder


def conditions(
    node: Node, status: Status, settings: Settings, trouble: str
) -> dict[str, Condition]:
    """What is wrong now, by a key that stays the same for as long as it lasts."""
    failed = schedule_status.failures(status.schedules, schedule_status.FAILURES_TO_REPORT)
    found = {
        f"job {key}": Condition(text, f"The scheduled job {key} no longer fails.")
        for key, text in failed.items()
        if key != "check"  # that changes the verdict
    }
    if trouble:
        found["schedules"] = Condition(trouble, "The schedules can run again.")
    for proof in status.evidence:
        if proof.accused != status.member:
            text = f"The group has evicted a member: {proof.text}"
            found[f"evicted {proof.accused} {proof.height}"] = Condition(text)
    if risks := list(_seat_risks(node, status)):
        found["seat"] = Condition(" ".join(risks), "Your seat is no longer at risk.")
    elif risks := list(lease_risks(node)):
        found["leases"] = Condition(" ".join(risks), "Your leases are being renewed again.")
    if limit_ms := settings.notify_away_after_ms:
        for name in (one.name for one in status.members if one.state == "away"):
            if (away_ms := -node.repairer.spells_ms.get(name, 0)) >= limit_ms:
                text = f"{name} has been away for {format_duration(away_ms)}. Ask it to come back."
                found[f"away {name}"] = Condition(text, f"{name} is no longer away.")
    return found


def _seat_risks(node: Node, status: Status) -> Iterator[str]:
    group, state = node.group, node.witness.state
    me = next((one for one in status.members if one.name == group.me), None)
    if node.owner.is_retired():
        yield "Another home has taken this member's seat, with its recovery kit."
    elif me is None or me.state == "evicted":
        yield "You hold no seat, and can only restore. Ask the group's authority to readmit you."
    else:
        if node.storer.disk.trouble:
            yield advice(node.storer.disk.trouble)
        if me.lost_shards >= FREE_LOSSES:
            yield f"This node has lost {me.lost_shards} shards, which can cost the seat."
        if group.now_ms < node.ledger[group.me].capped_until_ms:
            yield "Members cannot store here, so your quota is cut. Check the disk."
        pending = state.cases.pending_by_target.get(group.me)
        deadlines = filter(
            None, [state.duties.get(group.me), pending.deadline if pending else None]
        )
        if any(
            group.now_ms > one.due_ms + group.rules.max_response_time_ms // 2 for one in deadlines
        ):
            yield "This node is late with its duties, which ends in eviction. Run `bard doctor`."
