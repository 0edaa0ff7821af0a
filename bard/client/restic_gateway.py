"""restic's REST backend protocol, versions 1 and 2, on loopback behind a password."""

import base64
import hmac
import json
import re
import secrets
import socketserver
from collections.abc import Callable, Iterable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from bard.archive.memory_store import MemoryStore
from bard.archive.store import ObjectStore, is_over_quota
from bard.client.restic_files import PART_BYTES, BadUpload, File, ResticFiles
from bard.errors import BardError, ObjectMissing

HOST = "127.0.0.1"
USER = "restic"
_V1, _V2 = (f"application/vnd.x.restic.rest.v{number}" for number in (1, 2))
_TYPES = "data|keys|locks|snapshots|index"
_ROUTE = re.compile(
    rf"(?:/(?!(?:{_TYPES}|config)(?:/|$))([a-z0-9][a-z0-9._-]{{0,31}}))?"
    rf"(?:/(config)|/({_TYPES})(?:/([0-9a-f]{{64}})?)?|/?)"
)
_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")
_DEFAULT_REPOSITORY = "_"
# restic needs these to prune, which is what frees a full quota.
_WITH_HEADROOM = ("locks", "index")


class _Refusal(Exception):
    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}


class _Route(NamedTuple):
    repository: str
    type: str  # empty for the repository itself
    name: str  # empty for a listing

    @property
    def path(self) -> str:
        return "/".join(filter(None, self))


