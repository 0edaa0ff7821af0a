"""A node as a process: real sockets, disk and clock, a log file, and signals."""

import asyncio
import gc
import logging
import signal
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from functools import partial
from random import SystemRandom
from typing import TypeVar

import uvloop
from msgspec.structs import asdict

from bard.errors import BardError
from bard.home.folder import Home, Identity, read_charter
from bard.home.settings import Settings, read_settings
from bard.home.status import Status
from bard.malloc import keep_large_buffers
from bard.net.tls_network import TlsNetwork
from bard.node.devices.server import DeviceServer
from bard.node.disk import DiskFiles, SqliteDatabase
from bard.node.health.notifier import Notifier
from bard.node.health.reporter import Reporter
from bard.node.http.actions import NodeActions
from bard.node.http.api import Api
from bard.node.http.overview import OverviewCache
from bard.node.http.pages import TOKEN_FILE, DashboardToken, Pages
from bard.node.journal import ReplicatedState, read_journal
from bard.node.log_entries import log_entries
from bard.node.logging_setup import start_logging
from bard.node.node import HONEST, Node, Parts
from bard.node.status import core_status
from bard.storage.host import Host, wall_ms
from bard.system.processes import allow_open_files
from bard.wire.roster import Charter

T = TypeVar("T")

_THREADS = 4  # they mostly wait for fsync
_DESCRIPTORS = 16_384

log = logging.getLogger(__name__)


def run(home: Home, parts: Parts = HONEST) -> None:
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
    if charter.open().is_alone() and not home.database_file.exists():
        # Its charter names the founder alone, who would take that for the group and start a log.
        raise BardError(
            f"{home.database_file} is missing, and with it the list of members. Move all but "
            "`shards` out of the home, then run `bard recover --kit FILE --peer HOST:PORT`."
        )
    keep_large_buffers()
    gc.freeze()  # the modules are never garbage
    gc.set_threshold(2000)
    _allow_many_connections()
    with home.lock():
        start_logging(home, settings.log_format)
        try:
            with closing(SqliteDatabase(home.database_file)) as database:
                uvloop.run(_serve(home, identity, settings, charter, database, parts))
        except Exception as error:
            log.critical("Stopping: %s", error, exc_info=not isinstance(error, BardError))
            raise
        log.info("Stopped.")


def _allow_many_connections() -> None:
    """Raise the limit on open files. A relay in a large group needs more than the usual 1,024."""
    allow_open_files(_DESCRIPTORS)


async def _offload(work: Callable[[], T], /) -> T:
    return await asyncio.get_running_loop().run_in_executor(None, work)


async def _serve(
    home: Home,
    identity: Identity,
    settings: Settings,
    charter: Charter,
    database: SqliteDatabase,
    parts: Parts,
) -> None:
    """Wire the node to the network and the API, and run until a signal or a failure."""
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS, "offload"))
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    signer = identity.signer()
    network = TlsNetwork(signer, charter.open(), settings.upload_limit, settings.download_limit)
    host = Host(network, database, DiskFiles(home.path), _offload, wall_ms, SystemRandom())
    node = Node(
        host,
        signer,
        charter,
        identity.data_secret,
        settings.parity,
        settings.repair_after_ms,
        parts,
        await _offload(partial(ReplicatedState, charter, read_journal(database))),
    )
    listen = str(settings.listen or "")

    def status() -> Status:
        return Status(
            **asdict(core_status(node)),
            peer_address=listen,
            api_url=f"http://{settings.api}",
            routes=network.routes(),
            traffic=network.traffic(),
        )

    reporter = Reporter(node, home, settings, identity.data_secret, status)
    token, overview = DashboardToken(home.path / TOKEN_FILE), OverviewCache(node, reporter)
    devices = DeviceServer(node, home, identity, reporter)
    network.serve_devices(devices.accept)
    api = Api(
        signer,
        devices.objects,
        reporter.report,
        entries=partial(log_entries, node),
        actions=NodeActions(node, home.shards_dir).routes() | token.routes() | devices.routes(),
        pages=Pages(token, [settings.api.host, *settings.api_hosts], overview.get).routes(),
        received=lambda: sum(received for _, received in network.traffic().values()),
        delivered=network.delivered,
    )
    async with AsyncExitStack() as stack:

        def start(work: Coroutine[None, None, None]) -> None:
            running = asyncio.create_task(work)
            running.add_done_callback(lambda _: stop.set())
            stack.push_async_callback(_cancel, running)

        stack.push_async_callback(network.close)
        await network.start(node, listen)
        start(node.run())
        stack.push_async_callback(reporter.summaries.close)
        stack.push_async_callback(devices.close)
        await stack.enter_async_context(api.serving(settings.api))
        start(reporter.scheduler.run())
        if charter.open().seated() == [signer.name]:
            start(reporter.kit_keeper.run())
        start(Notifier(node, reporter).run())
        log.info(
            "%s is up: peers on %s, API on %s.", signer.name, listen or "no port", settings.api
        )
        await stop.wait()


async def _cancel(task: asyncio.Task[None]) -> None:
    """Cancel a task, or raise what ended it."""
    task.cancel()
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
