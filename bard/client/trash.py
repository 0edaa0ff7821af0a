"""Lists a member's trash, empties it, and undoes what was deleted. The last two take the kit."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from bard.archive.archive import open_archive
from bard.archive.commit import is_whole
from bard.archive.snapshots import PREFIX
from bard.client.kit.discovery import read_only_signer
from bard.client.kit.store import KitStore
from bard.client.repository import connect
from bard.errors import BardError
from bard.home.answers import TrashedObject
from bard.home.folder import Home
from bard.home.status import UndoStatus, undo_status
from bard.net.bootstrap import bootstrap_call
from bard.net.transport import Parcel
from bard.storage import records as s
from bard.storage.host import wall_ms
from bard.storage.owner import undo
from bard.storage.owner.history import Entry
from bard.storage.owner.inspection import AskSurvey
from bard.storage.owner.past_reader import PastReader
from bard.text import join_names
from bard.wire.codec import encode
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit

_SURVEY_S = 60.0


def snapshot_ids(names: Iterable[str]) -> list[str]:
    """The ids of the snapshots among these objects, oldest first."""
    return [name.rpartition("-")[2] for name in sorted({*names}) if name.startswith(PREFIX)]


class Contents(NamedTuple):
    window: UndoStatus
    objects: list[TrashedObject]

    @property
    def size(self) -> int:
        return sum(one.size for one in self.objects)

    def snapshots(self) -> dict[str, TrashedObject]:
        """The snapshots that are only in the trash, by id."""
        deleted = sorted(
            (one for one in self.objects if not one.is_stored),
            key=lambda one: (one.name, one.deleted_ms),
        )
        return {found: one for one in deleted for found in snapshot_ids([one.name])}


class Outcome(NamedTuple):
    """Who has learnt of a change."""

    unreached: list[str]  # storers
    is_node_told: bool


def read_from_node(home: Home) -> Contents:
    with closing(connect(home)) as node:
        return Contents(node.read_status().undo, node.trash())


class KitTrash:
    """A member's trash as its storers show it. Close it after use."""

    def __init__(self, kit: Kit, peers: Sequence[str], as_of_ms: int | None = None) -> None:
        self._kit = kit
        # Without a time, a day ahead: then no storer's clock makes an object look newer.
        self.store = KitStore(kit, peers, wall_ms() + 86_400_000 if as_of_ms is None else as_of_ms)
        assert isinstance(self.store.reader, PastReader)
        self._reader = self.store.reader

    def close(self) -> None:
        self.store.close()

    def _describe(self, codings: Sequence[Sequence[Entry]]) -> Contents:
        reader, objects = self._reader, []
        stored, now_ms = dict(self.store.list("")), reader.service_ms
        for name, size, deleted_ms, until_ms in sorted(
            undo.describe(one, reader.f) for one in codings
        ):
            left_ms = max(0, until_ms - now_ms)
            objects.append(TrashedObject(name, size, deleted_ms, left_ms, name in stored))
        return Contents(undo_status(reader.window, now_ms), objects)

    def read(self) -> Contents:
        return self._describe(self.store.run(undo.in_trash(self._reader)))

    def empty(self, home: Home, confirm: Callable[[Contents], None]) -> tuple[Contents, Outcome]:
        """Delete all that is in the trash for good, unless `confirm` raises."""
        codings = self.store.run(undo.in_trash(self._reader))
        if (contents := self._describe(codings)).objects:
            confirm(contents)
        plan = undo.Plan(purge=[entry for entries in codings for entry in entries])
        return contents, self.carry_out(plan, home)

    def plan_undo(self, discards_newer: bool) -> undo.Plan:
        plan = self.store.run(undo.plan_undo(self._reader, discards_newer))
        if plan.discarded and (reason := self._reason_to_keep_newer()):
            raise BardError(
                f"Nothing was changed: {reason}, and what is newer may be all that is left of it. "
                "Leave out --discard-newer."
            )
        return plan

    def _reason_to_keep_newer(self) -> str:
        """Why the state of that time might not be whole by itself, if there is a reason."""
        if doubt := self.store.doubt(""):
            return f"part of that state may be on {join_names(doubt.unheard)}"
        if not self._reader.is_covered():
            return "the undo window does not reach back to that state"
        if not self.store.list(""):
            return "nothing was stored at that time"
        with open_archive(self.store, MasterSeed(self._kit.seed).data_secret(), None) as archive:
            for snapshot_id, snapshot in archive.snapshots.each():
                if isinstance(snapshot, BardError) or not is_whole(archive, snapshot):
                    return f"snapshot {snapshot_id[:8]} is no longer whole as it was then"
        return ""

    def carry_out(self, plan: undo.Plan, home: Home) -> Outcome:
        """Change the storers' marks, and have the member's node look at them."""
        unreached = self.store.run(undo.carry_out(self._reader, plan))
        roster = self._reader.storer_client.view.roster
        return Outcome(list(filter(roster.is_seated, unreached)), self._tell_node(home))

    def _tell_node(self, home: Home) -> bool:
        """Try the node of this home, and then the one at the member's address."""
        kit = self._kit
        member = self._reader.storer_client.view.roster[kit.name]
        with suppress(BardError, OSError):
            identity = home.read_identity()
            is_ours = (identity.group, identity.name) == (kit.group, kit.name)
            if is_ours and identity.number >= member.identity:
                with closing(connect(home)) as node:
                    node.survey()
                    return True
        with suppress(BardError):
            if member.address:
                call = Parcel(encode(AskSurvey()))
                signer = read_only_signer(kit)
                answer = self.store.run(bootstrap_call(signer, member.address, call, _SURVEY_S))
                return answer.head == encode(s.Done())
        return False
