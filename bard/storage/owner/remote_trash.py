"""Tells storers what is in the trash, and learns from them what a kit has changed.

Each method that talks raises `Unanswered`.
"""

from collections.abc import Callable

from bard.storage import records as s
from bard.storage.host import Host
from bard.storage.owner.foreign_shards import CountForeign
from bard.storage.owner.remote_shards import RemoteShards
from bard.storage.owner.storer_client import StorerClient
from bard.storage.owner.trash import LAST_CODING, Trash
from bard.storage.views import GroupView
from bard.wire.roster import UndoWindow


class RemoteTrash:
    def __init__(
        self,
        host: Host,
        group: GroupView,
        storer_client: StorerClient,
        remote_shards: RemoteShards,
        trash: Trash,
    ) -> None:
        self._host = host
        self._group = group
        self._storer_client = storer_client
        self._remote_shards = remote_shards
        self._trash = trash

    @property
    def window(self) -> UndoWindow:
        member = self._group.roster.find(self._group.me)
        return member.undo_window if member else UndoWindow()

    def latest_end_ms(self) -> int:
        """The latest that an honest storer's window can end, for a mark that it has made by now."""
        group, window = self._group, self.window
        slack_ms = 3 * (group.rules.heartbeat_ms + group.rules.turn_timeout_ms)
        return group.now_ms + max(window.ms, window.former_ms) + slack_ms

    def _note_mark(self, storer: str, coding: bytes, wall_ms: int, until_ms: int) -> None:
        times_ms = (wall_ms, min(until_ms, self.latest_end_ms()), self._group.now_ms)
        self._trash.note_mark(storer, coding, times_ms, self._group.rules.f)

    async def deliver(self, storer: str, may_release: Callable[[], bool] = lambda: True) -> None:
        """Send the storer what it is yet to mark, unmark or release.

        A stray mark stays for an audit period, in which the other storers may show the same.
        """
        group, trash, ask = self._group, self._trash, self._storer_client.request_patiently
        while codings := trash.to_discard(storer):
            self._host.database.commit()
            kept = (await ask(storer, s.Discard(tuple(codings)))).body
            assert isinstance(kept, s.Kept)
            await trash.pause_for(len(codings))
            for coding in codings:
                self._note_mark(storer, coding, self._host.wall_ms(), kept.until_ms)
        while codings := trash.to_revive(storer, group.now_ms - group.rules.audit_period_ms):
            await ask(storer, s.Revive(tuple(codings)))
            await trash.pause_for(len(codings))
            trash.note_lifted(storer, codings, group.rules.f)
        await self._remote_shards.release(storer, self.latest_end_ms(), may_release)

    async def compare(self, storer: str) -> None:
        """Take in the storer's marks. A member that never had a window has none."""
        if self.window == UndoWindow():
            return
        expected, start = await self._trash.tally(storer), b""
        count_foreign = self._remote_shards.foreign.counter(storer)
        while start := await self._compare_page(storer, start, expected, count_foreign):
            continue
        await self._trash.note_holdings(storer, self._group.rules.f)

    async def _compare_page(
        self, storer: str, start: bytes, expected: s.Tally, count_foreign: CountForeign
    ) -> bytes:
        """Take in one page of marks. Returns where the next starts, or nothing after the last."""
        # Read first: a mark that is made meanwhile is rightly missing from the page.
        known, read_to = self._trash.marked_by(storer, start[:16], 2 * s.PAGE)
        history, page = await self._remote_shards.history_page(
            storer, start, only_trash=True, count_foreign=count_foreign
        )
        if not start and history.trash == expected:
            return b""
        await self._trash.pause_for(len(known) + len(page))
        last = min(read_to, page[-1][0].info.coding if len(page) == s.PAGE else LAST_CODING)
        shown = {dated.info.coding: dated for dated, _ in page if dated.info.coding <= last}
        for coding, dated in shown.items():
            if coding not in known:
                self._note_mark(storer, coding, dated.discarded_ms, dated.until_ms)
        lifted = [coding for coding in known if coding <= last and coding not in shown]
        self._trash.note_lifted(storer, lifted, self._group.rules.f)
        return s.key_after(last) if last < LAST_CODING else b""
