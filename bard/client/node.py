"""The client of one's own node: an `ObjectStore`, and the node's reports.

Built on `http.client`, which imports in a tenth of aiohttp's time and sends a buffer uncopied.
"""

import builtins
import json
import socket
import threading
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import quote

from bard.archive.store import Listed
from bard.client.address import Address
from bard.client.signing import ERRORS, SIGNATURE, Claim, answer_holds
from bard.errors import BardError
from bard.units import format_duration
from bard.wire.codec import Buffer
from bard.wire.signed import Signer

_OBJECT_PATIENCE_S = 600.0  # the node gives up on slow peers by itself, long before this
_REPORT_PATIENCE_S = 30.0
_MAX_ANSWER_BYTES = 1 << 30


class NodeDown(BardError):
    """One's own node gave no answer."""


class NodeClient:
    """Safe to call from several threads: each request borrows a kept-alive connection."""

    def __init__(self, address: Address, signer: Signer, start_command: str = "bard node run"):
        self._address = address
        self._signer = signer
        self._start_command = start_command
        self._lock = threading.Lock()
        self._idle: list[HTTPConnection] = []
        self._busy: set[HTTPConnection] = set()

    def put(self, name: str, data: Buffer, headroom: bool = False) -> None:
        self._request("PUT", f"/v1/objects/{quote(name)}{'?headroom=1' * headroom}", data)

    def get(self, name: str) -> bytes:
        return self._request("GET", f"/v1/objects/{quote(name)}")

    def list(self, prefix: str) -> list[Listed]:
        entries = json.loads(self._request("GET", f"/v1/objects?prefix={quote(prefix)}"))
        return [Listed(entry["name"], entry["size"]) for entry in entries]

    def delete(self, name: str) -> None:
        self._request("DELETE", f"/v1/objects/{quote(name)}")

    def status(self, patience_s: float = _REPORT_PATIENCE_S) -> dict[str, Any]:
        return dict(json.loads(self._request("GET", "/v1/status", patience_s=patience_s)))

    def log(self, from_height: int = 0) -> builtins.list[dict[str, Any]]:
        answer = self._request("GET", f"/v1/log?from={from_height}", patience_s=_REPORT_PATIENCE_S)
        return list(json.loads(answer))

    def survey(self) -> builtins.list[str]:
        """Compare the node's catalogue with the storers' lists. Returns who gave none."""
        return list(json.loads(self._request("POST", "/v1/survey"))["unanswered"])

    def check(self, name: str, read_data: bool) -> dict[str, Any]:
        target = f"/v1/check?name={quote(name)}{'&read_data=1' * read_data}"
        return dict(json.loads(self._request("POST", target)))

    def repair(self, name: str) -> bool:
        return bool(json.loads(self._request("POST", f"/v1/repair?name={quote(name)}"))["repaired"])

    def checkup(self) -> dict[str, Any]:
        """What the other members see of this one, and the state of its disk and leases."""
        return dict(json.loads(self._request("POST", "/v1/checkup")))

    def evidence(self) -> builtins.list[dict[str, Any]]:
        return list(json.loads(self._request("GET", "/v1/evidence")))

    def rosters(self) -> bytes:
        """An encoded `liaison.Rosters`."""
        return self._request("GET", "/v1/rosters")

    def change_roster(self, change: bytes) -> None:
        """Takes an encoded `membership.Change`, and returns when it governs."""
        self._request("POST", "/v1/rosters", change)

    def token(self, renew: bool = False) -> str:
        """What opens the dashboard and the metrics. Renewing it shuts out whoever has the old."""
        method = "POST" if renew else "GET"
        answer = self._request(method, "/v1/token", patience_s=_REPORT_PATIENCE_S)
        return str(json.loads(answer)["token"])

    def close(self) -> None:
        """Also wakes the threads that still wait for an answer."""
        with self._lock:
            while self._idle:
                self._idle.pop().close()
            for connection in self._busy:
                if (sock := connection.sock) is not None:
                    with suppress(OSError):
                        sock.shutdown(socket.SHUT_RDWR)

    def _request(
        self, method: str, target: str, body: Buffer = b"", patience_s: float = _OBJECT_PATIENCE_S
    ) -> bytes:
        while True:
            with self._lock:
                reused = bool(self._idle)
                connection = self._idle.pop() if reused else HTTPConnection(*self._address)
                self._busy.add(connection)
            keep = False
            try:
                status, answer = self._exchange(connection, method, target, body, patience_s)
                keep = status < 300
            except (OSError, HTTPException) as error:
                # The node may have closed an idle connection. Every request is safe to repeat.
                if reused and not isinstance(error, TimeoutError):
                    continue
                raise NodeDown(self._explain(error, patience_s)) from None
            finally:
                self._give_back(connection, keep)
            if status < 300:
                return answer
            failure = json.loads(answer)
            kind, _ = ERRORS.get(failure["error"], ERRORS["failed"])
            raise kind(failure["message"])

    def _give_back(self, connection: HTTPConnection, keep: bool) -> None:
        with self._lock:
            self._busy.remove(connection)
            if keep:
                self._idle.append(connection)
            else:
                connection.close()

    def _exchange(
        self, connection: HTTPConnection, method: str, target: str, body: Buffer, patience_s: float
    ) -> tuple[int, bytes]:
        connection.timeout = patience_s
        if connection.sock is None:
            connection.connect()
        connection.sock.settimeout(patience_s)
        claim = Claim.fresh(method, target, body, time.time_ns() // 1_000_000)
        headers = claim.headers(self._signer)
        connection.request(method, target, body or None, headers)
        with connection.getresponse() as response:
            signature = response.getheader(SIGNATURE, "")
            if signature and response.length is not None and response.length <= _MAX_ANSWER_BYTES:
                answer = response.read()
                asked = headers[SIGNATURE]
                if answer_holds(self._signer, asked, response.status, answer, signature):
                    return response.status, answer
        raise NodeDown(
            f"What answers at {self._address} is not {self._signer.name}'s node. "
            "Check `api` in bard.toml, and whether another program took that port."
        )

    def _explain(self, error: Exception, patience_s: float) -> str:
        node, start = f"The node of {self._signer.name}", f"`{self._start_command}`"
        if isinstance(error, ConnectionRefusedError):
            return f"{node} is not running: start it with {start}."
        if isinstance(error, TimeoutError):
            waited = format_duration(patience_s * 1000)
            return f"{node} has not answered for {waited}. See bard.log in its home, or restart it."
        if isinstance(error, ConnectionError | HTTPException):
            return f"{node} stopped while answering: start it with {start}, then try again."
        return f"{node} cannot be reached at {self._address} ({error}). Check `api` in bard.toml."
