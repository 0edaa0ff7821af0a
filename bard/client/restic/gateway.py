"""Serves restic's REST backend protocol, versions 1 and 2, on loopback behind a password.

Only the event loop waits for a client, and only the pool's threads wait for the store. So a client
that stalls holds no thread, and no more memory than a part or two of a file. What a client
abandons stops, in the node too.
"""

import asyncio
import base64
import hmac
import json
import re
import secrets
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing
from functools import partial
from typing import NamedTuple, TypeVar, TypeVarTuple

from aiohttp import web

from bard.archive.workers import Workers
from bard.client.loopback import HOST, in_thread, listening, run_server
from bard.client.node_client import Cancellation
from bard.client.restic.files import Upload
from bard.client.restic.paths import parse_path
from bard.client.restic.refusals import explain, is_news, refusal, status_of
from bard.client.restic.repositories import Location, Repositories
from bard.client.restic.waiting import FILLER_BYTES, Redirects, drip, is_restic
from bard.errors import BardError
from bard.node.http.stalls import BodyReader, BrokenBody

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

USER = "restic"
THREADS = 16  # calls to the store at once; restic makes five requests at once by default
IDLE_TIMEOUT_S = 120.0  # for a client to send or take its next bytes
_V1, _V2 = (f"application/vnd.x.restic.rest.v{number}" for number in (1, 2))
_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")


class _Download(NamedTuple):
    """An answer with a file's bytes, of which the first are fetched."""

    response: web.StreamResponse
    first: memoryview
    rest: Iterator[memoryview]


_Answer = web.StreamResponse | _Download


