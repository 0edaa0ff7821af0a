"""The result of `lab run` as text."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import click

_TRACE_LINES = 80

Row = Mapping[str, Any]


def show(result: Row, full_trace: bool) -> None:
    click.echo("{scenario}: n = {n}, f = {f}, seed {seed}, network {net}".format_map(result))
    if result.get("past_fault_bound"):
        click.echo("More players are faulty than the protocol tolerates, so it promises nothing.")
    if "trace" in result:
        _show_trace(result["trace"], full_trace)
        costs = [
            {"player": name, "plays": result["faults"].get(name, "obedient"), **cost}
            for name, cost in result["costs"].items()
        ]
        _show_table("Costs", costs)
        _show_table("Against obeying", result["deviations"])
    _show_table("Measured", result["rows"])
    _show_pairs("Figures", {key: _cell(value) for key, value in result["figures"].items()})
    verdicts = {True: click.style("holds", fg="green"), False: click.style("FAILS", fg="red")}
    _show_pairs("Properties", {key: verdicts[held] for key, held in result["properties"].items()})


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


def _show_trace(trace: Sequence[Row], in_full: bool) -> None:
    shown = 0
    for number, events in groupby(trace, key=lambda event: event["round"]):
        if shown >= _TRACE_LINES and not in_full:
            click.echo(f"\n{len(trace) - shown:,} more events follow. See them with --full-trace.")
            return
        _heading(f"Round {number}")
        for event in events:
            click.echo(f"  {event['player']} {event['event']}")
            shown += 1


def _cell(value: object) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int() | float():
            return f"{value:,.3f}".rstrip("0").rstrip(".")
        case list():
            return " ".join(map(_cell, value)) or "none"
    return str(value)


def _show_pairs(title: str, pairs: Mapping[str, str]) -> None:
    if pairs:
        _heading(title)
        width = max(map(len, pairs))
        for key, text in pairs.items():
            click.echo(f"  {key.replace('_', ' '):{width}}  {text}")


def _show_table(title: str, rows: Sequence[Row]) -> None:
    if not rows:
        return
    _heading(title)
    columns = []
    for key, sample in rows[0].items():
        cells = [key.replace("_", " "), *(_cell(row[key]) for row in rows)]
        align = str.ljust if isinstance(sample, str) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    for line in zip(*columns, strict=True):
        click.echo(("  " + "  ".join(line)).rstrip())
