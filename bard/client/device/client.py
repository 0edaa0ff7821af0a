"""The client that commands get in a device's home."""

import asyncio
import builtins
import json
import os
import threading
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from msgspec import to_builtins

from bard.archive.store import Listed, check_object
from bard.client.device.link import NodeLink
from bard.client.node_client import Abandoned, NodeClient
from bard.doubt import Doubt
from bard.home import schedule_status, schedules
from bard.home.device import read_device
from bard.home.folder import Home, replace_private
from bard.home.settings import read_settings
from bard.node.devices import calls as c
from bard.storage.host import wall_ms
from bard.text import read_text
from bard.wire.codec import Buffer, decode

_OBJECT_PATIENCE_S = 600.0
_REPORT_PATIENCE_S = 30.0


class DeviceClient(NodeClient):
    """A `NodeClient` that goes to the node's peer port. What a device may not ask is refused."""

    def __init__(self, home: Home) -> None:
        own = read_device(home).credentials
        self._home = home
        self._listed = (
            read_text(home.addresses_file).split() if home.addresses_file.exists() else []
        )
        settings = read_settings(home.settings_file)
        self._link = NodeLink(own, self._listed or own.addresses, settings)
        self._session = os.urandom(32)
        self._lock = threading.Lock()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def put(self, name: str, data: Buffer, headroom: bool = False) -> None:
        """Add an object. The node decides which may pass the quota."""
        check_object(name, memoryview(data).nbytes)
        self._call(c.DevicePut(name, self._session), data)

    def get(self, name: str) -> bytes:
        check_object(name)
        return bytes(self._call(c.DeviceGet(name)))

    def get_unchecked(self, name: str) -> bytes:
        return self.get(name)  # Its node is another machine, so the line sets the pace.

    def _ask_for_range(self, name: str, start: int, stop: int) -> bytes:
        check_object(name)
        return bytes(self._call(c.DeviceGetRange(name, start, stop)))

    def list(self, prefix: str) -> builtins.list[Listed]:
        found: builtins.list[Listed] = []
        while True:
            page = decode(self._call(c.DeviceList(prefix, found[-1].name if found else "")), c.Page)
            found += map(Listed._make, page.objects)
            if page.is_last:
                return found

    def delete(self, name: str) -> None:
        check_object(name)
        self._call(c.DeviceWithdraw(name, self._session))

    def doubt(self, prefix: str) -> Doubt:
        return decode(self._call(c.DeviceDoubt(prefix)), Doubt)

    def status(
        self, timeout_s: float = _REPORT_PATIENCE_S, max_age_ms: int | None = None
    ) -> dict[str, Any]:
        """Fetch the node's report, and put this device's own schedules in it."""
        answer = self._call(c.DeviceReport(max_age_ms or 0), patience_s=timeout_s)
        document, home = dict(json.loads(bytes(answer))), self._home
        known = schedules.read_schedules(home.schedules_file)
        runs, is_running = schedules.read_runs(home.runs_file), schedules.is_running(home)
        own = [*schedule_status.report(known, runs, is_running, wall_ms())]
        document["attention"] += schedule_status.failures(own).values()
        return document | {"schedules": to_builtins(own)}

    def readers_version(self) -> int:
        return 1  # A device is not told the group's version.

    def close(self) -> None:
        """End the calls under way, and note the addresses that the node has told of."""
        with self._lock:
            if self._loop.is_closed():
                return
            asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
        if not set(told := self._link.told_addresses) <= set(self._listed):
            with suppress(OSError):
                write_addresses(self._home, [*told, *self._listed])

    async def _stop(self) -> None:
        while running := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in running:
                task.cancel()
            await asyncio.wait(running)
        self._link.close()
        await asyncio.sleep(0)  # the loop releases the sockets on its next turn

    def _call(
        self, call: c.DeviceCall, payload: Buffer = b"", patience_s: float = _OBJECT_PATIENCE_S
    ) -> Buffer:
        with self._lock:
            if self._loop.is_closed():
                raise Abandoned("The request was given up.")
            calling = self._link.call(call, payload, patience_s)
            future = asyncio.run_coroutine_threadsafe(calling, self._loop)
        try:
            return future.result()
        except CancelledError:
            raise Abandoned("The request was given up.") from None

    def _request(
        self,
        method: str,
        target: str,
        body: Buffer = b"",
        timeout_s: float = 0,
        is_once: bool = False,
    ) -> bytes:
        """Refuse every other request: those go to the API, which only the node's home may use."""
        raise self._home.device_refusal()


def write_addresses(home: Home, addresses: list[str]) -> None:
    """Save where to look for the node, the newest first. Older ones may still be the only way."""
    kept = [*dict.fromkeys(addresses)][:40]
    replace_private(home.addresses_file, "".join(f"{one}\n" for one in kept).encode())
