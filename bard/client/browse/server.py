"""Serves the page on loopback, behind a token that lasts as long as the command.

The token is in no cookie, since a browser would send that to every other port of this machine.
Nothing from a backup is ever sent as a document: it is JSON, or an attachment in a sandbox.
"""

import json
import secrets
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from http import HTTPStatus
from urllib.parse import quote

from aiohttp import web

from bard.archive.tree import NoSuchPath
from bard.archive.workers import Workers
from bard.client.browse.answers import Answers, BadQuery, Download
from bard.client.browse.rows import Row
from bard.client.loopback import HOST, in_thread, listening, run_server
from bard.client.view.view import View
from bard.errors import BardError
from bard.node.http.document import PRIVATE_HEADERS, names_host, offered_token, page_response
from bard.text import printable

_THREADS = 16
_IDLE_TIMEOUT_S = 600.0
_MOST_URL_BYTES = 1 << 20  # a path has no limit, and is escaped twice
_BATCH_S = 0.1
_HOSTS = ("localhost", "127.0.0.1", "::1")
_SCRIPTS = ("parts.js", "list.js", "detail.js", "places.js", "app.js")
_INERT = PRIVATE_HEADERS | {"Content-Security-Policy": "default-src 'none'; sandbox"}


def _refusal(status: int, message: str) -> web.Response:
    return web.Response(status=status, text=f"{message}\n", headers=_INERT)


def _lines(rows: Iterator[Row]) -> Iterator[bytes]:
    """Yield rows as lines of JSON, as they come. The last says whether all went well."""
    batch, sent_s = list[str](), 0.0
    try:
        for row in rows:
            batch.append(json.dumps(row) + "\n")
            if time.monotonic() - sent_s > _BATCH_S:
                yield "".join(batch).encode()
                batch, sent_s = [], time.monotonic()
        last: Row = {"is_over": True}
    except BardError as error:
        last = {"error": printable(str(error))}
    yield ("".join(batch) + json.dumps(last) + "\n").encode()


class BrowseServer:
    """The HTTP server. `say` is told why a download broke off."""

    def __init__(self, view: View, as_of_ms: int | None, say: Callable[[str], None]) -> None:
        self._say = say
        self._token = secrets.token_hex(24)
        answers = Answers(view, as_of_ms)
        self._documents = {
            "/api/snapshots": answers.snapshots,
            "/api/folder": answers.folder,
            "/api/entry": answers.entry,
            "/api/text": answers.text,
            "/api/versions": answers.versions,
        }
        self._series = {"/api/search": answers.search, "/api/changes": answers.changes}
        self._downloads = {"/download": answers.download, "/picture": answers.picture}

    def run(self, port: int, announce: Callable[[str], None]) -> None:
        """Serve until Ctrl-C or SIGTERM. `announce` is given the page's URL."""
        run_server(self.serving(port), announce)

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[str]:
        with closing(Workers(_THREADS)) as self._workers:
            limits = {"max_line_size": _MOST_URL_BYTES}
            async with listening(self._handle, port, _IDLE_TIMEOUT_S, **limits) as port:
                yield f"http://{HOST}:{port}/?token={self._token}"

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        if not names_host(request, _HOSTS):
            return _refusal(HTTPStatus.FORBIDDEN, f"This page goes only by the name {HOST}.")
        if not secrets.compare_digest(offered_token(request), self._token.encode()):
            message = "Use the address that `bard browse` printed. It is new at each start."
            return _refusal(HTTPStatus.UNAUTHORIZED, message)
        if request.method != "GET":
            raise web.HTTPMethodNotAllowed(request.method, ["GET"], headers=_INERT)
        try:
            return await self._answer(request)
        except BadQuery as error:
            return _refusal(HTTPStatus.BAD_REQUEST, str(error))
        except NoSuchPath as error:
            return _refusal(HTTPStatus.NOT_FOUND, str(error))
        except BardError as error:
            return _refusal(HTTPStatus.BAD_GATEWAY, printable(str(error)))

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        if request.path == "/":
            page = page_response("bard.client.browse", _SCRIPTS, images="'self' data:")
            page.headers.update(PRIVATE_HEADERS)
            return page
        if document := self._documents.get(request.path):
            text = await in_thread(self._workers, lambda: json.dumps(document(request.query)))
            return web.json_response(text=text, headers=_INERT)
        if download := self._downloads.get(request.path):
            found = await in_thread(self._workers, partial(download, request.query))
            return await self._send_download(request, found)
        if series := self._series.get(request.path):
            is_abandoned = threading.Event()
            try:
                rows = await in_thread(self._workers, partial(series, request.query, is_abandoned))
                response = web.StreamResponse(headers=_INERT)
                response.content_type = "application/x-ndjson"
                return await self._stream(request, response, _lines(rows))
            finally:
                is_abandoned.set()
        raise NoSuchPath("There is no such page.")

    async def _send_download(self, request: web.Request, found: Download) -> web.StreamResponse:
        response = web.StreamResponse(headers=_INERT)
        response.content_type = found.media_type
        name = quote(found.name.decode("utf-8", "replace"), safe="")
        response.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{name}"
        start, end = 0, found.size
        if found.size is not None:
            # What an address names never changes, so a browser may always resume.
            response.headers.update({"Accept-Ranges": "bytes", "ETag": '"fixed"'})
            with suppress(ValueError):  # A range that cannot be read is ignored.
                if "Range" in request.headers:
                    start, end, _ = request.http_range.indices(found.size)
                    if start >= end:
                        whole = {"Content-Range": f"bytes */{found.size}"}
                        raise web.HTTPRequestRangeNotSatisfiable(headers=_INERT | whole)
                    response.set_status(HTTPStatus.PARTIAL_CONTENT)
                    response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{found.size}"
            response.content_length = (end or 0) - start
        return await self._stream(request, response, found.pieces(start, end))

    async def _stream(
        self, request: web.Request, response: web.StreamResponse, pieces: Iterator[bytes]
    ) -> web.StreamResponse:
        """Send the pieces. After a failure it hangs up, so that no browser takes a part for all."""
        take = partial(next, pieces, None)
        piece = await in_thread(self._workers, take)
        try:
            await response.prepare(request)
            while piece is not None:
                await response.write(piece)
                piece = await in_thread(self._workers, take)
            await response.write_eof()
        except (BardError, ConnectionError) as error:
            if isinstance(error, BardError):
                self._say(f"A download broke off. {error}")
            if request.transport:
                request.transport.abort()
        return response
