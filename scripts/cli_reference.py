"""Renders the command reference, for `scripts/make-cli-reference`.

It reads the commands' declarations and not click's formatted help, which depends on the terminal's
width and on click's version.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from bard.cli.main import bard

PAGE = Path(__file__).parents[1] / "docs/reference/cli.md"

_WIDTH = 100
_OPENING = """\
# Commands

<!-- Written by scripts/make-cli-reference. Change the help texts in bard/cli, then run it. -->

This page is generated from the help that `bard COMMAND --help` prints. `python -m bard` is the same
as `bard`. Exit codes, environment variables and JSON keys are in [scripting.md](scripting.md)."""
_CODE = re.compile(r"(`[^`]*`|(?<![\w-])--[a-z][a-z-]*|\$[A-Z_]+)")


def render(root: click.Command = bard) -> str:
    """The whole page: a table of the top commands, then a section for each command."""
    commands = list(_walk(root, "bard"))
    rows = [
        (f"[`{path}`](#{path.replace(' ', '-')})", _summary(command))
        for path, command in commands
        if path.count(" ") == 1
    ]
    blocks = [_OPENING, _table(("Command", "Does"), rows)]
    for path, command in commands:
        blocks += _section(path, command)
    return "\n\n".join(blocks) + "\n"


def _walk(command: click.Command, path: str) -> Iterator[tuple[str, click.Command]]:
    """A command and every visible one below it, each with the words that invoke it."""
    yield path, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            below = command.get_command(context, name)
            if below is not None and not below.hidden:
                yield from _walk(below, f"{path} {name}")


def _section(path: str, command: click.Command) -> Iterator[str]:
    yield f"{'###' if path.count(' ') > 1 else '##'} {path}"
    yield f"`{' '.join([path, *_usage(command)])}`"
    for paragraph in _paragraphs(command):
        if paragraph.startswith("\b"):
            yield _verbatim(paragraph)
        else:
            yield textwrap.fill(
                _markdown(paragraph), _WIDTH, break_long_words=False, break_on_hyphens=False
            )
    if options := _options(command):
        yield _table(("Option", "Does"), [(_spelling(one), _meaning(one)) for one in options])


def _paragraphs(command: click.Command) -> list[str]:
    texts = (inspect.cleandoc(text) for text in (command.help, command.epilog) if text)
    return [paragraph for text in texts for paragraph in text.partition("\f")[0].split("\n\n")]


def _summary(command: click.Command) -> str:
    return _markdown(next(iter(_paragraphs(command)), ""))


def _verbatim(paragraph: str) -> str:
    """A code block for a paragraph that click does not rewrap. Examples lose their label."""
    lines = paragraph.splitlines()[1:]
    is_example = lines[0] in ("Example:", "Examples:")
    body = textwrap.dedent("\n".join(lines[1:] if is_example else lines))
    return f"```{'sh' if is_example else ''}\n{body}\n```"


def _options(command: click.Command) -> list[click.Option]:
    return [one for one in command.params if isinstance(one, click.Option) and not one.hidden]


def _usage(command: click.Command) -> Iterator[str]:
    options = _options(command)
    yield from (f"{one.opts[0]} {_placeholder(one)}" for one in options if one.required)
    if not all(one.required for one in options):
        yield "[OPTIONS]"
    for argument in (one for one in command.params if isinstance(one, click.Argument)):
        word = _placeholder(argument)
        if not argument.metavar:
            word = (word if argument.required else f"[{word}]") + "..." * (argument.nargs == -1)
        yield word
    if isinstance(command, click.Group):
        yield "[COMMAND]" if command.invoke_without_command else "COMMAND"


def _placeholder(parameter: click.Parameter) -> str:
    """What stands for a parameter's value, as in DIR or `bash|zsh`."""
    if parameter.metavar:
        return parameter.metavar
    if isinstance(parameter.type, click.Choice):
        return "|".join(map(str, parameter.type.choices))
    if isinstance(parameter, click.Argument):
        return str(parameter.name).upper()
    return parameter.type.name.split()[0].upper()


def _spelling(option: click.Option) -> str:
    value = "" if option.is_flag or option.count else f" {_placeholder(option)}"
    names = sorted([*option.opts, *option.secondary_opts], key=lambda name: name[:2] != "--")
    return ", ".join([f"`{names[0]}{value}`", *(f"`{name}`" for name in names[1:])])


def _meaning(option: click.Option) -> str:
    default = f" Default: {option.default}." if option.show_default else ""
    return _markdown((option.help or "") + default)


def _markdown(text: str) -> str:
    """Help text on one line, with options and variables as code and other markup escaped."""
    pieces = _CODE.split(" ".join(text.split()))
    pieces[::2] = [re.sub(r"([*<\\\[])", r"\\\1", piece) for piece in pieces[::2]]
    pieces[1::2] = [f"`{piece.strip('`')}`" for piece in pieces[1::2]]
    return "".join(pieces)


def _table(head: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (head, *rows)]
    return "\n".join([f"| {lines[0]} |", "|---|---|", *(f"| {line} |" for line in lines[1:])])


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
