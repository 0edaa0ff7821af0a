"""The command `lab incentives`."""

from pathlib import Path
from typing import Any

import click

from bard.cli.context import json_option, print_json

_BAR = 24  # characters, each way


def _bar(share: float) -> str:
    length = min(_BAR, max(1, round(_BAR * abs(share) ** 0.5)))
    if share > 0:
        return " " * _BAR + "|" + "#" * length
    return " " * (_BAR - length) + "#" * length + "|"


def _print_table(rows: list[dict[str, Any]]) -> None:
    click.echo(f"{'Deviation':<17}{'Others':<13}{'Utility':>9}{'Obedient':>9}{'Gain':>9}")
    for row in rows:
        others = f"no {row['without']}" if row["without"] else "spiteful" * row["spiteful"]
        gain = row["utility"] - row["obedient_utility"]
        figures = (
            f"{value / 1e6:>9.2f}" for value in (row["utility"], row["obedient_utility"], gain)
        )
        bar = _bar(gain / abs(row["obedient_utility"])) + " evicted" * row["evicted"]
        click.echo(f"{row['deviation']:<17}{others or 'honest':<13}{''.join(figures)}  {bar}")
    click.echo("\nUtilities are in megabytes of traffic. Bars show the square root of the gain.")


@click.command()
@click.option("--only", multiple=True, metavar="DEVIATION", help="Try just this one. Repeatable.")
@click.option("--controls", is_flag=True, help="Instead, switch each defence off in turn.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Default: 0.")
@click.option(
    "--chart", type=click.Path(dir_okay=False, path_type=Path), help="Also draw an SVG chart."
)
@json_option
def incentives(
    only: tuple[str, ...], controls: bool, seed: int, chart: Path | None, as_json: bool
) -> None:
    """Measure whether cheating pays: one member deviates, and its costs and service are counted.

    Each deviation runs among honest members and among f spiteful ones, in virtual time. The exit
    code is 1 if one pays, or with --controls if one does not.

    \b
    Examples:
      bard lab incentives
      bard lab incentives --only skip-votes --json
      bard lab incentives --controls
    """
    from bard.lab.chart import bar_chart
    from bard.lab.sim.incentives import DEVIATIONS, compare, trials

    for name in only:
        if name not in DEVIATIONS:
            known = ", ".join(DEVIATIONS)
            raise click.BadParameter(f"{name!r} is none of {known}.", param_hint="--only")
    rows = compare(trials(only, controls, seed))
    if as_json:
        print_json(rows)
    else:
        _print_table(rows)
    gains = [(row["utility"] - row["obedient_utility"]) / 1e6 for row in rows]
    if chart is not None:
        labels = [row["deviation"] + ", among spite" * row["spiteful"] for row in rows]
        title = "Gain over obedience, in megabytes of traffic"
        chart.write_text(bar_chart(title, list(zip(labels, gains, strict=True))))
    click.get_current_context().exit(any((gain > 0) != controls for gain in gains))
