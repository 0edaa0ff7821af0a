"""Opens one known hole at a time, and sees whether the adversary or the search finds it unaided.

`scripts/rediscover` runs this. Each hole is opened by edits from `unwiring`, in a copy.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import click

from tests.unwiring import CUTS, ROOT, copy_without

HOLES = {
    "heavy-history": ("update-ration", "bind-ration", "pages", "packets"),
    "censored-sender": ("hedging",),
    "forged-checkpoint": ("seals", "corroboration"),
    "spinning-log": ("hurry-ration",),
    "withheld-catch-up": ("catch-up-fines",),
    "unsigned-excuse": ("unsigned",),
    "framed-storer": ("one-refusal",),
    "full-disk": ("renewals",),
    "filled-storers": ("shares",),
    "hidden-snapshot": ("doubt",),
    "late-disk": ("shard-disk",),
}
LAB = [sys.executable, "-m", "bard", "lab"]
ADVERSARY = [*LAB, "simulate", "--adversary", "--seeds=100000", "--keep-going"]
SEARCH = [*LAB, "incentives", "--search", "--trials=100000"]


def output(command, folder, environment, seconds):
    """Yield a command's lines, and end it after so long or when the caller has seen enough."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, process_group=0, **pipes) as child:

        def end():
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)

        timer = threading.Timer(seconds, end)
        timer.start()
        try:
            line = ""
            for line in child.stdout:
                yield line
            if child.wait() != -signal.SIGKILL:
                yield f"ENDED: {line}"
        finally:
            timer.cancel()
            end()


def find(folder, environment, seconds, only):
    """What the adversary finds first, in two thirds of the time, or all that the search finds.

    A cheat whose own node stops has found nothing. Judge each find: opening a hole shifts a run's
    timing, so a seed may fail for another reason.
    """
    broken = ""
    attacks = output(ADVERSARY, folder, environment, seconds * 2 / 3)
    for line in attacks if only != "search" else ():
        if line.startswith("ENDED: "):
            return f"the adversary stopped by itself: {line.removeprefix('ENDED: ').strip()}"
        if line.startswith("BROKEN: "):
            broken = line.removeprefix("BROKEN: ").strip()
        elif line.startswith("Replay: bard lab ") and "which misbehaves" not in broken:
            replay = [*LAB, *line.split()[3:], "--keep-going"]
            if subprocess.run(replay, cwd=ROOT, capture_output=True).returncode == 0:
                return f"seed {line.split()[-1]}, which passes with the hole shut: {broken}"
            print(f"seed {line.split()[-1]} fails with the hole shut too: {broken}", flush=True)
    lines = output(SEARCH, folder, environment, seconds / 3) if only != "adversary" else ()
    paying = [line.strip() for line in lines if re.search("PAYS|BROKEN|ENDED", line)]
    return "\n  ".join(["judge whether one of these is the hole:", *paying]) if paying else None


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(HOLES)))
@click.option("--minutes", type=click.FloatRange(0), default=15.0, help="For each hole.")
@click.option("--only", type=click.Choice(["adversary", "search"]), help="Leave the other out.")
def main(names, minutes, only):
    for name in names or HOLES:
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            environment = copy_without([CUTS[cut] for cut in HOLES[name]], Path(folder))
            found = find(folder, environment, 60 * minutes, only)
        print(f"{name}, after {time.monotonic() - began:.0f} s: {found or 'NOT FOUND'}", flush=True)


if __name__ == "__main__":
    main()
