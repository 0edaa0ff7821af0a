"""Where a kit's passphrase comes from: a file, the environment or a prompt, never an argument."""

import os
import sys
from pathlib import Path

import click

from bard.errors import BardError
from bard.text import read_text

FILE = click.Path(dir_okay=False, path_type=Path)


def _remember_file(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    context.meta["passphrase_file"] = path


passphrase_option = click.option(
    "--passphrase-file",
    envvar="BARD_PASSPHRASE_FILE",
    type=FILE,
    metavar="FILE",
    expose_value=False,
    callback=_remember_file,
    help="Its first line is the kit's passphrase. Default: $BARD_PASSPHRASE, else a prompt.",
)


def is_interactive() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def given_passphrase(path: Path | None, variable: str) -> str | None:
    """Return the first line of the file, or with no file the environment variable."""
    if path is None:
        return os.environ.get(variable) or None
    if line := read_text(path).partition("\n")[0]:
        return line
    raise BardError(f"The first line of {path} is empty. Write the passphrase there.")


def _given() -> str | None:
    path = click.get_current_context().meta.get("passphrase_file")
    return given_passphrase(path, "BARD_PASSPHRASE")


def ask_passphrase() -> str | None:
    """Get an existing kit's passphrase: the given one, or else from a prompt on a terminal."""
    if (given := _given()) or not is_interactive():
        return given
    remembered = click.get_current_context().meta  # `restore --wait` opens the kit many times
    if "passphrase" not in remembered:
        remembered["passphrase"] = click.prompt("The kit's passphrase", hide_input=True, err=True)
    return str(remembered["passphrase"])


def prompt_twice(text: str, default: str | None = None) -> str:
    answer = click.prompt(
        text, default, hide_input=True, confirmation_prompt=True, show_default=False, err=True
    )
    return str(answer)


def choose_passphrase() -> str | None:
    """Get a new kit's passphrase, which may be none. A prompt asks for it twice."""
    if (given := _given()) or not is_interactive():
        return given
    return prompt_twice("A passphrase for the kit, or Enter for none", default="") or None
