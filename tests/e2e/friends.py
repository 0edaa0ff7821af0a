"""People who each run `bard` in a home of their own, on loopback or on an `Internet`."""

import json
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bard.lab.compare import differences
from bard.lab.ports import reserve_ports
from bard.lab.processes import BARD, wait_until
from tests.e2e.conftest import plain_environment

PATIENCE_S = 120


class Friends(ExitStack):
    """Leaving the context stops the nodes."""

    def __init__(self, path, internet=None):
        super().__init__()
        self.path, self._internet, self._nodes = path, internet, {}
        self.callback(lambda: self.stop(*self._nodes))

    def _command(self, name, arguments):
        inside = self._internet.inside(name) if self._internet else ()
        return [*inside, *BARD, "--home", self.path / name, *map(str, arguments)]

    def free_address(self):
        return str(self.enter_context(reserve_ports(1))[0])

    def found(self, name, *options):
        arguments = ("group", "start", name, "--kit", self.kit(name), "--api", self.free_address())
        return self.bard(name, *arguments, *options)

    def kit(self, name):
        return self.path / f"{name}.kit"

    def bard(self, name, *arguments, codes=(0,)):
        result = subprocess.run(
            self._command(name, arguments),
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE_S,
            env=plain_environment(),
        )
        assert result.returncode in codes, f"{arguments}: {result.returncode}\n{result.stderr}"
        return result

    def join(self, name, code, *options, codes=(0,)):
        arguments = ("join", code, "--name", name, "--kit", self.kit(name), *options)
        return self.bard(name, *arguments, "--api", self.free_address(), codes=codes)

    def start(self, name):
        with (self.path / f"{name}.log").open("ab") as log:
            self._nodes[name] = subprocess.Popen(
                self._command(name, ("node", "run")),
                stdout=log,
                stderr=log,
                env=plain_environment(),
            )
        return self.wait_for(name, lambda report: True)

    def stop(self, *names):
        for name in names:
            process = self._nodes.pop(name)
            process.kill()
            process.wait()

    def wait_for(self, name, condition):
        """Returns the node's first status report that meets `condition`."""
        reports = []

        def is_met():
            assert self._nodes[name].poll() is None, (self.path / f"{name}.log").read_text()
            result = self.bard(name, "status", "--json", codes=(0, 1, 3))
            reports.append(json.loads(result.stdout) if result.returncode != 1 else None)
            return reports[-1] is not None and condition(reports[-1])

        assert wait_until(is_met, PATIENCE_S), reports[-1]
        return reports[-1]

    def assert_restores(self, name, source, *options):
        with tempfile.TemporaryDirectory(dir=self.path) as target:
            self.bard(name, "restore", "latest", "--target", target, *options)
            assert list(differences(source, Path(target, source.relative_to("/")))) == []
