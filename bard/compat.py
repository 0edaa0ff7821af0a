"""Keeps the import paths working that the examples of the first release use.

`bard/__init__.py` installs the finder. It is asked only about modules that do not exist.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "bard.client.home": "bard.home.folder",
    "bard.node.settings": "bard.home.settings",
    "bard.witness.agent": "bard.witness.outbox",
}


def _agent_class() -> type:
    from bard.witness.outbox import WitnessOutbox
    from bard.witness.service import Witness

    class Agent(WitnessOutbox):
        """An outbox whose hooks are attributes, which do nothing until they are set."""

        def __init__(self, me: str, witness: Witness, linger_ms: int) -> None:
            hooks: Any = self
            hooks.duties = hooks.extras = tuple
            hooks.on_closed = hooks.on_vowed = lambda event: None
            hooks.has_hurry_to_spare = lambda name: True
            super().__init__(me, witness, linger_ms, hooks)

    return Agent


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to the import system."""

    def exec_module(self, module: ModuleType) -> None:
        moved = vars(import_module(_MOVED[module.__name__]))
        vars(module).update({name: one for name, one in moved.items() if name[0] != "_"})
        if module.__name__ == "bard.witness.agent":
            vars(module)["Agent"] = _agent_class()


def install() -> None:
    sys.meta_path.append(_Finder())
