"""Sources whose times cannot be believed, or whose files are leased."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.archive.rig import let_times_settle

LEASE_HOLDER = """
import fcntl, os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
fd = os.open("src/file", os.O_RDWR)
fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print(flush=True)
signal.sigwait([signal.SIGIO])
os.write(fd, b"written back")
"""


def test_a_change_is_saved_where_the_ctime_can_be_put_back(rig, exfat):
    for content in ("old", "new"):
        (exfat / "file").write_text(content)
        os.utime(exfat / "file", (10**9, 10**9))
        rig.backup("fat")
    rig.restore()
    assert Path("out/fat/file").read_text() == "new"
    assert "read again" in rig.observer.notices[0]
    assert rig.backup("fat", reread="never").read_bytes == 0


@pytest.mark.parametrize("options", [{"force": True}, {"reread": "always"}])
def test_everything_is_read_again_on_request(rig, options):
    rig.write("file", b"12345")
    let_times_settle()
    rig.backup()
    assert (rig.backup().read_bytes, rig.backup(**options).read_bytes) == (0, 5)


def test_a_leased_file_is_waited_for_and_saved_as_its_holder_leaves_it(rig):
    rig.write("file", b"stale")
    with subprocess.Popen([sys.executable, "-c", LEASE_HOLDER], stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline()
            assert not rig.backup().gaps
        finally:
            holder.kill()
    rig.restore()
    assert Path("out/src/file").read_bytes() == b"written back"
