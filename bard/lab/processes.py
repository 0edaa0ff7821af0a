"""One node as a background process. Only the holder of a home's lock is ever signalled."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any

from bard.client.node_client import NodeClient, NodeDown
from bard.errors import BardError
from bard.home.folder import Home
from bard.home.settings import read_settings
from bard.system.processes import has_ended

# -P: a folder named `bard` in the working directory must not be imported.
BARD = (sys.executable, "-P", "-m", "bard")
_STOP_TIMEOUT_S = 20.0
_STATUS_TIMEOUT_S = 3.0


def wait_until(condition: Callable[[], bool], timeout_s: float) -> bool:
    """Poll until `condition` holds. Returns False if the time runs out first."""
    started = time.monotonic()
    while not condition():
        if (waited_s := time.monotonic() - started) > timeout_s:
            return False
        time.sleep(min(0.5, 0.03 + waited_s / 10))
    return True


class NodeProcess:
    """Starts, queries and stops the node of one home, whoever started it."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.name = home.path.name
        self.fault: str | None = None  # for its next start
        self._child: subprocess.Popen[bytes] | None = None

    def is_running(self) -> bool:
        return self._pid() is not None

    def keep_running(self) -> None:
        """Start the node unless it runs. Raises if one that was started here has given up."""
        if self.is_running():
            return
        if self._child is not None:
            self._child = None
            lines = self.home.log_file.read_text(errors="replace").splitlines() or [""]
            raise BardError(f"{self.name} did not start. {self.home.log_file} ends:\n{lines[-1]}")
        self.home.read_identity()  # a broken home is best explained before there is a process
        read_settings(self.home.settings_file)
        options = [] if self.fault is None else [f"--fault={self.fault}"]
        with self.home.log_file.open("ab") as log:
            self._child = subprocess.Popen(
                [*BARD, "--home", str(self.home.path), "node", "run", *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )

    def status(self) -> dict[str, Any] | None:
        """Ask the node for its status. None while it does not answer."""
        if self.home.running_pid() is None:
            return None
        address = read_settings(self.home.settings_file).api
        with closing(NodeClient(address, self.home.read_identity().signer())) as client:
            try:
                return client.status(_STATUS_TIMEOUT_S)
            except NodeDown:
                return None

    def kill(self) -> None:
        """Kill the node as a crash would, with no warning, and wait until it has gone."""
        self._signal(signal.SIGKILL)
        if not wait_until(lambda: not self.is_running(), _STOP_TIMEOUT_S):
            raise BardError(f"{self.name} (process {self._pid()}) will not stop. Check its disk.")
        self._child = None

    def _pid(self) -> int | None:
        if self._child is not None and self._child.poll() is None:
            return self._child.pid
        return self.home.running_pid()

    def _signal(self, number: signal.Signals) -> None:
        if (pid := self._pid()) is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    @staticmethod
    def stop_all(nodes: Sequence["NodeProcess"]) -> None:
        """Ask all these nodes to stop, and kill those that have not done so in time."""
        pids = [pid for node in nodes if (pid := node._pid()) is not None]
        for node in nodes:
            node._signal(signal.SIGTERM)
            node._signal(signal.SIGCONT)  # a suspended process would never see it
        wait_until(lambda: not any(node.is_running() for node in nodes), _STOP_TIMEOUT_S)
        for node in nodes:
            node.kill()
        # A node lets go of its home a moment before its process ends.
        wait_until(lambda: all(map(has_ended, pids)), 2.0)
