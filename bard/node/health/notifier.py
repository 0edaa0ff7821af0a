"""Watches the report, and sends its notices to each URL until that takes them.

Each is sent by a process of its own, so a service that hangs or fails delays nothing else.
"""

import asyncio
import json
import logging

from bard.home import notify
from bard.node.health.children import run_child
from bard.node.health.conditions import conditions
from bard.node.health.notices import Notice, Notices, Timing
from bard.node.health.reporter import Reporter
from bard.node.node import Node
from bard.storage.host import wall_ms
from bard.storage.waiting import monotonic_ms

_MOST_WAITING = 20  # for one URL; older ones are dropped
_LEAST_SETTLE_MS, _LEAST_AT_RISK_MS = 5_000, 20_000
_FIRST_RETRY_S, _LAST_RETRY_S = 10, 3600

log = logging.getLogger(__name__)


class Notifier:
    def __init__(self, node: Node, reporter: Reporter) -> None:
        self._node = node
        self._reporter = reporter
        self._db = node.host.database
        self._notices = Notices(self._db)
        self._senders: dict[str, asyncio.Task[None]] = {}
        self._troubles: dict[str, str] = {}
        self._db.execute(
            "CREATE TABLE IF NOT EXISTS unsent (number INTEGER PRIMARY KEY AUTOINCREMENT, "
            "url TEXT, notice TEXT)"
        )

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep(min(self._node.group.rules.turn_timeout_ms / 1000, 10))
                if urls := self._reporter.settings.get().notify:
                    await self._look(urls)
                for url in set(self._senders).difference(urls):
                    self._senders.pop(url).cancel()
                    self._db.execute("DELETE FROM unsent WHERE url = ?", (url,))
                    self._note_trouble(url, "")
                for url in urls:
                    if url not in self._senders or self._senders[url].done():
                        self._senders[url] = tasks.create_task(self._send_all(url))

    async def _look(self, urls: tuple[str, ...]) -> None:
        reporter, timeout_ms = self._reporter, self._node.group.rules.turn_timeout_ms
        status, settings = await reporter.report(), reporter.settings.get()
        timing = Timing(
            max(_LEAST_SETTLE_MS, 2 * timeout_ms),
            max(_LEAST_AT_RISK_MS, 12 * timeout_ms),
            settings.notify_reminder_ms,
        )
        wrong = conditions(self._node, status, settings, reporter.scheduler.trouble)
        verdict = (str(status.verdict), "\n".join(status.reasons))
        if notice := self._notices.step(verdict, wrong, timing, monotonic_ms(), wall_ms()):
            log.info("Notice: %s", notice.body)
            self._queue(urls, notice._replace(title=f"bard, {status.member}: {notice.title}"))

    def _queue(self, urls: tuple[str, ...], notice: Notice) -> None:
        newest = "SELECT number FROM unsent WHERE url = ?1 ORDER BY number DESC LIMIT ?2"
        for url in urls:
            self._db.execute("INSERT INTO unsent VALUES (NULL, ?, ?)", (url, json.dumps(notice)))
            query = f"DELETE FROM unsent WHERE url = ?1 AND number NOT IN ({newest})"
            self._db.execute(query, (url, _MOST_WAITING))
        self._db.commit()

    async def _send_all(self, url: str) -> None:
        query, pause_s = (
            "SELECT number, notice FROM unsent WHERE url = ? ORDER BY number",
            _FIRST_RETRY_S,
        )
        while rows := self._db.execute(query, (url,)).fetchall():
            number, notice = rows[0]
            self._note_trouble(url, failure := await _send(url, json.loads(notice)))
            if failure:
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, _LAST_RETRY_S)
            else:
                self._db.execute("DELETE FROM unsent WHERE number = ?", (number,))
                self._db.commit()

    def _note_trouble(self, url: str, failure: str) -> None:
        text = failure and f"A notice to {notify.describe_url(url)} is not sent yet. {failure}"
        if text and text != self._troubles.get(url):
            log.warning("%s", text)
        self._troubles[url] = text
        self._reporter.notice_trouble = " ".join(filter(None, self._troubles.values()))


async def _send(url: str, notice: list[str]) -> str:
    """Send one notice, and return why that failed, or nothing."""
    try:
        async with asyncio.timeout(notify.TIMEOUT_S):
            feed = json.dumps([url, *notice]).encode()
            code, messages = await run_child(notify.__name__, feed=feed)
    except TimeoutError:
        return "The service does not answer."
    except OSError as error:
        return f"{error.strerror}."
    return (messages or "The sender stopped.") if code else ""
