"""Forgets snapshots, by id or by a policy, unless that might lose one that should stay."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bard.archive.archive import Archive
from bard.archive.maintenance.hollow import find_hollow
from bard.archive.maintenance.prune import refuse_in_doubt
from bard.archive.maintenance.retention import Policy, Verdict, apply_policy, is_ahead
from bard.archive.tags import has_tags
from bard.client.group_time import Now, agreed_time
from bard.client.snapshots import (
    Filter,
    OnUnreadable,
    Selection,
    resolve_snapshot,
    select_snapshots,
)
from bard.errors import BardError
from bard.text import printable

_REFUSAL = "Nothing was forgotten"


class Forgotten(NamedTuple):
    names: list[str]  # of the snapshots that were removed, or in a dry run would be
    verdicts: list[Verdict]  # the policy's, on each snapshot that passed the filters
    unreadable: int  # snapshots that the policy could not judge
    notices: Sequence[str] = ()  # on what stays although no rule keeps it

    @property
    def ids(self) -> list[str]:
        return [name.rpartition("-")[2] for name in self.names]


def forget(
    archive: Archive,
    wanted: Sequence[str],
    policy: Policy,
    *,
    only: Filter,
    force: bool,
    before_prune: bool,
    dry_run: bool,
    on_unreadable: OnUnreadable,
) -> Forgotten:
    """Remove the `wanted` snapshots or, if there are none, those that the policy does not keep.

    With `force`, the policy trusts this machine's clock and spares nothing for a hollow snapshot.
    """
    # Rules and `latest` choose from the listing, and a prune acts on it. An id needs none.
    needs_all = before_prune or not wanted or "latest" in wanted
    if needs_all:
        refuse_in_doubt(archive, _REFUSAL)
    if wanted:
        names = {resolve_snapshot(archive, one, only)[0] for one in wanted}
        forgotten = Forgotten(sorted(names), [], 0)
    else:
        forgotten = _judge(archive, select_snapshots(archive, only, on_unreadable), policy, force)
    if needs_all:  # again, since a late list may have raised a doubt
        refuse_in_doubt(archive, _REFUSAL)
    if not dry_run:
        for name in forgotten.names:
            archive.snapshots.remove(name)
    return forgotten


def _judge(archive: Archive, selection: Selection, policy: Policy, force: bool) -> Forgotten:
    """Apply the policy, and spare what a wrong clock or a hollow snapshot would push out."""
    chosen, unreadable, everything = selection
    now = Now(int(time.time()), True)
    if chosen and policy.goes_by_time and not force:
        now = agreed_time(archive.store, everything[0].time[0], _REFUSAL)
    verdicts = apply_policy(chosen, policy, now.time_s)
    notices = [] if now.is_confirmed else _spare_unconfirmed(verdicts, now.time_s)
    if not force:
        notices += _spare_before_hollow(verdicts, selection)
    names = [verdict.snapshot.name for verdict in verdicts if not verdict.reasons]
    unused = [tags for tags in policy.tags if not any(has_tags(one, tags) for one in chosen)]
    if names and unused and replace(policy, tags=()).is_empty:
        raise BardError(
            f'{_REFUSAL}: no snapshot has the tag "{printable(unused[0])}". '
            "Check its spelling in `bard snapshots`."
        )
    return Forgotten(names, verdicts, unreadable, notices)


def _spare_unconfirmed(verdicts: list[Verdict], agreed_s: int) -> list[str]:
    """Keep the snapshots that are dated after the last agreed time. Returns the notice."""
    for snapshot, reasons in verdicts:
        if not reasons and is_ahead(snapshot.time[0], agreed_s):
            reasons.append("date not confirmed")
    return [
        "The group's log is not running, so nothing confirms this machine's clock. Snapshots made "
        "since the log last ran are kept and not counted. If the clock is right, add --force."
    ]


def _spare_before_hollow(verdicts: list[Verdict], selection: Selection) -> list[str]:
    """Keep the snapshots that a hollow one follows. Returns a notice for each."""
    hollow = find_hollow(selection.everything)
    successors = {one.id: later for later, fuller in hollow.items() for one in fuller}
    notices = []
    for snapshot, reasons in verdicts:
        if not reasons and (later := successors.get(snapshot.id)):
            reasons.append("before a hollow one")
            notices.append(
                f"Snapshot {snapshot.id[:8]} stays, since {later[:8]} lost most of what it holds. "
                "If that loss is meant, add --force."
            )
    return notices
