"""What the HTTP servers that a command runs have in common."""

import asyncio
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from bard.archive.workers import Workers
from bard.errors import BardError
from bard.node.http.stalls import BAD_HTTP, ConnectionWatch

T = TypeVar("T")

HOST = "127.0.0.1"


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Whether to log this. aiohttp answers bad HTTP with a 400, which needs no traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], BAD_HTTP))


log = logging.getLogger(__name__)
log.addFilter(_is_our_fault)


def run_server(serving: AbstractAsyncContextManager[str], announce: Callable[[str], None]) -> None:
    """Serve until Ctrl-C or SIGTERM. `announce` is given the server's URL."""

    async def serve() -> None:
        stopped = asyncio.Event()
        for one in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(one, stopped.set)
        async with serving as url:
            announce(url)
            await stopped.wait()

    asyncio.run(serve())


@asynccontextmanager
async def listening(
    handle: Handler, port: int, idle_timeout_s: float, **options: Any
) -> AsyncIterator[int]:
    """Pass every request to `handle`, and yield the port. With 0 it takes any free one."""
    watch = ConnectionWatch(idle_timeout_s)
    app = web.Application(middlewares=[watch.middleware])
    app.router.add_route("*", r"/{path:[\s\S]*}", handle)
    runner = web.AppRunner(
        app,
        logger=log,
        access_log=None,
        shutdown_timeout=0.1,
        handler_cancellation=True,
        auto_decompress=False,
        **options,
    )
    async with AsyncExitStack() as stack:
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await stack.enter_async_context(watch.watching(runner))
        try:
            await web.TCPSite(runner, HOST, port).start()
        except OSError as error:
            reason = os.strerror(error.errno or 0)
            raise BardError(
                f"Cannot listen on {HOST}:{port}: {reason}. Choose another --port."
            ) from None
        yield runner.addresses[0][1]


async def in_thread(workers: Workers, function: Callable[[], T]) -> T:
    """Make a blocking call in a pool. If the server stops, nothing waits for its end."""
    loop, done = asyncio.get_running_loop(), asyncio.Event()

    def wake(_: object) -> None:
        with suppress(RuntimeError):  # The loop is closed.
            loop.call_soon_threadsafe(done.set)

    future = workers.submit(function)
    future.add_done_callback(wake)
    await done.wait()
    return future.result()
