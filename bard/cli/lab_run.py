"""The command `lab run`."""

import click

from bard.cli.context import json_option, print_json


def _pairs(texts: tuple[str, ...], option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value:
            raise click.UsageError(f"{text!r} is not a pair. Write it as in {option} {example}.")
        if pairs.setdefault(key, value) != value:
            raise click.UsageError(f"{option} gives {key} twice. Leave one out.")
    return pairs


@click.command()
@click.argument("scenario")
@click.option(
    "--net",
    type=click.Choice(["sim", "tcp"]),
    default="sim",
    help="Virtual time (the default), or one process per player on loopback.",
)
@click.option(
    "--nodes", "--size", "-n", type=int, metavar="N", help="How many players, producers or servers."
)
@click.option("--f", "-f", "f", type=int, metavar="F", help="Byzantine players to tolerate.")
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="NAME=FAULT",
    help="How one player deviates. Repeatable. Replaces the scenario's own faults.",
)
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="One of the scenario's settings. Repeatable.",
)
@click.option("--seed", type=int, default=0, help="Decides every random choice. Default: 0.")
@click.option("--study", is_flag=True, help="Measure the paper's claims over many simulated runs.")
@click.option("--full-trace", is_flag=True, help="Do not shorten a long trace.")
@json_option
def run(
    scenario: str,
    net: str,
    nodes: int | None,
    f: int | None,
    faults: tuple[str, ...],
    settings: tuple[str, ...],
    seed: int,
    study: bool,
    full_trace: bool,
    as_json: bool,
) -> None:
    """Run a protocol from one of the related papers.

    Prints a trace, each player's cost and the properties as checked on the outputs. The exit code
    is 0 whenever it ran, even if a property broke. Any player can be set to `obedient`.

    \b
    dolev-strong, dolev-strong-lazy (players p1, p2...)
      faults:   silent, equivocate, random, lazy
      settings: instances
    just-trb
      as above, and the faults spiteful, no-dummies, drop-one,
      keep-one, no-penance, hermit
    nbart-eager, nbart-lazy (producers p1..., consumers c1...)
      faults:   silent, random; of producers corrupt, idle, withhold,
                skimp; of consumers greedy, skim, no-confirm
      settings: consumers, consumer_f, bytes
    register, register-cv, register-hash (servers s1...)
      faults:   rational, silent, random, forge, stale, sly
      settings: clients, operations, gain, loss; check (cv and hash)
    majority, majority-broadcast, detectable (players p1...)
      faults:   rational, silent, random
      settings: inputs, prefers (split,0,1 or linear:3,0,2 or zeros)

    A study that draws random runs takes their number from the setting `trials`.

    \b
    Examples:
      bard lab run dolev-strong --fault p3=lazy
      bard lab run nbart-lazy --net tcp --fault p1=corrupt
      bard lab run majority --set prefers=split,0,1 --set inputs=11000
      bard lab run register-cv --study --set gain=1 --set loss=3
    """
    from bard.cli.lab_run_views import show
    from bard.lab.rounds import runner
    from bard.lab.rounds.game import BadSetup, Setup

    if study and (faults or net == "tcp"):
        raise click.UsageError(
            "A study chooses its own faults and runs in virtual time. Leave out --fault and --net."
        )
    chosen = _pairs(faults, "--fault", "p2=silent") or None
    setup = Setup(scenario, nodes, f, seed, chosen, _pairs(settings, "--set", "instances=3"))
    try:
        result = runner.study(setup) if study else runner.run(setup, net)
    except BadSetup as error:
        raise click.UsageError(str(error)) from None
    if as_json:
        print_json(result)
    else:
        show(result, full_trace)
