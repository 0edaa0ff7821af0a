"""The benchmark behind `scripts/bench`."""

import json
import os
import shutil
import sys
import sysconfig
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import click
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bard.malloc import keep_large_buffers
from bard.storage.owner.coding import split
from benchmarks import rig
from benchmarks.files import make_files
from benchmarks.tools import STEPS, TOOLS, install_tahoe, warm_memory

MAX_CLIENT_MIB, MAX_NODE_MIB = 300, 200
MOST_CPU_SHARE = 0.7  # of restic's, for the owner's side on random data
INPUTS = ("random", "tree", "small")
LEAST_LEAD_OVER_TAHOE = {"random": 4, "tree": 25}
_PACK_BYTES = 4 << 20
_PER_FOLDER = 1000


def copy_library(folder: Path) -> Path:
    ignored = shutil.ignore_patterns("site-packages", "dist-packages", "__pycache__")
    return Path(shutil.copytree(sysconfig.get_path("stdlib"), folder, ignore=ignored))


def _packs(source: Path) -> Iterator[bytes]:
    pieces, size = [], 0
    for path in filter(Path.is_file, source.rglob("*")):
        with path.open("rb") as file:
            while piece := file.read(_PACK_BYTES - size):
                pieces.append(piece)
                if (size := size + len(piece)) == _PACK_BYTES:
                    yield b"".join(pieces)
                    pieces, size = [], 0
    yield b"".join(pieces)


def floor_s(source: Path, folder: Path) -> float:
    """Reading, hashing, encrypting, coding and durably writing the bytes once, on one thread."""
    cipher = ChaCha20Poly1305(os.urandom(32))
    warm_memory(source)
    started = time.monotonic()
    for number, pack in enumerate(_packs(source)):
        sealed = cipher.encrypt(blake3(pack).digest(12), pack, None)
        for index, shard in enumerate(split(sealed, 3, 4)):
            with (folder / f"{number}-{index}").open("wb") as file:
                file.write(shard)
                file.flush()
                os.fsync(file.fileno())
    return time.monotonic() - started


def race(source: Path, tools: Sequence[str], rounds: int) -> dict[str, Any]:
    """The tools take turns, so that a change in the machine's mood hits all of them."""
    if source.name not in LEAST_LEAD_OVER_TAHOE:  # it would take an hour
        tools = [name for name in tools if name != "tahoe"]
    played: dict[str, list[Any]] = {name: [] for name in ("floor", *tools)}
    for number in range(rounds):
        for name in played:
            if name != "tahoe" or number == 0:
                click.echo(f"{source.name}, round {number + 1}: {name}", err=True)
                with rig.scratch() as folder:
                    played[name].append(TOOLS.get(name, floor_s)(source, folder))
    floor = median(played.pop("floor"))
    figures = {
        name: {step: median(one.runs[at].seconds for one in all_) for at, step in enumerate(STEPS)}
        | {
            f"{step}_cpu": median(one.runs[at].cpu_seconds for one in all_)
            for at, step in enumerate(STEPS)
        }
        | {
            "client_mib": max(run.peak_mib for one in all_ for run in one.runs),
            "server_mib": max(one.server_peak_mib for one in all_),
            "stored_bytes": all_[-1].stored_bytes,
        }
        for name, all_ in played.items()
    }
    return {"bytes": rig.bytes_below(source), "floor_s": floor, "tools": figures}


def misses(name: str, tools: dict[str, dict[str, float]]) -> Iterator[str]:
    ours = tools["bard"]
    for step in STEPS:
        if "restic" in tools and ours[step] > tools["restic"][step]:
            yield f"{name}, {step}: slower than restic"
        if step == "unchanged":
            continue
        cpu = f"{step}_cpu"
        is_compared = name == "random" and "restic" in tools
        if is_compared and ours[cpu] > MOST_CPU_SHARE * tools["restic"][cpu]:
            yield f"{name}, {step}: over {MOST_CPU_SHARE} of restic's processor time"
        if "tahoe" in tools and LEAST_LEAD_OVER_TAHOE[name] * ours[step] > tools["tahoe"][step]:
            yield f"{name}, {step}: not {LEAST_LEAD_OVER_TAHOE[name]} times as fast as Tahoe-LAFS"
    if ours["client_mib"] >= MAX_CLIENT_MIB or ours["server_mib"] >= MAX_NODE_MIB:
        yield f"{name}: over {MAX_CLIENT_MIB} MiB for the client, or {MAX_NODE_MIB} for a node"


