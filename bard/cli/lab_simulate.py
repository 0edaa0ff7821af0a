"""The command `lab simulate`."""

import os
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from multiprocessing import Pool
from typing import TYPE_CHECKING

import click

from bard.cli.context import json_option, print_json
from bard.units import plural

if TYPE_CHECKING:
    from bard.lab.sim.run import Outcome


def _describe(outcome: "Outcome") -> str:
    faults = ", ".join(f"{name} {kind}" for name, kind in outcome.faults.items()) or "all honest"
    return (
        f"seed {outcome.seed}: {outcome.members} members, {faults}; {outcome.entries} entries, "
        f"{plural(outcome.objects, 'object')}, {plural(len(outcome.evictions), 'eviction')}; "
        f"run {outcome.fingerprint}"
    )


@click.command()
@click.option("--seed", type=click.IntRange(0), default=0, help="The first seed. Default: 0.")
@click.option("--seeds", "count", type=click.IntRange(1), default=1, help="How many. Default: 1.")
@click.option("--nodes", type=click.IntRange(5, 30), help="Default: 5, 8 or 11, by the seed.")
@click.option("--fault", metavar="FAULT", help="Give one node this fault, and no node another.")
@click.option("--twins", type=click.IntRange(1, 3), help="Run this many members twice.")
@click.option("--jobs", type=click.IntRange(1), help="Processes. Default: one for each core.")
@click.option("--trace", is_flag=True, help="Show what happened, even if all went well.")
@click.option("--keep-going", is_flag=True, help="Do not stop at the first broken promise.")
@json_option
def simulate(
    seed: int,
    count: int,
    nodes: int | None,
    fault: str | None,
    twins: int | None,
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
      bard lab simulate --nodes 5 --twins 2 --seeds 20   # past the bound, so the log forks
    """
    from bard.faults.table import find
    from bard.lab.sim import run

    if fault:
        find(fault)
    play = partial(run.simulate, size=nodes, fault=fault, twins=twins)
    chosen = {"nodes": nodes, "fault": fault, "twins": twins}
    options = "".join(f" --{key} {value}" for key, value in chosen.items() if value)

    def outcomes() -> Iterator["Outcome"]:
        with Pool(min(count, jobs or len(os.sched_getaffinity(0)))) as pool:
            yield from pool.imap(play, range(seed, seed + count))

    started, done = time.monotonic(), []
    for outcome in outcomes():
        done.append(outcome)
        click.echo(_describe(outcome), err=as_json)
        if trace or (outcome.broken and not keep_going):
            click.echo("\n".join(outcome.trace), err=as_json)
        if outcome.broken:
            click.echo(f"BROKEN: {outcome.broken}", err=as_json)
            click.echo(f"Replay: bard lab simulate --seed {outcome.seed}{options}", err=as_json)
            if not keep_going:
                break
    broken = sum(outcome.broken is not None for outcome in done)
    if as_json:
        print_json([asdict(outcome) for outcome in done])
    else:
        sizes = sorted(Counter(outcome.members for outcome in done).items())
        shares = ", ".join(f"{number} with {size} members" for size, number in sizes)
        took = time.monotonic() - started
        click.echo(f"{len(done) - broken} of {len(done)} passed ({shares}), in {took:.0f} s.")
    click.get_current_context().exit(bool(broken))
