"""The HTTP API that a member's own commands use. Requests and answers are signed.

No client holds up another: one that stalls has no turn at anything, and is dropped in time. The
transfer of an object ends when its client goes.
"""

import asyncio
import heapq
import logging
import os
import re
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager
from functools import partial
from itertools import starmap
from typing import Any, Protocol, TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from bard.archive.store import MAX_OBJECT_BYTES, encode_range
from bard.errors import BardError, Malformed
from bard.home.answers import LogEntry
from bard.home.signing import BODY_HASH, ERRORS, SIGNATURE, Refused, SignedFields, sign_answer
from bard.home.status import Status
from bard.net.address import Address
from bard.node.http.actions import Action
from bard.node.http.json_list import JsonList
from bard.node.http.stalls import BodyReader, BrokenBody, ConnectionWatch, send_continue
from bard.node.http.transfers import TYPICAL_BYTES, BodyMemory, TransferQueue
from bard.system.shared_memory import borrowed
from bard.wire.codec import Buffer, digest
from bard.wire.signed import Signer

T = TypeVar("T")

CLOCK_TOLERANCE_MS = 300_000
STALL_TIMEOUT_S = 30.0
SIGN_OF_LIFE_S = 120.0
_BODY_MEMORY_BYTES = 8 * MAX_OBJECT_BYTES
_NO_MEMORY = "The node cannot use that memory. Use /v1/objects."
_LISTED_AT_ONCE = 8192
_OBJECT_NAME = re.compile(r"[a-z0-9._/-]{1,200}")

log = logging.getLogger(__name__)


class Objects(Protocol):
    """The member's stored objects. `storage.owner.Owner` provides them.

    They may also have `get_unchecked`, which is like `get` but returns pieces that it did not hash.
    """

    async def put(self, name: str, data: bytes, headroom: bool = False) -> None: ...

    async def get(self, name: str) -> bytes: ...

    async def get_range(self, name: str, start: int, stop: int) -> tuple[int, bytes]: ...

    async def list(
        self, prefix: str, after: str = "", limit: int | None = None
    ) -> list[tuple[str, int]]: ...

    async def delete(self, name: str) -> None: ...


class ReplayGuard:
    """Admits each request once. It remembers a nonce until the request would be too old anyway."""

    def __init__(self) -> None:
        self._started_ns = time.monotonic_ns()
        self._seen: set[str] = set()
        self._by_time: list[tuple[int, str]] = []

    def admit(self, fields: SignedFields, now_ms: int) -> None:
        if abs(fields.time_ms - now_ms) > CLOCK_TOLERANCE_MS:
            raise Refused("The request's time is over 5 minutes from the node's. Set the clock.")
        # Nonces do not outlive the process, so nothing that is older than it may pass.
        uptime_ms = (time.monotonic_ns() - self._started_ns) // 1_000_000
        if fields.time_ms < now_ms - uptime_ms - 1:
            raise Refused("The request was signed before the node started. Try again.")
        while self._by_time and self._by_time[0][0] < now_ms - CLOCK_TOLERANCE_MS:
            self._seen.remove(heapq.heappop(self._by_time)[1])
        if fields.nonce in self._seen:
            raise Refused("This request has been made before. Sign each with a new nonce.")
        self._seen.add(fields.nonce)
        heapq.heappush(self._by_time, (fields.time_ms, fields.nonce))


def _json(value: object, status: int = 200) -> web.Response:
    body = value.finish() if isinstance(value, JsonList) else msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


class _Listed(msgspec.Struct, gc=False):
    name: str
    size: int


def _failure(error: BardError) -> web.Response:
    name = next(name for name, (kind, _) in ERRORS.items() if isinstance(error, kind))
    return _json({"error": name, "message": str(error)}, ERRORS[name][1])


def _object_name(request: web.Request) -> str:
    name = request.match_info["name"]
    if not _OBJECT_NAME.fullmatch(name):
        raise Malformed(f"{name!r} cannot name an object. Use 1 to 200 of a-z 0-9 . _ - /")
    return name


@contextmanager
def _memory_of(request: web.Request) -> Iterator[int]:
    """Open the memory that a request names. The kernel keeps others out, so it needs no hash."""
    with ExitStack() as stack:
        try:
            fd = stack.enter_context(borrowed(request.query.get("memory", "")))
        except OSError:
            raise Malformed(_NO_MEMORY) from None
        yield fd


async def _show_life(request: web.Request) -> None:
    """Tell a waiting client now and then that the node is at work, so that it does not give up."""
    while True:
        await asyncio.sleep(SIGN_OF_LIFE_S)
        send_continue(request)


