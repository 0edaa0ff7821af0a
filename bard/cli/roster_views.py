"""The roster as a table, for `join` and the `group` commands."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from bard.cli.context import say
from bard.text import aligned, printable
from bard.units import format_duration, format_size

if TYPE_CHECKING:
    from bard.home.status import UndoStatus
    from bard.rsm.certificates import RosterChain


def roster_lines(chain: "RosterChain") -> Iterator[str]:
    from bard.client.membership.roster_client import f_zero_warning
    from bard.wire.armor import short_id
    from bard.wire.founding import fingerprint

    roster = chain.latest
    yield f"Group {short_id(chain.group)}: {len(roster.seated())} members, f = {roster.rules.f}"
    rows = [("Name", "Standing", "Address", "Lends", "Undo", "Fingerprint")]
    for one in roster.members:
        address, lends = printable(one.address) or "-", format_size(one.contribution)
        undo = format_duration(one.undo_window.ms) if one.undo_window.ms else "-"
        rows.append((one.name, one.standing, address, lends, undo, fingerprint(one)))
    yield from (f"  {line}" for line in aligned(rows))
    if warning := f_zero_warning(roster):
        yield warning


def say_roster(chain: "RosterChain") -> None:
    say("\n".join(roster_lines(chain)))


def describe_window(undo: "UndoStatus") -> str:
    def words(ms: int) -> str:
        return (
            f"a deletion can be undone for {format_duration(ms)}" if ms else "a deletion is final"
        )

    if undo.next_window_ms is None:
        return words(undo.window_ms)
    wait = format_duration(undo.next_in_ms + 1000)
    return f"{words(undo.window_ms)}; in {wait}, {words(undo.next_window_ms)}"
