"""Running `bard mount` and `bard browse`, which stay until they are stopped."""

import os
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from bard.lab.processes import BARD, wait_until
from bard.system.mount_table import mounts
from tests import needs
from tests.e2e.conftest import PATIENCE_S, plain_environment


def require_fuse():
    needs.require("fusermount3")
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip(needs.unable("a mount takes /dev/fuse"))


def is_mounted(folder):
    """Asks the kernel's table, since a dead mount would not answer."""
    return os.fsencode(folder) in [mount.path for mount in mounts()]


@contextmanager
def _running(arguments, **environment):
    """Yield the process, with `said()` for its standard error. It must end well at Ctrl-C."""
    with (
        tempfile.NamedTemporaryFile() as errors,
        subprocess.Popen(
            [*BARD, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            env=plain_environment() | environment,
        ) as process,
    ):
        process.said = Path(errors.name).read_text
        try:
            yield process
            if process.poll() is None:
                process.send_signal(signal.SIGINT)
                assert process.wait(PATIENCE_S) == 0, process.said()
            assert "Traceback" not in process.said()
            assert "bug" not in process.said()
        finally:
            process.kill()


@contextmanager
def mounted(folder, *options, home, **environment):
    """Mount at `folder`, and leave nothing mounted whatever happens."""
    require_fuse()
    typed, folder = folder, Path(folder).absolute()
    try:
        with _running(["--home", home, "mount", typed, *options], **environment) as process:
            wait_until(lambda: "Ctrl-C" in process.said() or process.poll() is not None, PATIENCE_S)
            if "Operation not permitted" in process.said():
                pytest.skip(needs.unable("this user may not mount"))
            assert is_mounted(folder), process.said()
            yield process
        assert not is_mounted(folder)
    finally:
        if is_mounted(folder):
            subprocess.run(["fusermount3", "-u", "-z", folder], check=True)


@contextmanager
def browsing(*options, home):
    """Yield the page's URL."""
    with _running(["--home", home, "browse", *options]) as process:
        url = process.stdout.readline().strip()
        assert url.startswith("http://127.0.0.1:"), process.said()
        yield url
