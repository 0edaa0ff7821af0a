"""The API on a thread of its own, with a dictionary in place of the group."""

import asyncio
import json
import threading
import time
from contextlib import AsyncExitStack, closing, contextmanager
from http.client import HTTPConnection

from bard.errors import ObjectMissing
from bard.lab.ports import reserve_ports
from bard.node.http.api import Api
from bard.wire.keys import Key
from bard.wire.signed import Signer

SIGNER = Signer(b"g" * 32, "node1", 0, Key(b"k" * 32))


def now_ms():
    return time.time_ns() // 1_000_000


class Objects:
    def __init__(self):
        self.held = {}
        self.slow = set()  # Work on a name with one of these endings waits until it is removed.
        self.waiting = []

    async def _delay(self, name):
        self.waiting.append(name)
        try:
            while name.endswith(tuple(self.slow)):
                await asyncio.sleep(0.01)
        finally:
            self.waiting.remove(name)

    async def put(self, name, data, headroom=False):
        await self._delay(name)
        self.held[name] = data

    async def get(self, name):
        await self._delay(name)
        found = self.held.get(name, ObjectMissing("No such object."))
        if isinstance(found, Exception):
            raise found
        return found

    async def get_unchecked(self, name):
        data = await self.get(name)
        return [data[:5], memoryview(data)[5:]]

    async def get_range(self, name, start, stop):
        return start, (await self.get(name))[start:stop]

    async def list(self, prefix, after="", limit=None):
        names = sorted(name for name in self.held if name.startswith(prefix) and name > after)
        return [(name, len(self.held[name])) for name in names[:limit]]

    async def delete(self, name):
        await self._delay(name)
        self.held.pop(name, None)


async def survey(query, body):
    return {"unanswered": [len(body)]}


class Server:
    def __init__(self, address, loop):
        self.address, self.objects = address, Objects()
        self._loop, self._stack = loop, AsyncExitStack()

    def start(self):
        api = Api(
            SIGNER,
            self.objects,
            lambda max_age_ms: asyncio.sleep(0, {"height": 7}),
            lambda start: [{"height": start}],
            actions={("POST", "/v1/survey"): survey},
            pages={},
        )
        self._run(self._stack.enter_async_context(api.serving(self.address)))

    def stop(self):
        self._run(self._stack.aclose())

    def _run(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def send(self, method, target, body, headers):
        with closing(HTTPConnection(*self.address)) as connection:
            connection.request(method, target, body, headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "{}").get("message")


@contextmanager
def running_server():
    with reserve_ports(1) as [address], closing(asyncio.new_event_loop()) as loop:
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        server = Server(address, loop)
        server.start()
        try:
            yield server
        finally:
            server.stop()
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