class Gateway(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(
        self,
        store: ObjectStore,
        secret: bytes,
        cache_dir: Path | None,
        port: int,
        say: Callable[[str], None],
    ) -> None:
        """Listens at once. Without a cache folder, as with a kit, it only reads."""
        read_only = cache_dir is None
        self.files = ResticFiles(store, secret, cache_dir and cache_dir / "uploads")
        self.files.sweep()
        # restic takes a lock even to read, so a gateway that cannot write keeps those to itself.
        self.locks = ResticFiles(MemoryStore(), secret) if read_only else self.files
        self.read_only = read_only
        self.say = say
        self.password = secrets.token_hex(16)
        try:
            super().__init__((HOST, port), _Handler)
        except OSError as error:
            raise BardError(
                f"Cannot listen on {HOST}:{port}: {error.strerror}. Choose another --port."
            ) from None

    @property
    def url(self) -> str:
        return f"rest:http://{USER}:{self.password}@{HOST}:{self.server_address[1]}/"


class _Handler(BaseHTTPRequestHandler):
    server: Gateway
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 600

    def handle(self) -> None:
        with suppress(OSError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        return

    def _serve(self) -> None:
        self._body: _Body | None = None
        self._is_answered = False
        try:
            self._authenticate()
            self._body = _Body(self)
            self._dispatch()
        except _Refusal as refusal:
            self._refuse(refusal.status, str(refusal), refusal.headers)
        except BadUpload as error:
            self._refuse(400, str(error))
        except ObjectMissing as error:
            self._refuse(404, str(error))
        except BardError as error:
            self.server.say(str(error))  # restic shows only the status
            self._refuse(507 if is_over_quota(error) else 503, str(error))

    do_GET = do_HEAD = do_POST = do_DELETE = _serve

    def _authenticate(self) -> None:
        wanted = b"Basic " + base64.b64encode(f"{USER}:{self.server.password}".encode())
        given = self.headers.get("Authorization", "").encode("latin-1", "replace")
        if not hmac.compare_digest(given, wanted):
            challenge = {"WWW-Authenticate": 'Basic realm="bard"'}
            raise _Refusal(401, "Use the URL that `bard serve restic` printed.", challenge)

    def _dispatch(self) -> None:
        path, _, query = self.path.partition("?")
        if not (match := _ROUTE.fullmatch(path)):
            raise _Refusal(400, "A repository's name is up to 32 of a-z 0-9 . _ -")
        repository, config, kind, name = match.groups("")
        route = _Route(repository or _DEFAULT_REPOSITORY, config or kind, config or name)
        files = self.server.locks if kind == "locks" else self.server.files
        is_reading = self.command in ("GET", "HEAD")
        if not is_reading and self.server.read_only and kind != "locks":
            raise _Refusal(403, "A recovery kit only reads. Serve from a home to write.")
        if route.name and is_reading:
            self._send_file(files, files.find(route.path))
        elif route.name and self.command == "POST":
            self._receive(files, route)
        elif route.name:
            files.delete(route.path)
            self._answer(200)
        elif route.type and is_reading:
            self._list(files.below(route.path))
        elif (
            not route.type and self.command == "POST" and parse_qs(query).get("create") == ["true"]
        ):
            self._answer(200)
        else:
            raise _Refusal(501, "The gateway does not do this. Give its URL to restic.")

    def _list(self, found: dict[str, File]) -> None:
        is_v2 = _V2 in self.headers.get("Accept", "")
        sized = [{"name": name, "size": file.size} for name, file in found.items()]
        body = json.dumps(sized if is_v2 else list(found)).encode()
        self._answer(200, {"Content-Type": _V2 if is_v2 else _V1}, len(body), [body])

    def _receive(self, files: ResticFiles, route: _Route) -> None:
        assert self._body is not None
        if files.find(route.path) is None:
            files.write(route.path, self._body.read, route.type in _WITH_HEADROOM)
        elif route.type == "config":
            raise _Refusal(403, "This repository exists. Add a name to the URL for another.")
        self._answer(200)  # A repeated upload has the same content, since its name is its hash.

    def _send_file(self, files: ResticFiles, file: File | None) -> None:
        if file is None:
            raise _Refusal(404, "There is no such file.")
        status, start, end = 200, 0, file.size
        headers = {"Content-Type": "application/octet-stream", "Accept-Ranges": "bytes"}
        match = _RANGE.fullmatch(self.headers.get("Range", ""))
        if match and any(match.groups()) and file.size:
            first, last = match.groups()
            start = int(first) if first else max(0, file.size - int(last))
            end = min(int(last) + 1, file.size) if first and last else file.size
            if start >= end:
                whole = {"Content-Range": f"bytes */{file.size}"}
                raise _Refusal(416, "That range is outside the file.", whole)
            status, headers["Content-Range"] = 206, f"bytes {start}-{end - 1}/{file.size}"
        self._answer(status, headers, end - start, files.read(file, start, end))

    def _refuse(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        if self._is_answered:
            self.close_connection = True  # The client sees a body that is too short.
            return
        body = f"{message}\n".encode("utf-8", "replace")
        self._answer(status, {"Content-Type": "text/plain"} | (headers or {}), len(body), [body])

    def _answer(
        self,
        status: int,
        headers: dict[str, str] | None = None,
        size: int = 0,
        body: Iterable[bytes | memoryview] = (),
    ) -> None:
        pieces = iter(() if self.command == "HEAD" else body)
        first = next(pieces, b"")  # before the status goes out, since it can fail
        is_in_step = self._body is not None and self._body.drain()
        self._is_answered = True
        self.send_response(status)
        closing = {} if is_in_step else {"Connection": "close"}
        for key, value in ((headers or {}) | {"Content-Length": str(size)} | closing).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(first)
        for piece in pieces:
            self.wfile.write(piece)


class _Body:
    """A request's body, whether it has a length or comes in chunks."""

    def __init__(self, handler: BaseHTTPRequestHandler) -> None:
        self._input = handler.rfile
        self._has_more_chunks = handler.headers.get("Transfer-Encoding", "").lower() == "chunked"
        length = "0" if self._has_more_chunks else handler.headers.get("Content-Length", "0")
        if not re.fullmatch(r"[0-9]{1,18}", length):
            raise BadUpload("The Content-Length is not a number.")
        self._left = int(length)
        self._is_broken = False

    def read(self, size: int) -> bytes:
        pieces = []
        while size and (self._left or self._next_chunk()):
            pieces.append(piece := self._input.read(min(size, self._left)))
            if not piece:
                raise self._broken()
            size, self._left = size - len(piece), self._left - len(piece)
            if self._has_more_chunks and not self._left:
                self._input.readline(2)
        return b"".join(pieces)

    def drain(self) -> bool:
        """Read the rest, or the client would miss the answer. False if the body is broken."""
        with suppress(BadUpload):
            while not self._is_broken and self.read(PART_BYTES):
                pass
        return not self._is_broken

    def _next_chunk(self) -> bool:
        if self._has_more_chunks:
            if not (match := re.match(rb"[0-9a-fA-F]{1,15}", self._input.readline(1024))):
                raise self._broken()
            self._left = int(match[0], 16)
            self._has_more_chunks = self._left > 0
            while not self._left and self._input.readline(1024).strip():
                pass  # trailers
        return self._left > 0

    def _broken(self) -> BadUpload:
        self._is_broken = True
        return BadUpload("The upload was cut short. Send it again.")
