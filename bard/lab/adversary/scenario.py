"""One run as data: a group, its cheats, and the steps that they and bad luck take.

A scenario replays exactly, can be made smaller a step at a time, and is saved as JSON.
"""

from pathlib import Path
from typing import Annotated, Literal, get_args

import msgspec

from bard.errors import BardError
from bard.lab.adversary.kinds import KINDS, Route
from bard.rsm.records import Batch
from bard.storage.records import Question, Reason
from bard.text import join_names, read_text
from bard.wire.versions import NEWEST

ANY = "any"  # as a kind, or as the field of an edit
KITS = "kits"  # as a peer: every recovery kit

Action = Literal[
    "drop",  # on "answer", the call is left open
    "ignore once",  # go on only when asked again
    "delay",
    "refuse",  # without a signature
    "alter",
    "replay",  # the oldest record of this kind in its place; an answer is signed anew
    "repeat",
    "volunteer",  # unasked
    "escalate",  # a question, unasked and through the log
]
ACTIONS: dict[Route, tuple[Action, ...]] = {
    "send": ("drop", "delay", "alter", "replay", "repeat", "volunteer"),
    "receive": ("drop", "ignore once", "delay"),
    "propose": ("drop", "alter", "replay", "repeat", "volunteer"),
    "call": ("drop", "delay", "alter", "repeat", "volunteer", "escalate"),
    "answer": ("drop", "ignore once", "delay", "refuse", "alter", "replay"),
}
Source = Literal["latest", "oldest", "someone else's", "made-up"]
Deed = Literal["discard shards", "switch off", "change keys"]
Forking = Literal["serve another history"]  # the founder's deed, in a group that has grown
Intrusion = Literal[
    "delete everything",
    "release everything",
    "overwrite",
    "plant shards",
    "fill the quota",
    "lower the window",
    "stop lending",
    "leave",
]
Luck = Literal[
    "crash_some",
    "crash_at_writes",
    "crash_all",
    "split",
    "cut_one_way",
    "lose_packets",
    "lag",
    "fill_a_disk",
    "unmount_a_disk",
    "fail_reads",
    "fill_a_disk_for_long",
    "shrink_a_disk",
    "set_clocks_wrong",
    "admit",
    "replace_a_member",
    "lose_an_owner_and_a_holder",
    "join_by_code",
    "lose_a_device",
    "rescue",
    "replace_the_authority",
]
DEEDS: tuple[Deed, ...] = get_args(Deed)
INTRUSIONS: tuple[Intrusion, ...] = get_args(Intrusion)
LUCK: tuple[Luck, ...] = get_args(Luck)


def kinds_for(route: Route, action: Action) -> list[str]:
    """The names of the kinds that an action can do something with."""
    kinds = get_args(Question) if action == "escalate" else KINDS[route]
    return [
        one.__name__ for one in kinds if not (one is Batch and action in ("repeat", "volunteer"))
    ]


Positive = Annotated[int, msgspec.Meta(gt=0)]
Seconds = Annotated[float, msgspec.Meta(ge=0)]


