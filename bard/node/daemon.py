"""A node as a process: real sockets, disk and clock, a log file, and signals."""

import asyncio
import gc
import logging
import resource
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from random import SystemRandom
from typing import Any, TypeVar

import uvloop

from bard.client.home import Home, Identity, read_charter
from bard.client.malloc import keep_large_buffers
from bard.errors import BardError
from bard.net.tls_network import TlsNetwork
from bard.node import logs, report
from bard.node.api import Api
from bard.node.control import Control
from bard.node.disk import DiskFiles, SqliteDatabase
from bard.node.node import Node, Parts
from bard.node.overview import Overview
from bard.node.pages import TOKEN_FILE, Pages, Token
from bard.node.settings import Settings, read_settings
from bard.storage.host import Host
from bard.wire.roster import Charter

T = TypeVar("T")

_THREADS = 4  # they mostly wait for fsync
_DESCRIPTORS = 16_384
_HONEST = Parts()

log = logging.getLogger(__name__)


def run(home: Home, parts: Parts = _HONEST) -> None:
    """Run the home's node until SIGTERM or SIGINT."""
    identity = home.read_identity()
    settings = read_settings(home.settings_file)
    if settings.client_only:
        raise BardError(
            f"{home.path} only sends commands to the node of {identity.name} at {settings.api}, "
            "and a second node with its key would get it evicted. Start that one where it lives, "
            f"as with `docker compose up -d {identity.name}`."
        )
    charter = read_charter(home.charter_file)
    if charter.group != identity.group:
        raise BardError(
            f"{home.charter_file} is another group's. Copy it again from a member of this one."
        )
    keep_large_buffers()
    gc.freeze()  # the modules are never garbage
    gc.set_threshold(2000)
    _allow_many_connections()
    with home.occupy():
        logs.start(home, settings.log_format)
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
    node.checkup.can_dial = network.can_dial
    listen = str(settings.listen or "")
    addresses = {"peer_address": listen, "api_url": f"http://{settings.api}"}

    def status() -> dict[str, Any]:
        links = {"routes": network.routes(), "traffic": network.traffic()}
        return report.status(node) | addresses | links

    api = Api(signer, node.owner, status, lambda height: report.log(node, height))
    token = Token(home.path / TOKEN_FILE)
    overview = Overview(node, identity.data_secret, status, network.traffic)
    api.actions = Control(node, home.shards_dir).routes() | token.routes()
    api.pages = Pages(token, [settings.api.host, *settings.api_hosts], overview.look).routes()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(network.close)
        await network.start(node, listen)
        running = asyncio.create_task(node.run())
        running.add_done_callback(lambda _: stop.set())
        stack.push_async_callback(_finish, running)
        stack.push_async_callback(overview.close)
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
