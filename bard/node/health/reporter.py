"""Puts the whole status report together: the node's own part, the verdict and the schedules."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from bard.home import schedule_status
from bard.home.folder import Home
from bard.home.settings import Settings, read_settings
from bard.home.status import LastBackup, Status
from bard.home.watched_file import WatchedFile
from bard.node.health import sources, verdict
from bard.node.health.kit_keeper import KitKeeper
from bard.node.health.scheduler import Scheduler
from bard.node.health.summaries import Summaries, Summary
from bard.node.node import Node
from bard.storage.host import wall_ms
from bard.units import format_time, plural

_PATIENCE_S = 1.0  # after that the report goes out, and says what it does not know yet


class Reporter:
    def __init__(
        self,
        node: Node,
        home: Home,
        settings: Settings,
        secret: bytes,
        plain_status: Callable[[], Status],
    ) -> None:
        """`plain_status` gives the report without a verdict."""
        self._node = node
        self._plain_status = plain_status
        self.settings = WatchedFile(home.settings_file, read_settings, settings)
        self.summaries = Summaries(node.owner, secret)
        self.scheduler = Scheduler(home)
        self.kit_keeper = KitKeeper(node.group, home)
        self.notice_trouble = ""

    async def report(self, max_age_ms: int | None = None) -> Status:
        await self.catch_up()
        return self.report_now(max_age_ms)

    async def catch_up(self) -> None:
        """Wait briefly for what is being found out."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                await self._node.owner.surveyed()
        await self.summaries.refresh(_PATIENCE_S)

    def report_now(self, max_age_ms: int | None = None) -> Status:
        status, settings, now_ms = self._plain_status(), self.settings.get(), wall_ms()
        current, schedules = self.summaries.current(), self.scheduler.report()
        snapshots = [one for one in current.values() if one]
        in_restic = list(sources.restic_snapshots(self._node.owner.catalogue))
        max_age_ms = max_age_ms or settings.max_backup_age_ms
        limits = sources.Limits(
            max_age_ms, self.scheduler.schedules.get(), settings.finished_sources
        )
        judged = sources.judge_sources([*snapshots, *in_restic], limits, now_ms)
        risks = [one.reason for one in judged if one.reason]
        failures = schedule_status.failures(schedules)
        if unread := len(current) - len(snapshots):
            cause = next(iter(self.summaries.failures.values()), "They are being fetched.")
            risks.append(f"{plural(unread, 'snapshot')} could not be read yet. {cause}")
        risks += filter(None, [failures.pop("check", "")])
        has_snapshots = bool(current or in_restic)
        found = verdict.judge(self._node, status.backups, has_snapshots, risks)
        more = [
            *failures.values(),
            self.settings.trouble,
            self.scheduler.trouble,
            self.notice_trouble,
            self.kit_keeper.trouble(),
        ]
        if max_age_ms and found.name == "empty":
            more.append("There is no complete backup yet. Run `bard backup PATH`.")
        backups = replace(
            status.backups,
            waiting_for=found.waiting_for,
            sources=tuple(one.status for one in judged),
            last_good=_last_good(snapshots, now_ms),
        )
        return replace(
            status,
            verdict=found.name,
            reasons=found.reasons,
            backups=backups,
            schedules=schedules,
            attention=[*found.reasons, *status.attention, *filter(None, more)],
        )


def _last_good(snapshots: list[Summary], now_ms: int) -> LastBackup | None:
    for one in reversed(snapshots):
        if sources.counts_as_complete(one, now_ms):
            return LastBackup(one.id, format_time(one.time_ms), max(0, now_ms - one.time_ms))
    return None
