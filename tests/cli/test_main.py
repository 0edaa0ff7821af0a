import subprocess
import sys

import click
import pytest

from bard.cli import main as frame
from bard.errors import BardError


def commands(group):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield command
        if isinstance(command, click.Group):
            yield from commands(command)


def test_every_command_has_an_example_in_its_help():
    assert [one.name for one in commands(frame.bard) if "Example" not in one.help] == []


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bard", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "click" in imported
    for module in ("aiohttp", "cryptography", "rich", "asyncio"):
        assert f" {module}\n" not in imported


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (BardError("No luck.\x1b[2J"), 1, "No luck.\\x1b[2J"),
        (ExceptionGroup("tasks", [BardError("No luck.")]), 1, "No luck."),
        (PermissionError(13, "Permission denied", "/a"), 1, "/a: Permission denied"),
        (KeyError("x"), 1, "BARD_DEBUG=1"),
        (click.UsageError("Wrong."), 2, "Wrong."),
        (click.exceptions.Exit(3), 3, ""),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_a_failure_is_a_sentence_and_an_exit_code(monkeypatch, capsys, error, code, words):
    def fail():
        raise error

    monkeypatch.delenv("BARD_DEBUG", raising=False)
    monkeypatch.setattr("bard.cli.status.open_node", fail)
    monkeypatch.setattr(sys, "argv", ["bard", "status"])
    with pytest.raises(SystemExit) as caught:
        frame.main()
    assert caught.value.code == code
    assert words in capsys.readouterr().err
