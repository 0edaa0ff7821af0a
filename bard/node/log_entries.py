"""Describes the entries of the group's log, for `bard log` and the dashboard."""

from bard.home.answers import LogEntry, LoggedCommand
from bard.node.node import Node
from bard.rsm.machine import open_batch
from bard.witness.service import command_kind


def log_entries(node: Node, from_height: int) -> list[LogEntry]:
    """Describe the entries from this height on, as far back as the node keeps them."""
    entries = []
    rescued = {plan.instance for plan in node.replica.log.chain.rescues.values()}
    for height, logged in node.replica.log.entries.items():
        if height >= from_height:
            batch = open_batch(logged.entry.value)
            commands = batch.commands if batch else ()
            entries.append(
                LogEntry(
                    height=height,
                    hash=logged.hash.hex(),
                    sender=logged.sender,
                    timed_out=batch is None and height not in rescued,
                    time_ms=batch.time_ms if batch else 0,
                    commands=[LoggedCommand(command_kind(one), len(one)) for one in commands],
                    rescue=height in rescued,
                )
            )
    return entries
