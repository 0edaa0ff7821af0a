import base64
import os
import signal
import subprocess
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from bard.lab.compare import differences
from bard.lab.processes import BARD
from tests import needs
from tests.e2e.conftest import BRISK, moment


@contextmanager
def gateway(*arguments, stop=signal.SIGTERM):
    """Give the URL of a gateway, which must stop at once and quietly on the signal `stop`."""
    with subprocess.Popen(
        [*BARD, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process.stdout.readline().strip()
            process.send_signal(stop)
            _, errors = process.communicate(timeout=20)
        finally:
            process.kill()
    assert process.returncode == 0 and "Traceback" not in errors, errors


def restic(url, *arguments):
    command = ["restic", "--no-cache", "-r", url, *map(str, arguments)]
    environment = os.environ | {"RESTIC_PASSWORD": "test", "NO_PROXY": "127.0.0.1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr
    return result.stdout


@needs.tools("restic")
def test_stock_restic_keeps_its_repository_in_the_group_with_a_storer_dead(group, tree, tmp_path):
    with gateway("--home", group.path / "node1", "serve", "restic") as url:
        restic(url, "init")
        restic(url, "backup", tree)
        group.kill("node3")
        os.truncate(tree / "noise", 2 << 20)
        restic(url, "backup", tree)
        used = group.json("status")["quota"]["used"]
        restic(url, "forget", "--keep-last", 1, "--prune", "--max-unused", 0)
        assert group.json("status")["quota"]["used"] < used / 2
        assert "no errors were found" in restic(url, "check", "--read-data")
        restic(url, "restore", "latest", "--target", tmp_path / "out")
    assert list(differences(tree, tmp_path / "out" / tree.relative_to("/"))) == []
    with gateway("serve", "restic", "--kit", group.path / "kits/node1.kit") as url:
        restic(url, "restore", "latest", "--target", tmp_path / "from-kit")
    assert list(differences(tree, tmp_path / "from-kit" / tree.relative_to("/"))) == []


@needs.tools("restic")
def test_the_undo_window_covers_a_restic_repository(make_group, tree, tmp_path):
    group = make_group(5, (*BRISK, "undo_window=1h"))
    kit = group.path / "kits/node1.kit"
    with gateway("--home", group.path / "node1", "serve", "restic") as url:
        restic(url, "init")
        restic(url, "backup", tree)
        before = moment()
        (snapshot,) = restic(url, "list", "snapshots", "--quiet").split()
        restic(url, "forget", snapshot, "--prune")
        assert restic(url, "list", "snapshots", "--quiet") == ""
        with gateway("serve", "restic", "--kit", kit, "--as-of", before) as past:
            restic(past, "restore", "latest", "--target", tmp_path / "past")
        group.bard("undo", "--kit", kit, "--as-of", before)
        assert "no errors were found" in restic(url, "check", "--read-data")
        assert restic(url, "list", "snapshots", "--quiet").split() == [snapshot]
    assert list(differences(tree, tmp_path / "past" / tree.relative_to("/"))) == []


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_stops_the_gateway_while_its_node_hangs(group, stop):
    node = group.home("node1").running_pid()
    try:
        with gateway("--home", group.path / "node1", "serve", "restic", stop=stop) as url:
            os.kill(node, signal.SIGSTOP)
            url = urlsplit(url.removeprefix("rest:"))
            login = base64.b64encode(f"{url.username}:{url.password}".encode()).decode()
            with closing(HTTPConnection(url.hostname, url.port, timeout=1)) as connection:
                connection.request("GET", "/keys/", headers={"Authorization": f"Basic {login}"})
                with pytest.raises(TimeoutError):
                    connection.getresponse()
    finally:
        os.kill(node, signal.SIGCONT)
