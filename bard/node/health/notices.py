"""Decides when to send word: once for each change that lasts, and a reminder now and then.

What was told is kept in the database, so a restart repeats nothing and forgets nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

from bard.home.status import VERDICTS
from bard.node.health.conditions import Condition
from bard.storage.host import Database

_VERDICT = "verdict"
_HEADLINES = {
    "safe": "backups are safe again",
    "empty": "there are no backups any more",
    "at-risk": "backups are at risk",
    "unavailable": "backups are unavailable",
    "lost": "some backups are lost",
}


class Notice(NamedTuple):
    title: str
    body: str
    kind: str  # success, warning or failure


class Timing(NamedTuple):
    settle_ms: int  # for how long a change must last
    at_risk_ms: int  # the same for `at-risk`, which lies on the way to and from worse
    reminder_ms: int


class Notices:
    """Compares what holds with what was last told."""

    def __init__(self, database: Database) -> None:
        self._db = database
        database.execute(
            "CREATE TABLE IF NOT EXISTS told (key TEXT PRIMARY KEY, state TEXT, wall_ms INTEGER)"
        )
        rows = database.execute("SELECT * FROM told")
        # A verdict's state is its name, and a condition's is what to say when it is over.
        self._told: dict[str, tuple[str, int]] = {key: (state, ms) for key, state, ms in rows}
        self._changing: dict[str, tuple[object, int]] = {}  # to what, and since when

    def _has_lasted(self, key: str, state: object, now_ms: int, least_ms: int) -> bool:
        if key not in self._changing or self._changing[key][0] != state:
            self._changing[key] = state, now_ms
        return now_ms - self._changing[key][1] >= least_ms

    def _note(self, key: str, state: str | None, wall_ms: int) -> None:
        self._changing.pop(key, None)
        if state is None:
            del self._told[key]
            self._db.execute("DELETE FROM told WHERE key = ?", (key,))
        else:
            self._told[key] = state, wall_ms
            self._db.execute("REPLACE INTO told VALUES (?, ?, ?)", (key, state, wall_ms))

    def step(
        self,
        verdict: tuple[str, str],
        conditions: Mapping[str, Condition],
        timing: Timing,
        now_ms: int,
        wall_ms: int,
    ) -> Notice | None:
        """Take in the verdict with its reasons, and what else is wrong. Returns what to send.

        `now_ms` is a clock that stands still while the machine sleeps.
        """
        notices = list(filter(None, [self._verdict(*verdict, timing, now_ms, wall_ms)]))
        for key in sorted({*conditions, *self._told, *self._changing} - {_VERDICT}):
            condition = conditions.get(key)
            if (condition is not None) == (key in self._told):
                self._changing.pop(key, None)
            elif self._has_lasted(key, bool(condition), now_ms, timing.settle_ms):
                if condition:
                    notices.append(
                        Notice("something needs your attention", condition.text, "warning")
                    )
                elif when_over := self._told[key][0]:
                    notices.append(Notice("something is in order again", when_over, "success"))
                self._note(key, condition.when_over if condition else None, wall_ms)
        if not notices:
            return self._reminder(verdict, conditions, timing, wall_ms)
        return notices[0]._replace(body="\n".join(one.body for one in notices))

    def _verdict(
        self, name: str, reasons: str, timing: Timing, now_ms: int, wall_ms: int
    ) -> Notice | None:
        told = self._told.get(_VERDICT, ("empty", 0))[0]
        if name == told:
            self._changing.pop(_VERDICT, None)
            return None
        is_worse = VERDICTS.index(name) > VERDICTS.index(told)
        if (name, told) == ("safe", "empty"):  # a first backup is no news
            self._note(_VERDICT, name, wall_ms)
            return None
        least_ms = timing.at_risk_ms if name == "at-risk" else timing.settle_ms
        if not self._has_lasted(_VERDICT, name, now_ms, least_ms):
            return None
        self._note(_VERDICT, name, wall_ms)
        if not (is_worse or name in ("safe", "empty")):
            return None
        kind = {"safe": "success", "empty": "warning", "at-risk": "warning"}.get(name, "failure")
        return Notice(_HEADLINES[name], f"Verdict: {name}. {reasons}".strip(), kind)

    def _reminder(
        self,
        verdict: tuple[str, str],
        conditions: Mapping[str, Condition],
        timing: Timing,
        wall_ms: int,
    ) -> Notice | None:
        """Repeat all that is still wrong, once the oldest of it has gone unmentioned for long."""
        texts = {key: one.text for key, one in conditions.items() if one.when_over}
        name, reasons = verdict
        if name not in ("safe", "empty") and self._told.get(_VERDICT, ("",))[0] == name:
            texts = {_VERDICT: f"Verdict: {name}. {reasons}"} | texts
        texts = {key: text for key, text in texts.items() if key in self._told}
        if all(abs(wall_ms - self._told[key][1]) < timing.reminder_ms for key in texts):
            return None
        for key in texts:
            self._note(key, self._told[key][0], wall_ms)
        return Notice("reminder, something is still wrong", "\n".join(texts.values()), "warning")