class _Data(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Saved without its defaults, and read strictly."""


class Edit(_Data, frozen=True):
    """Pushes one field, such as `Vote.turn`, to a limit, such as "largest".

    A drawn edit has only a `lot`. That picks among the fields of the first record that it meets.
    An edit of the field `ANY` picks anew for each record.
    """

    field: str = ""
    limit: str = ""
    lot: int = 0

    def __str__(self) -> str:
        return (
            f"{self.field}: {self.limit}" if self.limit else f"{self.field or 'some'} field changed"
        )


class _Timed(_Data, frozen=True, kw_only=True, tag_field="step"):
    start_s: Seconds = 0
    end_s: Seconds | None = None  # None for as long as the attack lasts
    members: tuple[str, ...] = ()  # which of the cheats; none for all
    peers: tuple[str, ...] = ()  # towards whom; none for all
    every: Positive = 1  # it acts on one occasion in this many

    def scope(self) -> str:
        """Word the time and the peers."""
        words = [f"for {join_names(self.peers)}"] * bool(self.peers)
        words += [f"one time in {self.every}"] * (self.every > 1)
        words += [f"from {self.start_s:g} s"] * bool(self.start_s)
        words += [] if self.end_s is None else [f"until {self.end_s:g} s"]
        return "".join(f", {one}" for one in words)


class Tampering(_Timed, frozen=True, tag="tamper"):
    """What cheats do with one kind of record on one route."""

    route: Route
    action: Action
    kind: str = ANY
    edits: tuple[Edit, ...] = ()
    copies: Positive = 1
    seconds: Seconds = 0  # of a delay, or between volunteered records; 0 hurries the log for them
    reason: Reason | None = None  # of a refusal
    source: Source = "latest"  # of a volunteered record

    def __post_init__(self) -> None:
        if self.action not in ACTIONS[self.route]:
            raise ValueError(f"The route {self.route} has no action {self.action}")
        if self.kind not in (ANY, *kinds_for(self.route, self.action)):
            raise ValueError(f"The route {self.route} has no {self.kind} to {self.action}")
        if (self.action == "refuse") != bool(self.reason):
            raise ValueError("A refusal takes a reason, and nothing else does")
        if self.is_unasked and self.kind == ANY:
            raise ValueError(f"To {self.action} takes a kind")

    @property
    def is_unasked(self) -> bool:
        return self.action in ("volunteer", "escalate")

    def __str__(self) -> str:
        text = f"on {self.route}, {self.action} {self.kind}"
        if self.is_unasked:
            pace = f"every {self.seconds:g} s" if self.seconds else "as fast as it can"
            text += f" ({self.source}) {pace}"
        elif self.action == "delay":
            text += f" by {self.seconds:g} s"
        text += f' as "{self.reason}"' * bool(self.reason)
        text += f", {self.copies} copies" * (self.copies > 1)
        edits = " and ".join(map(str, self.edits))
        return text + f", with {edits}" * bool(edits) + self.scope()


class Misdeed(_Timed, frozen=True, tag="do"):
    """What cheats do on their own machines."""

    deed: Deed | Intrusion | Forking

    def __str__(self) -> str:
        return self.deed + self.scope()


class Mishap(_Data, frozen=True, tag_field="step", tag="luck"):
    """What befalls the group. Mishaps wait for each other."""

    luck: Luck
    start_s: Seconds = 0

    def __str__(self) -> str:
        return f"{self.luck.replace('_', ' ')}, from {self.start_s:g} s"


Move = Tampering | Misdeed
Step = Tampering | Misdeed | Mishap


class Setting(_Data, frozen=True):
    """The group and its work. Runs in one setting are compared with the same quiet run."""

    members: Annotated[int, msgspec.Meta(ge=5, le=30)] = 5
    attack_s: Positive = 15
    version: Annotated[int, msgspec.Meta(ge=1, le=NEWEST)] = NEWEST  # at the start
    checkpoint_interval: Positive = 32
    is_roomy: bool = False  # large disks, and one member with much on them
    undo_s: Annotated[int, msgspec.Meta(ge=0)] = 0  # every member's undo window
    is_grown: bool = False  # from the first cheat alone, who was thus a quorum once


class Scenario(_Data, frozen=True):
    seed: int
    setting: Setting
    cheats: tuple[str, ...]
    steps: tuple[Step, ...]
    victim: str = ""  # a cheat that is an intruder in that member's home

    def __post_init__(self) -> None:
        if self.victim not in ("", *self.cheats):
            raise ValueError(f"The victim is {self.victim}, but {self.victim} is no cheat")
        if self.setting.version == 1 and (self.victim or self.setting.undo_s):
            raise ValueError("A group that starts by version 1 has no undo windows")
        if self.setting.version == 1 and self.setting.is_grown:
            raise ValueError("A group that starts by version 1 cannot start with one member")
        names = {f"node{number + 1}" for number in range(self.setting.members)}
        if not set(self.cheats) <= names or len(names - set(self.cheats)) < 2:
            last = f"node{self.setting.members}"
            raise ValueError(f"The cheats must be among node1 to {last}, and leave two honest")
        for name in sorted({name for move in self.moves for name in move.members} - {*self.cheats}):
            raise ValueError(f"A step names {name}, but {name} is no cheat")
        for name in sorted({name for move in self.moves for name in move.peers} - {*names, KITS}):
            raise ValueError(f"A step names {name}, but {name} is no member")

    @property
    def founder(self) -> str:
        """The member that the group has grown from, if it has."""
        return (*self.cheats, "node1")[0] * self.setting.is_grown

    @property
    def moves(self) -> list[Move]:
        return [step for step in self.steps if not isinstance(step, Mishap)]

    @property
    def mishaps(self) -> list[Mishap]:
        mishaps = [step for step in self.steps if isinstance(step, Mishap)]
        return sorted(mishaps, key=lambda one: one.start_s)

    def describe(self) -> list[str]:
        """A line for the setting, and one for each step."""
        setting = self.setting
        disks = "large" if setting.is_roomy else "small"
        lines = [
            f"{setting.members} members with {disks} disks start by version {setting.version}, "
            f"and the attack lasts {setting.attack_s} s."
        ]
        lines += [f"{self.founder} has founded the group alone."] * setting.is_grown
        lines += [f"Undo windows last {setting.undo_s} s."] * bool(setting.undo_s)
        lines += [f"An intruder has the home of {self.victim}."] * bool(self.victim)
        for number, step in enumerate([*self.moves, *self.mishaps], start=1):
            who = (
                "bad luck" if isinstance(step, Mishap) else join_names(step.members or self.cheats)
            )
            lines.append(f"Step {number}, {who}: {step}")
        return lines


def save(scenario: Scenario, path: Path) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(scenario)) + b"\n")


def load(path: Path) -> Scenario:
    try:
        return msgspec.json.decode(read_text(path), type=Scenario)
    except msgspec.DecodeError as error:
        raise BardError(f"{path} is not a scenario: {error}. --save writes one.") from None
