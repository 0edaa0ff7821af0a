"""What the steps of a long run really met. A step on a kind that never travels tests nothing."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from bard.lab.adversary.kinds import KINDS


@dataclass
class Reach:
    actions: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # route, kind, action
    altered: Counter[str] = field(default_factory=Counter)  # by field
    fields: set[str] = field(default_factory=set)  # of the records that an edit met

    def add(self, other: "Reach") -> None:
        self.actions.update(other.actions)
        self.altered.update(other.altered)
        self.fields |= other.fields

    def report(self) -> dict[str, Any]:
        """By route and kind, how often each action was taken; by field, how often it changed."""
        kinds: dict[str, dict[str, dict[str, int]]] = {
            route: {kind.__name__: {} for kind in KINDS[route]} for route in KINDS
        }
        for (route, kind, action), count in sorted(self.actions.items()):
            if kind in kinds[route]:
                kinds[route][kind][action] = count
        labels = sorted({*self.fields, *self.altered})
        return {"kinds": kinds, "fields": {label: self.altered[label] for label in labels}}

    def summary(self) -> list[str]:
        report, lines = self.report(), []
        rows = [(f"Kinds on {route}", kinds) for route, kinds in report["kinds"].items()]
        for title, counts in [*rows, ("Fields of the records that edits met", report["fields"])]:
            missed = [name for name, count in counts.items() if not count]
            lines.append(f"{title}: {len(counts) - len(missed)} of {len(counts)} reached.")
            lines[-1] += f" Not {', '.join(missed)}." * bool(missed)
        return lines
