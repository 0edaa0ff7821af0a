"""A real group whose nodes each run on a host of their own, on an `Internet`."""

import json
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bard.home.folder import Home
from bard.home.settings import SettingChoices
from bard.lab.cluster import create_group
from bard.lab.compare import differences
from bard.lab.processes import BARD, wait_until
from bard.net.address import Address
from tests.e2e.conftest import plain_environment

PATIENCE_S = 180
PEER_PORT = 7401


class Homes(ExitStack):
    """The hosts must be named node1, node2 and so on. Leaving the context stops the nodes."""

    def __init__(self, internet, path, settings=()):
        super().__init__()
        self.internet, self.path = internet, path
        self.names = list(internet.addresses)
        self._processes = {}
        self._environment = plain_environment()
        api, choices = Address("127.0.0.1", 7501), SettingChoices(settings)
        places = [(Address(host, PEER_PORT), api) for host in internet.addresses.values()]
        create_group(path, choices.rules(len(places)), choices, places)
        self.callback(lambda: self.stop(*self._processes))

    def home(self, name):
        return Home(self.path / name)

    def configure(self, name, **settings):
        file = self.home(name).settings_file
        kept = [one for one in file.read_text().splitlines() if one.split(" ")[0] not in settings]
        file.write_text(
            "\n".join([*kept, *(f'{key} = "{text}"' for key, text in settings.items())])
        )

    def command(self, name, *arguments):
        return [
            *self.internet.inside(name),
            *BARD,
            "--home",
            self.path / name,
            *map(str, arguments),
        ]

    def start(self, *names):
        for name in names:
            with self.home(name).log_file.open("ab") as log:
                self._processes[name] = subprocess.Popen(
                    self.command(name, "node", "run"), stdout=log, stderr=log, env=self._environment
                )

    def stop(self, *names):
        """As a power cut would."""
        for name in names:
            process = self._processes.pop(name)
            process.kill()
            process.wait()

    def bard(self, *arguments, member="node1", codes=(0,), timeout_s=PATIENCE_S):
        result = subprocess.run(
            self.command(member, *arguments),
            capture_output=True,
            text=True,
            timeout=timeout_s,
            env=self._environment,
        )
        assert result.returncode in codes, f"{arguments}: {result.returncode}\n{result.stderr}"
        return result

    def json(self, *arguments, member="node1"):
        return json.loads(self.bard(*arguments, "--json", member=member, codes=(0, 3)).stdout)

    def wait_for_status(self, condition, *names):
        """Returns each node's first report that meets `condition`."""
        reports = {}

        def is_met(name):
            assert self._processes[name].poll() is None, self.home(name).log_file.read_text()
            result = self.bard("status", "--json", member=name, codes=(0, 1, 3))
            reports[name] = json.loads(result.stdout) if result.returncode != 1 else None
            return reports[name] is not None and condition(reports[name])

        for name in names or self.names:
            assert wait_until(lambda name=name: is_met(name), PATIENCE_S), reports[name]
        return reports

    def wait_until_whole(self):
        return self.wait_for_status(
            lambda report: all(one["state"] == "active" for one in report["members"])
        )

    def shard_bytes(self, name):
        paths = self.home(name).shards_dir.rglob("*")
        return sum(path.stat().st_size for path in paths if path.is_file())

    def assert_restores(self, source, *options, member="node1"):
        with tempfile.TemporaryDirectory(dir=self.path.parent) as target:
            self.bard("restore", "latest", "--target", target, *options, member=member)
            assert list(differences(source, Path(target, source.relative_to("/")))) == []
