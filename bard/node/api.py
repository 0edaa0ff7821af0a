"""The HTTP API that a member's own commands use. Requests and answers are signed."""

import asyncio
import heapq
import logging
import os
import re
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from itertools import starmap
from typing import Any, Protocol

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from bard.archive.store import MAX_OBJECT_BYTES
from bard.client.address import Address
from bard.client.signing import BODY_HASH, ERRORS, SIGNATURE, Claim, Refused, sign_answer
from bard.errors import BardError, Malformed
from bard.node.control import Action
from bard.wire.codec import digest
from bard.wire.signed import Signer

CLOCK_TOLERANCE_MS = 300_000
_TRANSFERS = 8  # objects in memory at once, however many commands run
_OBJECT_NAME = re.compile(r"[a-z0-9._/-]{1,200}")

log = logging.getLogger(__name__)


class Objects(Protocol):
    async def put(self, name: str, data: bytes, headroom: bool = False) -> None: ...

    async def get(self, name: str) -> bytes: ...

    async def list(self, prefix: str) -> list[tuple[str, int]]: ...

    async def delete(self, name: str) -> None: ...


class ReplayGuard:
    """Admits each request once. A nonce is remembered for as long as its time would pass."""

    def __init__(self) -> None:
        self._started_ns = time.monotonic_ns()
        self._seen: set[str] = set()
        self._by_time: list[tuple[int, str]] = []

    def admit(self, claim: Claim, now_ms: int) -> None:
        if abs(claim.time_ms - now_ms) > CLOCK_TOLERANCE_MS:
            raise Refused("The request's time is over 5 minutes from the node's. Set the clock.")
        # Nonces do not outlive the process, so nothing that is older than it may pass.
        uptime_ms = (time.monotonic_ns() - self._started_ns) // 1_000_000
        if claim.time_ms < now_ms - uptime_ms - 1:
            raise Refused("The request was signed before the node started. Try again.")
        while self._by_time and self._by_time[0][0] < now_ms - CLOCK_TOLERANCE_MS:
            self._seen.remove(heapq.heappop(self._by_time)[1])
        if claim.nonce in self._seen:
            raise Refused("This request has been made before. Sign each with a new nonce.")
        self._seen.add(claim.nonce)
        heapq.heappush(self._by_time, (claim.time_ms, claim.nonce))


def _json(value: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")


class _Listed(msgspec.Struct, gc=False):
    name: str
    size: int


def listing(objects: Iterable[tuple[str, int]]) -> bytes:
    return msgspec.json.encode(list(starmap(_Listed, objects)))


def _failure(error: BardError) -> web.Response:
    name = next(name for name, (kind, _) in ERRORS.items() if isinstance(error, kind))
    return _json({"error": name, "message": str(error)}, ERRORS[name][1])


def _object_name(request: web.Request) -> str:
    name = request.match_info["name"]
    if not _OBJECT_NAME.fullmatch(name):
        raise Malformed(f"{name!r} cannot name an object. Use 1 to 200 of a-z 0-9 . _ - /")
    return name


async def _read_object(request: web.Request) -> bytes:
    pieces, size = [], 0
    async for piece in request.content.iter_any():  # `iter_chunks` never ends on an empty body
        size += len(piece)
        if size > MAX_OBJECT_BYTES:
            raise Malformed(f"An object holds at most {MAX_OBJECT_BYTES} bytes. Split it.")
        pieces.append(piece)
    data = b"".join(pieces)
    if digest(data).hex() != request.headers[BODY_HASH]:
        raise Refused("The body is not the one that was signed. Send the request again.")
    return data


class Api:
    def __init__(
        self,
        signer: Signer,
        objects: Objects,
        status: Callable[[], dict[str, Any]],
        entries: Callable[[int], list[dict[str, Any]]],
    ) -> None:
        self._signer = signer
        self._objects = objects
        self._status = status
        self._entries = entries
        self.actions: Mapping[tuple[str, str], Action] = {}  # more routes, by method and path
        self.pages: Mapping[str, Handler] = {}  # unsigned, by path; each guards itself
        self._replays = ReplayGuard()
        self._transfers = asyncio.Semaphore(_TRANSFERS)

    @asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[None]:
        app = web.Application(middlewares=[self._signed])
        app.router.add_get("/v1/status", self._get_status)
        app.router.add_get("/v1/log", self._get_log)
        app.router.add_get("/v1/objects", self._list)
        app.router.add_get("/v1/objects/{name:.*}", self._get)
        app.router.add_put("/v1/objects/{name:.*}", self._put)
        app.router.add_delete("/v1/objects/{name:.*}", self._delete)
        for (method, path), action in self.actions.items():
            app.router.add_route(method, path, partial(self._act, action))
        for path, page in self.pages.items():
            app.router.add_get(path, page)
        runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=1, read_bufsize=1 << 20, auto_decompress=False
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
            yield
        finally:
            await runner.cleanup()

    @web.middleware
    async def _signed(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.handler in self.pages.values():
            return await handler(request)
        try:
            claim = Claim.open(self._signer, request.method, request.raw_path, request.headers)
        except Refused as error:
            return _failure(error)  # unsigned: the node signs nothing for a stranger
        response = await self._answer(claim, request, handler)
        body = response.body if isinstance(response.body, bytes) else b""
        asked = request.headers[SIGNATURE]
        response.headers[SIGNATURE] = sign_answer(self._signer, asked, response.status, body)
        return response

    async def _answer(self, claim: Claim, request: web.Request, handler: Handler) -> web.Response:
        try:
            self._replays.admit(claim, time.time_ns() // 1_000_000)
            response = await handler(request)
            assert isinstance(response, web.Response)
            return response
        except BardError as error:
            return _failure(error)
        except web.HTTPException:
            message = "The node has no such route. Restart it if bard was upgraded."
            return _failure(Malformed(message))
        except ConnectionError:
            return _failure(BardError("The connection broke. Send the request again."))
        except Exception:
            log.exception("%s %s failed.", request.method, request.raw_path)
            return _failure(BardError("The node hit a bug. Report what bard.log says about it."))

    async def _act(self, action: Action, request: web.Request) -> web.Response:
        async with self._transfers:
            body = await _read_object(request)
        result = await action(request.query, body)
        return web.Response(body=result) if isinstance(result, bytes) else _json(result)

    async def _get_status(self, request: web.Request) -> web.Response:
        return _json(self._status())

    async def _get_log(self, request: web.Request) -> web.Response:
        height = request.query.get("from", "0")
        if not re.fullmatch(r"[0-9]{1,18}", height):
            raise Malformed(f"{height!r} is not a height. Write a whole number.")
        return _json(self._entries(int(height)))

    async def _list(self, request: web.Request) -> web.Response:
        found = await self._objects.list(request.query.get("prefix", ""))
        return web.Response(body=listing(found), content_type="application/json")

    async def _get(self, request: web.Request) -> web.Response:
        async with self._transfers:
            return web.Response(body=await self._objects.get(_object_name(request)))

    async def _put(self, request: web.Request) -> web.Response:
        async with self._transfers:
            name, headroom = _object_name(request), "headroom" in request.query
            await self._objects.put(name, await _read_object(request), headroom)
        return web.Response(status=204)

    async def _delete(self, request: web.Request) -> web.Response:
        await self._objects.delete(_object_name(request))
        return web.Response(status=204)
