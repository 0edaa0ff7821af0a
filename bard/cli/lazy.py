"""A group of commands that imports only the one that is asked for."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import click


class LazyGroup(click.Group):
    def __init__(self, modules: Mapping[str, str], **options: Any) -> None:
        """`modules` names each command's module, where it is the attribute of the same name."""
        super().__init__(**options)
        self._modules = modules

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._modules)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in self._modules:
            from difflib import get_close_matches

            close = get_close_matches(cmd_name, self._modules, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            ctx.fail(f"No such command {cmd_name!r}.{hint}")
        command: click.Command = getattr(import_module(self._modules[cmd_name]), cmd_name)
        return command
