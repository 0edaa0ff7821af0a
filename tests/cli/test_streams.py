"""Real processes, whose standard streams or log cannot take what is written to them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

BARD = """
from contextlib import nullcontext
from pathlib import Path
from bard.archive.stores.folder import FolderStore
from bard.cli import backup_context, main
from bard.client.repository import Repository

repository = Repository(FolderStore(Path("store")), bytes(32), Path("home/cache"), None)
backup_context.open_repository = lambda kit: nullcontext(repository)
main.main()
"""
LOGGER = """
import logging, pathlib
from bard.home.folder import Home
from bard.node.logging_setup import start_logging

start_logging(Home(pathlib.Path()), "text")
logging.getLogger("bard").info("still here")
"""


def shell(words, **environment):
    command = ["sh", "-c", f'exec "$0" -c "$1" {words}', sys.executable, BARD]
    return subprocess.run(command, capture_output=True, env=os.environ | environment)


def test_a_name_that_the_terminal_cannot_show_is_escaped(bard):
    Path("photos/2024/\u732b\xe9\U0001f408").touch()
    bard("backup", "photos")
    result = shell("ls latest", PYTHONIOENCODING="iso-8859-1")
    assert result.returncode == 0 and b"photos/2024/\\u732b\xe9\\U0001f408\n" in result.stdout


@pytest.mark.parametrize("redirection", ["2>/dev/full", ">/dev/full", "<&- >&- 2>&-"])
def test_no_trouble_with_output_costs_a_backup(bard, redirection):
    assert shell(f"backup photos --exclude /nothing {redirection}").returncode == 0
    assert bard("dump", "latest", "photos/notes.tmp").out == "notes"


def test_a_listing_that_cannot_be_written_fails_with_one_sentence(bard):
    bard("backup", "photos")
    result = shell("ls latest >/dev/full")
    assert result.returncode == 1 and result.stderr.count(b"\n") == 1


def test_a_log_that_cannot_be_opened_goes_to_standard_error(tmp_path):
    (tmp_path / "bard.log").mkdir()
    result = subprocess.run([sys.executable, "-c", LOGGER], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0
    assert b"Cannot write bard.log" in result.stderr and b"still here" in result.stderr
