"""Runs a home's node, and times the turns of its event loop: `python -m ... HOME`.

For each line on its standard input it prints the worst since the line before, and starts afresh.
A turn may hold several callbacks, so its time is a bound on each of them.
"""

import asyncio
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

from bard.home.folder import Home
from bard.node import daemon
from benchmarks import rig

_TICK_S = 0.005


class Meter:
    def __init__(self) -> None:
        self._last = (time.thread_time(), time.monotonic())
        self._worst = [0.0, 0.0]

    def tick(self) -> None:
        before, self._last = self._last, (time.thread_time(), time.monotonic())
        self._worst = [max(self._worst[at], self._last[at] - before[at]) for at in (0, 1)]
        asyncio.get_running_loop().call_later(_TICK_S, self.tick)

    def report(self) -> None:
        if not os.read(0, 1):
            asyncio.get_running_loop().remove_reader(0)
            return
        (cpu_s, wall_s), self._worst = self._worst, [0.0, 0.0]
        peak_mib = rig.peak_mib(os.getpid())
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        found = {"peak_mib": peak_mib, "pause_cpu_ms": 1000 * cpu_s, "pause_wall_ms": 1000 * wall_s}
        print(json.dumps(found), flush=True)


def main(home: Home) -> None:
    serve = daemon._serve

    async def serve_metered(*arguments: Any) -> None:
        (meter := Meter()).tick()
        asyncio.get_running_loop().add_reader(0, meter.report)
        await serve(*arguments)

    daemon._serve = serve_metered
    daemon.run(home)


if __name__ == "__main__":
    main(Home(Path(sys.argv[1])))