class Gateway:
    """The HTTP server. `say` is given the cause whenever the node or the group fails."""

    def __init__(self, repositories: Repositories, say: Callable[[str], None]) -> None:
        self._repositories = repositories
        self._say = say
        self._password = secrets.token_hex(16)
        self._redirects = Redirects[_Answer]()

    def run(self, port: int, announce: Callable[[str], None]) -> None:
        """Serve until Ctrl-C or SIGTERM. `announce` is given the URL for restic."""
        run_server(self.serving(port), announce)

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[str]:
        """Listen on `port`, or on any free one for 0, and yield the URL with its password."""
        with closing(Workers(THREADS)) as self._workers:
            async with listening(self._handle, port, IDLE_TIMEOUT_S, read_bufsize=1 << 19) as port:
                yield f"rest:http://{USER}:{self._password}@{HOST}:{port}/"

    async def _in_thread(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await in_thread(self._workers, partial(function, *arguments))

    async def _transfer(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Like `_in_thread`, for a call that the node should stop if this task is cancelled."""
        cancellation = Cancellation()
        try:
            return await self._in_thread(cancellation.run, partial(function, *arguments))
        finally:
            cancellation.cancel()

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        if not self._has_password(request):
            challenge = {"WWW-Authenticate": 'Basic realm="bard"'}
            message = "Use the URL that `bard serve restic` printed. It is new at each start."
            response = refusal(401, message, challenge)
            response.force_close()  # The body was not read.
            return response
        answer = await self._redirects.answer(request, self._answer)
        if isinstance(answer, _Download):
            await self._stream(request, answer)
            return answer.response
        return answer

    async def _answer(self, request: web.Request) -> _Answer:
        body = BodyReader(request, IDLE_TIMEOUT_S)
        try:
            try:
                answer = await self._dispatch(request, body)
            except BardError as error:
                answer = refusal(status_of(error, is_restic(request)), self._report(error))
            while await body.read():
                pass  # A client that is still sending would miss the answer.
        except BrokenBody:
            answer = refusal(400, "The upload was cut short. Send it again.")
            answer.force_close()
        return answer

    def _has_password(self, request: web.Request) -> bool:
        wanted = b"Basic " + base64.b64encode(f"{USER}:{self._password}".encode())
        given = request.headers.get("Authorization", "").encode("latin-1", "replace")
        return hmac.compare_digest(given, wanted)

    def _report(self, error: BardError) -> str:
        """Return an error's cause, and say it too if the node or the group failed."""
        cause = explain(error)
        if is_news(error):
            self._say(cause)
        return cause

    async def _dispatch(self, request: web.Request, body: BodyReader) -> _Answer:
        if request.method == "POST" and request.query.getall("create", []) == ["true"]:
            self._repositories.check_writable(parse_path(request.raw_path, is_repository=True))
            return web.Response()  # Folders exist only as prefixes of names.
        location = parse_path(request.raw_path)
        if request.method in ("POST", "DELETE"):
            self._repositories.check_writable(location)
        match request.method:
            case "GET" | "HEAD" if location.name:
                return await self._begin_download(request, location)
            case "GET" | "HEAD" if location.type:
                return await self._send_listing(request, location)
            case "POST" if location.name:
                if upload := await self._in_thread(self._repositories.begin_upload, location):
                    await self._receive(body, upload)
            case "DELETE" if location.name:
                await self._in_thread(self._repositories.delete, location)
            case _:
                return refusal(501, "The gateway does not do this. Give its URL to restic.")
        return web.Response()

    async def _send_listing(self, request: web.Request, location: Location) -> web.Response:
        found = await self._in_thread(self._repositories.list_folder, location)
        is_v2 = _V2 in request.headers.get("Accept", "")
        sized = [{"name": name, "size": file.size} for name, file in found.items()]
        body = json.dumps(sized if is_v2 else list(found)).encode()
        return web.Response(body=body, content_type=_V2 if is_v2 else _V1)

    async def _receive(self, body: BodyReader, upload: Upload) -> None:
        with closing(upload):
            try:
                while data := await body.read():
                    await self._transfer(upload.write, data)
                await self._transfer(upload.finish)
            except asyncio.CancelledError:
                self._workers.submit(upload.discard)  # If the gateway stops, the next one sweeps.
                raise
            except Exception:
                await self._in_thread(upload.discard)
                raise

    async def _begin_download(self, request: web.Request, location: Location) -> _Answer:
        if (file := await self._in_thread(self._repositories.find, location)) is None:
            return refusal(404, "There is no such file.")
        status, start, end = 200, 0, file.size
        headers = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
        if wanted := _parse_range(request.headers.get("Range", ""), file.size):
            start, end = wanted
            if start >= end:
                whole = {"Content-Range": f"bytes */{file.size}"}
                return refusal(416, "That range is outside the file.", whole)
            status, headers["Content-Range"] = 206, f"bytes {start}-{end - 1}/{file.size}"
        response = web.StreamResponse(status=status, headers=headers)
        response.content_length = end - start
        if request.method == "HEAD":
            return response
        pieces = self._repositories.read(location, file, start, end)
        first = await self._fetch(pieces)
        if len(first) < FILLER_BYTES and is_restic(request):  # too few to drip
            first = memoryview(b"".join([first, await self._fetch(pieces)]))
        return _Download(response, first, pieces)

    async def _fetch(self, pieces: Iterator[memoryview]) -> memoryview:
        """Fetch the next piece of a download, or no bytes at its end."""
        return await self._transfer(lambda: next(pieces, memoryview(b"")))

    async def _stream(self, request: web.Request, download: _Download) -> None:
        """Send a body. Once its status is out, only a body that is too short can show a failure.

        The end of each piece is held back, to be dripped while the next one is fetched.
        """
        response, piece, rest = download
        left = response.content_length or 0
        try:
            await response.prepare(request)
            while piece and (left := left - len(piece)):
                await response.write(piece[:-FILLER_BYTES])
                held = bytes(piece[-FILLER_BYTES:])
                fetching = asyncio.ensure_future(self._fetch(rest))
                await response.write(await drip(response, held, fetching))
                piece = fetching.result()
            await response.write(piece)
        except BardError as error:
            self._report(error)
            response.force_close()
        except OSError:  # The client is gone.
            response.force_close()


def _parse_range(header: str, size: int) -> tuple[int, int] | None:
    """The start and end of the one range that is asked for, or None for the whole file."""
    match = _RANGE.fullmatch(header)
    if not (match and any(match.groups()) and size):
        return None
    first, last = match.groups()
    start = int(first) if first else max(0, size - int(last))
    return start, min(int(last) + 1, size) if first and last else size