def print_table(name: str, result: dict[str, Any]) -> None:
    size, ours = result["bytes"], result["tools"]["bard"]
    click.echo(f"\n{name}, {size / rig.MIB:.0f} MiB. The floor is {result['floor_s']:.2f} s.")
    heads = "".join(f"{step + ' s':>12}{'bard/it':>8}" for step in STEPS)
    click.echo(f"{'':<7}{heads}{'client MiB':>12}{'server MiB':>12}{'stored':>8}")
    for tool, one in result["tools"].items():
        times = "".join(f"{one[step]:>12.2f}{ours[step] / one[step]:>8.3f}" for step in STEPS)
        memory = f"{one['client_mib']:>12.0f}{one['server_mib']:>12.0f}"
        click.echo(f"{tool:<7}{times}{memory}{one['stored_bytes'] / size:>8.3f}")
    click.echo("Processor time on the owner's side:")
    for tool, one in result["tools"].items():
        if tool != "tahoe":  # its work is done by a daemon, which is not measured
            keys = [f"{step}_cpu" for step in STEPS]
            times = "".join(f"{one[key]:>12.2f}{ours[key] / one[key]:>8.3f}" for key in keys)
            click.echo(f"{tool:<7}{times}")


@click.command()
@click.option("--mib", type=click.IntRange(1), default=512, help="Of random data. Default: 512.")
@click.option("--rounds", type=click.IntRange(1), default=3, help="Times are medians. Default: 3.")
@click.option(
    "--against",
    multiple=True,
    type=click.Choice(["restic", "borg", "tahoe"]),
    help="Repeatable. Default: all.",
)
@click.option(
    "--files", type=click.IntRange(1), default=100_000, help="Small ones. Default: 100000."
)
@click.option("--input", "only", type=click.Choice(INPUTS), help="Default: all.")
@rig.json_option
def main(
    mib: int, rounds: int, against: tuple[str, ...], files: int, only: str | None, as_json: bool
) -> None:
    """Back up and restore random data, Python's standard library and small files with each tool.

    bard has five local nodes with default settings, restic and borg a local folder, and
    Tahoe-LAFS a grid on loopback. Tahoe-LAFS is installed into .venv, and runs one round.
    Every restore is checked. Exits with 3 if a goal is missed. TMPDIR should be on a real disk.

    \b
    Example:
      scripts/bench --against restic --rounds 5
    """
    tools = ["bard", *dict.fromkeys(against)] if against else list(TOOLS)
    for program, package in (("restic", "restic"), ("borg", "borgbackup")):
        if program in tools and shutil.which(program) is None:
            raise click.ClickException(f"{program} is missing. On Debian: apt install {package}")
        if program in tools:
            rig.measure(program, "version" if program == "restic" else "-V", stdout=sys.stderr)
    if "tahoe" in tools:
        install_tahoe()
    keep_large_buffers()
    makers = {
        "random": lambda path: rig.write_random(path, mib * rig.MIB),
        "tree": copy_library,
        "small": lambda path: make_files(path, files, _PER_FOLDER),
    }
    with rig.scratch() as folder:
        names = [only] if only else makers
        results = {name: race(makers[name](folder / name), tools, rounds) for name in names}
    missed = [text for name, result in results.items() for text in misses(name, result["tools"])]
    if as_json:
        click.echo(json.dumps({"inputs": results, "missed": missed}, indent=2))
    else:
        for name, result in results.items():
            print_table(name, result)
        click.echo("\n".join(["", *(f"Missed: {text}" for text in missed)]) or "\nNo goal missed.")
    sys.exit(3 if missed else 0)


if __name__ == "__main__":
    main(prog_name="scripts/bench")
