"""The command `lab incentives`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli.context import json_option, print_json
from bard.system.processes import worker_pool

if TYPE_CHECKING:
    from bard.lab.adversary.search import Tried

_TRIALS = 40
_SHOWN = 10
_BAR = 24  # characters, each way


def _bar(share: float) -> str:
    length = min(_BAR, max(1, round(_BAR * abs(share) ** 0.5)))
    if share > 0:
        return " " * _BAR + "|" + "#" * length
    return " " * (_BAR - length) + "#" * length + "|"


def _print_table(rows: list[dict[str, Any]]) -> None:
    click.echo(f"{'Deviation':<24}{'Others':<13}{'Utility':>9}{'Obedient':>9}{'Gain':>9}")
    for row in rows:
        others = f"no {row['without']}" if row["without"] else "spiteful" * row["spiteful"]
        gain = row["utility"] - row["obedient_utility"]
        figures = (
            f"{value / 1e6:>9.2f}" for value in (row["utility"], row["obedient_utility"], gain)
        )
        bar = _bar(gain / abs(row["obedient_utility"])) + " evicted" * row["evicted"]
        click.echo(f"{row['deviation']:<24}{others or 'honest':<13}{''.join(figures)}  {bar}")
    click.echo("\nUtilities are in megabytes of traffic. Bars show the square root of the gain.")


def _search(seed: int, count: int, as_json: bool) -> bool:
    """Print the best strategies found, and return whether one pays or breaks a promise."""
    from bard.lab.adversary.search import MARGIN, Search

    with worker_pool() as pool:
        search = Search(seed, partial(pool.starmap, chunksize=1))
        for number, tried in enumerate(search.run(count), start=1):
            click.echo(f"trial {number}: {_describe(tried)}", err=True)
    ranked = sorted(search.tried, key=lambda one: (not one.measured.broken, -one.gain))
    paying = sum(one.pays for one in ranked)
    if as_json:
        print_json([one.row() for one in ranked])
    else:
        click.echo("\n".join(["The best:", *map(_describe, ranked[:_SHOWN])]))
        click.echo(f"{paying} of {len(ranked)} strategies beat obedience by over {MARGIN:.1%}.")
    return bool(paying or ranked[0].measured.broken)


def _describe(tried: "Tried") -> str:
    strategy, payoff, broken, _ = tried.measured
    result = f"BROKEN: {broken}" if broken else f"{tried.gain:+.1%}"
    notes = " PAYS" * tried.pays + " evicted" * payoff.evicted
    return f"{result}{notes} ({strategy.arena}) {strategy}"


@click.command()
@click.option(
    "--only", multiple=True, metavar="DEVIATION", help="Try just this deviation. Repeatable."
)
@click.option("--controls", is_flag=True, help="Instead, switch each defence off in turn.")
@click.option("--search", is_flag=True, help="Instead, look for a generated strategy that pays.")
@click.option(
    "--trials", "count", type=click.IntRange(1), help="Strategies for --search. Default: 40."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="The seed of every trial. Default: 0."
)
@click.option(
    "--chart",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also draw an SVG chart, in this file.",
)
@json_option
def incentives(
    only: tuple[str, ...],
    controls: bool,
    search: bool,
    count: int | None,
    seed: int,
    chart: Path | None,
    as_json: bool,
) -> None:
    """Measure whether cheating pays: one member deviates, and its costs and service are counted.

    Each deviation runs among honest members and among f spiteful ones, in virtual time. The exit
    code is 1 if one pays, or with --controls if one does not.

    \b
    Examples:
      bard lab incentives
      bard lab incentives --only skip-votes --json
      bard lab incentives --controls
      bard lab incentives --search --trials 200
    """
    if search and (only or controls or chart):
        raise click.UsageError("--search goes with none of --only, --controls and --chart.")
    if count and not search:
        raise click.UsageError("--trials goes with --search.")
    if search:
        click.get_current_context().exit(_search(seed, count or _TRIALS, as_json))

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
