"""What `lab simulate --adversary` shows beyond a plain run: the smallest failure, and its reach."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

if TYPE_CHECKING:
    from bard.lab.adversary.run import Attacked


def transcript(outcome: "Attacked") -> list[str]:
    """The strategy, and then what happened."""
    assert outcome.scenario is not None
    return [*outcome.scenario.describe(), "", *outcome.trace]


def show_smallest(outcome: "Attacked", path: Path | None, to_stderr: bool) -> None:
    """Shrink a failed run, print it, and save it if there is a path."""
    from bard.lab.adversary.scenario import save
    from bard.lab.adversary.shrink import shrink

    click.echo(f"BROKEN: {outcome.broken}\nLooking for fewer steps that break it ...", err=True)
    smallest = shrink(outcome)
    assert smallest.scenario is not None
    click.echo("\n".join(transcript(smallest)), err=to_stderr)
    if path is not None:
        save(smallest.scenario, path)
        click.echo(f"Saved. Replay: bard lab simulate --scenario {path}", err=to_stderr)


def json_extras(outcome: "Attacked") -> dict[str, Any]:
    return {
        "scenario": msgspec.to_builtins(outcome.scenario),
        "costs": outcome.costs and outcome.costs._asdict(),
        "reach": outcome.reach.report(),
    }


def show_reach(outcomes: "list[Attacked]") -> None:
    from bard.lab.adversary.reach import Reach

    reach = Reach()
    for outcome in outcomes:
        reach.add(outcome.reach)
    click.echo("\n".join(reach.summary()))
