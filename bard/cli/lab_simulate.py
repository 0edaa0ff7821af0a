"""The command `lab simulate`."""

import time
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli import lab_adversary
from bard.cli.context import json_option, print_json
from bard.system.processes import usable_processors, worker_pool
from bard.units import plural

if TYPE_CHECKING:
    from bard.lab.sim.simulation import Outcome

_LONG_RUN = 10  # seeds, from which on the adversary's reach is worth showing


def _describe(outcome: "Outcome") -> str:
    faults = ", ".join(f"{name} {kind}" for name, kind in outcome.faults.items()) or "all honest"
    return (
        f"seed {outcome.seed}: {outcome.members} members, {faults}; {outcome.entries} entries, "
        f"{plural(outcome.objects, 'object')}, {plural(len(outcome.evictions), 'eviction')}; "
        f"run {outcome.fingerprint}"
    )


@click.command()
@click.option("--seed", type=click.IntRange(0), default=0, help="The first seed. Default: 0.")
@click.option(
    "--seeds", "count", type=click.IntRange(1), default=1, help="How many seeds to run. Default: 1."
)
@click.option(
    "--nodes",
    type=click.IntRange(5, 30),
    help="Members of each group. Default: 5, 8 or 11, by the seed; 5 or 8 with --adversary.",
)
@click.option("--fault", metavar="FAULT", help="Give one node this fault, and no node another.")
@click.option(
    "--twins",
    type=click.IntRange(1, 3),
    help="Run this many members twice, with one key, and draw no fault.",
)
@click.option(
    "--adversary", is_flag=True, help="Put f members under a generated strategy, not named faults."
)
@click.option(
    "--cheats", type=click.IntRange(1, 3), help="Members under the adversary. Default: f."
)
@click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the smallest scenario that breaks the promise to this file.",
)
@click.option(
    "--scenario",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Replay this saved scenario, in place of seeds.",
)
@click.option(
    "--jobs", type=click.IntRange(1), help="Processes to run seeds in. Default: one for each core."
)
@click.option("--trace", is_flag=True, help="Show what happened, even if all went well.")
@click.option("--keep-going", is_flag=True, help="Do not stop at the first broken promise.")
@json_option
def simulate(
    seed: int,
    count: int,
    nodes: int | None,
    fault: str | None,
    twins: int | None,
    adversary: bool,
    cheats: int | None,
    save: Path | None,
    scenario: Path | None,
    jobs: int | None,
    trace: bool,
    keep_going: bool,
    as_json: bool,
) -> None:
    """Run whole groups in virtual time, under faults drawn from a seed, and check the promises.

    A seed replays its run exactly. The exit code is 1 when a promise breaks.

    \b
    Examples:
      bard lab simulate --seeds 20
      bard lab simulate --seed 7 --trace
      bard lab simulate --adversary --seeds 20 --save failure.json
      bard lab simulate --nodes 5 --twins 2 --seeds 60   # past the bound, so the log forks
    """
    is_attack = adversary or scenario is not None
    if is_attack and (fault or twins):
        raise click.UsageError("The adversary draws its own faults: leave out --fault and --twins.")
    if (cheats and not adversary) or (save and not is_attack):
        raise click.UsageError("--cheats and --save go with --adversary.")
    if save and keep_going:
        raise click.UsageError("--save stops at the first broken promise: leave out --keep-going.")
    chosen = {"nodes": nodes, "fault": fault, "twins": twins, "cheats": cheats}
    options = "".join(f" --{key} {value}" for key, value in chosen.items() if value)
    play = _attack(nodes, cheats) if is_attack else _named_faults(nodes, fault, twins)
    outcomes = (
        _replay(scenario) if scenario else _in_parallel(play, range(seed, seed + count), jobs)
    )

    started, done = time.monotonic(), list[Any]()
    for outcome in outcomes:
        done.append(outcome)
        click.echo(_describe(outcome), err=as_json)
        stops = outcome.broken and not keep_going
        if stops and is_attack and (save or not scenario):
            outcomes.close()  # the other seeds must not take the cores
            lab_adversary.show_smallest(outcome, save, as_json)
        elif trace or stops:
            lines = lab_adversary.transcript(outcome) if is_attack else outcome.trace
            click.echo("\n".join(lines), err=as_json)
        if outcome.broken:
            click.echo(f"BROKEN: {outcome.broken}", err=as_json)
        if outcome.broken and not scenario:
            command = f"bard lab simulate{' --adversary' * adversary} --seed {outcome.seed}"
            click.echo(f"Replay: {command}{options}", err=as_json)
        if stops:
            break
    _conclude(done, is_attack, as_json, time.monotonic() - started)


def _named_faults(
    nodes: int | None, fault: str | None, twins: int | None
) -> Callable[[int], "Outcome"]:
    from bard.faults.table import find
    from bard.lab.sim import simulation

    if fault:
        find(fault)
    return partial(simulation.simulate, size=nodes, fault=fault, twins=twins)


def _attack(nodes: int | None, cheats: int | None) -> Callable[[int], "Outcome"]:
    from bard.lab.adversary.run import play_seed

    return partial(play_seed, members=nodes, cheats=cheats)


def _replay(path: Path) -> Generator[Any, None, None]:
    from bard.lab.adversary.run import play
    from bard.lab.adversary.scenario import load

    yield play(load(path))


def _in_parallel(
    play: Callable[[int], "Outcome"], seeds: range, jobs: int | None
) -> Generator[Any, None, None]:
    with worker_pool(min(len(seeds), jobs or usable_processors())) as pool:
        yield from pool.imap(play, seeds)


def _conclude(done: list[Any], is_attack: bool, as_json: bool, took_s: float) -> None:
    from bard.lab.sim.simulation import Outcome

    broken = sum(outcome.broken is not None for outcome in done)
    if as_json:
        rows = [{key.name: getattr(one, key.name) for key in fields(Outcome)} for one in done]
        extras = [lab_adversary.json_extras(one) if is_attack else {} for one in done]
        print_json([row | extra for row, extra in zip(rows, extras, strict=True)])
    else:
        if is_attack and len(done) >= _LONG_RUN:
            lab_adversary.show_reach(done)
        sizes = sorted(Counter(outcome.members for outcome in done).items())
        shares = ", ".join(f"{number} with {size} members" for size, number in sizes)
        click.echo(f"{len(done) - broken} of {len(done)} passed ({shares}), in {took_s:.0f} s.")
    click.get_current_context().exit(bool(broken))