class Api:
    """The HTTP server: objects, status and log, and the actions and pages that it is given."""

    def __init__(
        self,
        signer: Signer,
        objects: Objects,
        status: Callable[[int | None], Awaitable[Status]],
        entries: Callable[[int], list[LogEntry]],
        actions: Mapping[tuple[str, str], Action],
        pages: Mapping[str, Handler],
        received: Callable[[], int] | None = None,
        delivered: Callable[[], int] | None = None,
    ) -> None:
        """`received` and `delivered` count the bytes that have crossed the line, each way."""
        self._signer = signer
        self._objects = objects
        self._status = status
        self._entries = entries
        self._actions = actions  # more signed routes, by method and path
        self._pages = pages  # unsigned, by path; each guards itself
        self._replays = ReplayGuard()
        self._downloads = TransferQueue(arrived=received)
        self._bodies = BodyMemory(_BODY_MEMORY_BYTES)
        self._uploads = TransferQueue(arrived=delivered)
        self._finishing: set[asyncio.Future[Any]] = set()

    @asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[None]:
        watch = ConnectionWatch(STALL_TIMEOUT_S)
        app = web.Application(middlewares=[watch.middleware, self._authenticate])
        app.router.add_get("/v1/status", self._get_status)
        app.router.add_get("/v1/log", self._get_log)
        app.router.add_get("/v1/objects", self._list)
        app.router.add_get("/v1/objects/{name:.*}", self._get)
        app.router.add_get("/v1/ranges/{name:.*}", self._get_range)
        app.router.add_put("/v1/objects/{name:.*}", self._put)
        app.router.add_get("/v1/lent/{name:.*}", self._get_into_memory)
        app.router.add_put("/v1/lent/{name:.*}", self._put_from_memory)
        app.router.add_delete("/v1/objects/{name:.*}", self._delete)
        for (method, path), action in self._actions.items():
            app.router.add_route(method, path, partial(self._run_action, action))
        for path, page in self._pages.items():
            app.router.add_get(path, page)
        runner = web.AppRunner(
            app,
            access_log=None,
            shutdown_timeout=1,
            read_bufsize=1 << 20,
            auto_decompress=False,
            handler_cancellation=True,
        )
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, *address).start()
            except OSError as error:
                number = error.errno or 0  # a failed name lookup has a negative one
                reason = os.strerror(number) if number > 0 else error.strerror
                raise BardError(
                    f"Cannot serve the API on {address}: {reason}. Change `api` in bard.toml."
                ) from None
            async with watch.watching(runner):
                yield
        finally:
            await runner.cleanup()
            for task in self._finishing:
                task.cancel()
            await asyncio.gather(*self._finishing, return_exceptions=True)

    async def _to_the_end(self, work: Awaitable[T]) -> T:
        """Await work that goes on if its client leaves, and stops only with the node."""
        self._finishing.add(task := asyncio.ensure_future(work))
        task.add_done_callback(self._finishing.discard)
        return await asyncio.shield(task)

    @web.middleware
    async def _authenticate(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Verify the request's signature and sign the answer. Pages check a token instead."""
        if request.match_info.handler in self._pages.values():
            return await self._to_the_end(handler(request))
        try:
            fields = SignedFields.verified(
                self._signer, request.method, request.raw_path, request.headers
            )
        except Refused as error:
            return _failure(error)  # unsigned: the node signs nothing for an outsider
        response = await self._answer(fields, request, handler)
        body = response.body if isinstance(response.body, bytes) else b""
        asked = request.headers[SIGNATURE]
        response.headers[SIGNATURE] = sign_answer(self._signer, asked, response.status, body)
        return response

    async def _answer(
        self, fields: SignedFields, request: web.Request, handler: Handler
    ) -> web.Response:
        """Run the handler unless the request is a replay, and turn any failure into an answer."""
        showing_life = asyncio.create_task(_show_life(request))
        try:
            self._replays.admit(fields, time.time_ns() // 1_000_000)
            response = await handler(request)
            assert isinstance(response, web.Response)
            return response
        except BardError as error:
            return _failure(error)
        except web.HTTPException:
            message = "The node has no such route. Restart it if bard was upgraded."
            return _failure(Malformed(message))
        except BrokenBody:
            message = "The request stopped short of its end. Send it again."
            response = _json({"error": "failed", "message": message}, 408)
            response.force_close()
            return response
        except ConnectionError:
            return _failure(BardError("The connection broke. Send the request again."))
        except Exception:
            log.exception("%s %s failed.", request.method, request.raw_path)
            return _failure(BardError("The node hit a bug. Report what bard.log says about it."))
        finally:
            showing_life.cancel()

    @asynccontextmanager
    async def _body_of(self, request: web.Request) -> AsyncIterator[bytes]:
        """Read a request's body, and check its size and that it is the one that was signed."""
        reader = BodyReader(request, STALL_TIMEOUT_S)
        with self._bodies.new_body() as body:
            while piece := await reader.read():
                body.add(piece)
                if body.size > MAX_OBJECT_BYTES:
                    raise Malformed(f"An object holds at most {MAX_OBJECT_BYTES} bytes. Split it.")
                await self._bodies.room_for(body)
            data = body.take()
            if digest(data).hex() != request.headers[BODY_HASH]:
                raise Refused("The body is not the one that was signed. Send the request again.")
            yield data

    async def _run_action(self, action: Action, request: web.Request) -> web.Response:
        async with self._body_of(request) as body:
            result = await self._to_the_end(action(request.query, body))
        return web.Response(body=result) if isinstance(result, bytes) else _json(result)

    async def _get_status(self, request: web.Request) -> web.Response:
        max_age_ms = request.query.get("max_age_ms", "0")
        if not re.fullmatch(r"[0-9]{1,18}", max_age_ms):
            raise Malformed(f"{max_age_ms!r} is not an age. Write whole milliseconds.")
        return _json(await self._status(int(max_age_ms) or None))

    async def _get_log(self, request: web.Request) -> web.Response:
        height = request.query.get("from", "0")
        if not re.fullmatch(r"[0-9]{1,18}", height):
            raise Malformed(f"{height!r} is not a height. Write a whole number.")
        return _json(self._entries(int(height)))

    async def _list(self, request: web.Request) -> web.Response:
        prefix, after = request.query.get("prefix", ""), request.query.get("after", "")
        limit = request.query.get("limit")
        if limit is not None and not re.fullmatch(r"[1-9][0-9]{0,17}", limit):
            raise Malformed(f"{limit!r} is not a limit. Write a whole number above zero.")
        found, left = JsonList(), int(limit or sys.maxsize)
        while True:
            page = await self._objects.list(prefix, after, wanted := min(left, _LISTED_AT_ONCE))
            found.extend(starmap(_Listed, page))
            if len(page) < wanted or not (left := left - wanted):
                return _json(found)
            after = page[-1][0]
            await asyncio.sleep(0)

    async def _get(self, request: web.Request) -> web.Response:
        return web.Response(body=b"".join(await self._download(_object_name(request))))

    async def _download(self, name: str, is_checked: bool = True) -> Sequence[Buffer]:
        """Fetch an object, in pieces."""
        size = TYPICAL_BYTES
        if not self._downloads.has_room():  # A small one need not wait.
            size = dict(await self._objects.list(name, limit=1)).get(name, 0)
        async with self._downloads.turn(size) as turn:
            get_pieces = None if is_checked else getattr(self._objects, "get_unchecked", None)
            pieces = await get_pieces(name) if get_pieces else [await self._objects.get(name)]
            turn.size = sum(map(len, pieces))
        return pieces

    async def _get_into_memory(self, request: web.Request) -> web.Response:
        with _memory_of(request) as fd:
            pieces = await self._download(_object_name(request), "unchecked" not in request.query)
            try:
                is_written = all(os.write(fd, piece) == len(piece) for piece in pieces)
            except OSError:
                is_written = False
            if not is_written:
                raise Malformed(_NO_MEMORY)
        return _json(sum(map(len, pieces)))

    async def _put_from_memory(self, request: web.Request) -> web.Response:
        name, size = _object_name(request), request.query.get("size", "")
        if not re.fullmatch(r"[0-9]{1,9}", size) or int(size) > MAX_OBJECT_BYTES:
            raise Malformed(f"{size!r} is not a size. Write at most {MAX_OBJECT_BYTES}.")
        with _memory_of(request) as fd:
            async with self._uploads.turn(int(size)):
                data = os.pread(fd, int(size), 0)  # a copy, which the client cannot change
                if len(data) != int(size):
                    raise Malformed(_NO_MEMORY)
                await self._objects.put(name, data, "headroom" in request.query)
        return web.Response(status=204)

    async def _get_range(self, request: web.Request) -> web.Response:
        ends = [request.query.get(key, "") for key in ("start", "stop")]
        if not all(re.fullmatch(r"[0-9]{1,18}", end) for end in ends):
            raise Malformed("A range needs `start` and `stop`. Write each as a whole number.")
        name, start, stop = _object_name(request), *map(int, ends)
        if start > stop:
            raise Malformed("A range cannot stop before its start.")
        async with self._downloads.turn(stop - start) as turn:
            offset, data = await self._objects.get_range(name, start, stop)
            turn.size = len(data)
        return web.Response(body=encode_range(offset, data))

    async def _put(self, request: web.Request) -> web.Response:
        name, headroom = _object_name(request), "headroom" in request.query
        async with self._body_of(request) as body, self._uploads.turn(len(body)):
            await self._objects.put(name, body, headroom)
        return web.Response(status=204)

    async def _delete(self, request: web.Request) -> web.Response:
        await self._to_the_end(self._objects.delete(_object_name(request)))
        return web.Response(status=204)
