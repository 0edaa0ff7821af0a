"""A node as a process: real sockets, disk and clock, a log file, and signals."""

import asyncio
import logging
import os
import resource
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from logging.handlers import RotatingFileHandler
from random import SystemRandom
from typing import Any, TypeVar

import uvloop

from bard.client.home import Home, Identity, read_charter
from bard.client.malloc import keep_large_buffers
from bard.errors import BardError
from bard.net.tls_network import TlsNetwork
from bard.node import report
from bard.node.api import Api
from bard.node.control import Control
from bard.node.disk import DiskFiles, SqliteDatabase
from bard.node.node import Node, Parts
from bard.node.settings import Settings, read_settings
from bard.storage.host import Host
from bard.wire.roster import Charter

T = TypeVar("T")

_THREADS = 4  # they mostly wait for fsync
_LOG_BYTES = 8 << 20
_DESCRIPTORS = 16_384
_HONEST = Parts()

log = logging.getLogger(__name__)


def run(home: Home, parts: Parts = _HONEST) -> None:
    """Run the home's node until SIGTERM or SIGINT."""
    identity = home.read_identity()
    settings = read_settings(home.settings_file)
    charter = read_charter(home.charter_file)
    if charter.group != identity.group:
        raise BardError(
            f"{home.charter_file} is another group's. Copy it again from a member of this one."
        )
    keep_large_buffers()
    _allow_many_connections()
    with home.occupy():
        _start_logging(home)
        try:
            with closing(SqliteDatabase(home.database_file)) as database:
                uvloop.run(_serve(home, identity, settings, charter, database, parts))
        except Exception as error:
            log.critical("Stopping: %s", error, exc_info=not isinstance(error, BardError))
            raise
        log.info("Stopped.")


def _allow_many_connections() -> None:
    """A relay in a large group needs more descriptors than the usual 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))


def _start_logging(home: Home) -> None:
    file = RotatingFileHandler(home.log_file, maxBytes=_LOG_BYTES, backupCount=1, encoding="utf-8")
    handlers: list[logging.Handler] = [file]
    if not os.path.samestat(os.fstat(sys.stderr.fileno()), home.log_file.stat()):
        handlers.append(logging.StreamHandler())
    logging.raiseExceptions = False  # a full disk loses log lines, and nothing else
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=handlers)
    logging.getLogger("bard").setLevel("DEBUG" if os.environ.get("BARD_DEBUG") else "INFO")


async def _offload(work: Callable[[], T], /) -> T:
    return await asyncio.get_running_loop().run_in_executor(None, work)


def _wall_ms() -> int:
    return time.time_ns() // 1_000_000


async def _serve(
    home: Home,
    identity: Identity,
    settings: Settings,
    charter: Charter,
    database: SqliteDatabase,
    parts: Parts,
) -> None:
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS, "offload"))
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    signer = identity.signer()
    network = TlsNetwork(signer, charter.open(), settings.upload_limit, settings.download_limit)
    host = Host(network, database, DiskFiles(home.path), _offload, _wall_ms, SystemRandom())
    node = Node(
        host,
        signer,
        charter,
        identity.data_secret,
        settings.parity,
        settings.repair_after_ms,
        parts,
    )
    listen = str(settings.listen or "")
    addresses = {"peer_address": listen, "api_url": f"http://{settings.api}"}

    def status() -> dict[str, Any]:
        links = {"routes": network.routes(), "traffic": network.traffic()}
        return report.status(node) | addresses | links

    api = Api(signer, node.owner, status, lambda height: report.log(node, height))
    api.actions = Control(node).routes()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(network.close)
        await network.start(node, listen)
        running = asyncio.create_task(node.run())
        running.add_done_callback(lambda _: stop.set())
        stack.push_async_callback(_finish, running)
        await stack.enter_async_context(api.serving(settings.api))
        log.info(
            "%s is up: peers on %s, API on %s.", signer.name, listen or "no port", settings.api
        )
        await stop.wait()


async def _finish(task: asyncio.Task[None]) -> None:
    """Cancel a task, or raise what ended it."""
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
