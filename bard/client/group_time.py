"""Holds this machine's clock against the group's, before a rule deletes by date."""

import time
from typing import NamedTuple

from bard.archive.maintenance.retention import CLOCK_SLACK_S
from bard.archive.store import ObjectStore
from bard.errors import BardError
from bard.units import format_duration


class Now(NamedTuple):
    time_s: int
    is_confirmed: bool  # if not, it is only known to be at least this late


def agreed_time(store: ObjectStore, first_snapshot_s: int, refusal: str) -> Now:
    """The time by which to judge snapshots. Raises if the group's time contradicts the clock.

    A log that stands still has an old time. Then the clock may be right or ahead, and the last
    agreed time stands in. Until a new group has a time, the first snapshot's must serve.
    """
    now_s = int(time.time())
    if (read_status := getattr(store, "read_status", None)) is None:
        return Now(now_s, True)  # a store without a group
    log = read_status().log
    group_s = log.time_ms // 1000 or min(first_snapshot_s, now_s)
    if abs(now_s - group_s) <= CLOCK_SLACK_S:
        return Now(now_s, True)
    if not log.time_ms:
        raise BardError(
            f"{refusal}: this machine's clock is {format_duration((now_s - group_s) * 1000)} past "
            "the first snapshot, and the group has agreed on no time yet to confirm that. Try "
            "again in a few minutes. If `bard doctor` finds the clock right, add --force."
        )
    if now_s > group_s and (log.stalled or not log.in_step):
        return Now(group_s, False)
    raise BardError(
        f"{refusal}: this machine's clock is {format_duration(abs(now_s - group_s) * 1000)} "
        f"{'ahead of' if now_s > group_s else 'behind'} the group's time, and these rules go by "
        "dates. Set the clock, or wait a few minutes if the group has just come back. If "
        "`bard doctor` finds the clock right, add --force."
    )
