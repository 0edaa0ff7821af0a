"""The client of one's own node: an `ObjectStore`, and the node's reports.

Built on `http.client`, which imports in a tenth of aiohttp's time and sends a buffer uncopied.
"""

import builtins
import json
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, IncompleteRead
from typing import Any, TypeVar
from urllib.parse import quote

from bard.archive.store import MAX_OBJECT_BYTES, Listed, decode_range
from bard.client.lent_memory import LentMemory
from bard.doubt import Doubt
from bard.errors import BardError, Malformed
from bard.home.answers import (
    Checkup,
    DeviceStatus,
    ExportedProof,
    LogEntry,
    ObjectCheck,
    TrashedObject,
)
from bard.home.signing import ERRORS, SIGNATURE, SignedFields, verify_answer
from bard.home.status import Status, from_json
from bard.net.address import Address
from bard.system.shared_memory import SharedMemory
from bard.units import format_duration
from bard.wire.codec import Buffer
from bard.wire.signed import Signer

T = TypeVar("T")

_OBJECT_TIMEOUT_S = 600.0  # of silence: a node at work sends a sign of life every two minutes
_REPORT_TIMEOUT_S = 30.0
_MAX_ANSWER_BYTES = 1 << 30
_LEAST_LENT_BYTES = 1 << 20
_PAGE_OBJECTS = 32_768
_CUT_SHORT = (BrokenPipeError, ConnectionResetError, IncompleteRead)


class NodeDown(BardError):
    """One's own node gave no answer."""


class Abandoned(BardError):
    """A request was given up by the one who made it."""


class _Dropped(Exception):
    """The connection ended under a request that must not be repeated as it is."""


class Cancellation:
    """Lets one thread end the requests that another makes inside `run`.

    Their connection is closed, at which the node stops their transfer.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_cancelled = False
        self._socket: socket.socket | None = None

    def run(self, function: Callable[[], T]) -> T:
        """Call a function. After `cancel`, its requests to any `NodeClient` raise `Abandoned`."""
        token = _cancellation.set(self)
        try:
            return function()
        finally:
            _cancellation.reset(token)

    def cancel(self) -> None:
        with self._lock:
            self._is_cancelled = True
            _hang_up(self._socket)

    @contextmanager
    def covering(self, sock: socket.socket) -> Iterator[None]:
        """Have `cancel` close this socket while the block runs."""
        try:
            with self._lock:
                self._check()
                self._socket = sock
            yield
        finally:
            with self._lock:
                self._socket = None
                self._check()

    def _check(self) -> None:
        if self._is_cancelled:
            raise Abandoned("The request was given up.")


_cancellation: ContextVar[Cancellation] = ContextVar("cancellation")


def _hang_up(sock: socket.socket | None) -> None:
    """End a connection, and wake the thread that waits on it."""
    if sock is not None:
        with suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)


class NodeClient:
    """Makes signed requests, from any thread: each borrows a kept-alive connection."""

    def __init__(self, address: Address, signer: Signer, start_command: str = "bard node run"):
        self._address = address
        self._signer = signer
        self._start_command = start_command
        self._lock = threading.Lock()
        self._idle: list[HTTPConnection] = []
        self._busy: set[HTTPConnection] = set()
        self._closings = 0
        self._memory = LentMemory()
        self._has_met_large = False  # Until then, an answer is likely too small to be worth memory.

    def put(self, name: str, data: Buffer, headroom: bool = False) -> None:
        size = memoryview(data).nbytes
        if _LEAST_LENT_BYTES <= size <= MAX_OBJECT_BYTES:
            with self._lending() as memory:
                if memory:
                    memory.map[:size] = data
                    query = f"memory={memory.address}&size={size}{'&headroom=1' * headroom}"
                    self._request("PUT", f"/v1/lent/{quote(name)}?{query}", is_once=True)
                    return
        self._request("PUT", f"/v1/objects/{quote(name)}{'?headroom=1' * headroom}", data)

    def get(self, name: str) -> bytes:
        if self._has_met_large and (data := self._get_lent(name)) is not None:
            return data
        data = self._request("GET", f"/v1/objects/{quote(name)}")
        self._has_met_large |= len(data) >= _LEAST_LENT_BYTES
        return data

    def get_unchecked(self, name: str) -> bytes:
        data = self._get_lent(name, "&unchecked=1")
        return self.get(name) if data is None else data

    def _get_lent(self, name: str, options: str = "") -> bytes | None:
        """Fetch an object through lent memory, or return None if that is of no use."""
        with self._lending() as memory:
            if memory:
                target = f"/v1/lent/{quote(name)}?memory={memory.address}{options}"
                return memory.map[: int(self._request("GET", target, is_once=True))]
        return None

    @contextmanager
    def _lending(self) -> Iterator[SharedMemory | None]:
        """Yield memory for one request. If it is of no use, the caller goes on past the block."""
        try:
            with self._memory.lend() as memory:
                yield memory
        except Malformed:  # an older node, another user's, or one in a container
            self._memory.is_usable = False
            self._memory.close()
        except _Dropped:
            pass

    def get_range(self, name: str, start: int, stop: int) -> tuple[int, bytes]:
        try:
            return decode_range(self._ask_for_range(name, start, stop))
        except Malformed:  # an older node, which serves only whole objects
            return 0, self.get(name)

    def _ask_for_range(self, name: str, start: int, stop: int) -> bytes:
        return self._request("GET", f"/v1/ranges/{quote(name)}?start={start}&stop={stop}")

    def list(self, prefix: str) -> list[Listed]:
        found: list[Listed] = []
        while True:
            after = found[-1].name if found else ""
            target = (
                f"/v1/objects?prefix={quote(prefix)}&after={quote(after)}&limit={_PAGE_OBJECTS}"
            )
            page = json.loads(self._request("GET", target))
            # An older node knows of no pages, and gives everything each time.
            new = [Listed(one["name"], one["size"]) for one in page if one["name"] > after]
            found += new
            if len(new) != _PAGE_OBJECTS:
                return found

    def delete(self, name: str) -> None:
        self._request("DELETE", f"/v1/objects/{quote(name)}")

    def doubt(self, prefix: str) -> Doubt:
        """Ask what a listing of `prefix` may lack."""
        try:
            found = json.loads(self._request("GET", f"/v1/doubt?prefix={quote(prefix)}"))
        except Malformed:  # a node that has run since before the route existed
            return Doubt()
        return Doubt(tuple(found["unheard"]), tuple(found["names"]), found["is_unbounded"])

    def readers_version(self) -> int:
        """The group's version. Until that rises, any member's bard can read what is stored."""
        try:
            return int(json.loads(self._request("GET", "/v1/version"))["group"])
        except Malformed:  # an older node
            return 1

    def read_status(self) -> Status:
        return from_json(self.status(), Status)

    def status(
        self, timeout_s: float = _REPORT_TIMEOUT_S, max_age_ms: int | None = None
    ) -> dict[str, Any]:
        """Fetch the status report as plain JSON, with just the keys that the node sent."""
        target = "/v1/status" + f"?max_age_ms={max_age_ms}" * bool(max_age_ms)
        return dict(json.loads(self._request("GET", target, timeout_s=timeout_s)))

    def read_log(self, from_height: int = 0) -> builtins.list[LogEntry]:
        return from_json(self.log(from_height), list[LogEntry])

    def log(self, from_height: int = 0) -> builtins.list[dict[str, Any]]:
        """Fetch the log's entries as plain JSON, with just the keys that the node sent."""
        answer = self._request("GET", f"/v1/log?from={from_height}", timeout_s=_REPORT_TIMEOUT_S)
        return list(json.loads(answer))

    def trash(self) -> builtins.list[TrashedObject]:
        return from_json(json.loads(self._request("GET", "/v1/trash")), list[TrashedObject])

    def survey(self) -> builtins.list[str]:
        """Compare the node's catalogue with the storers' lists. Returns who gave none."""
        return list(json.loads(self._request("POST", "/v1/survey"))["unanswered"])

    def check(self, name: str, read_data: bool) -> ObjectCheck:
        """Challenge every shard of an object or, with `read_data`, read them all."""
        target = f"/v1/check?name={quote(name)}{'&read_data=1' * read_data}"
        return from_json(json.loads(self._request("POST", target)), ObjectCheck)

    def repair(self, name: str) -> bool:
        """Rebuild an object's missing shards. Returns whether there was anything to do."""
        return bool(json.loads(self._request("POST", f"/v1/repair?name={quote(name)}"))["repaired"])

    def checkup(self) -> Checkup:
        """Ask what the other members see of this one, and how its disk and leases are."""
        return from_json(json.loads(self._request("POST", "/v1/checkup")), Checkup)

    def evidence(self) -> builtins.list[ExportedProof]:
        return from_json(json.loads(self._request("GET", "/v1/evidence")), list[ExportedProof])

    def rosters(self) -> bytes:
        """Fetch an encoded `roster_sync.Rosters`."""
        return self._request("GET", "/v1/rosters")

    def change_roster(self, change: bytes) -> None:
        """Submit an encoded `membership.Change`, and return when it is in force."""
        self._request("POST", "/v1/rosters", change)

    def plan_rescue(self, without: bytes) -> bytes:
        """Fetch the encoded `rescue.Plan` that leaves out an encoded list of names."""
        return self._request("POST", "/v1/rescue/plan", without)

    def rescue(self, rescue: bytes) -> None:
        """Submit an encoded `rescue.Rescue`, and return when it is in force."""
        self._request("POST", "/v1/rescue", rescue)

    def devices(self) -> builtins.list[DeviceStatus]:
        return from_json(json.loads(self._request("GET", "/v1/devices")), list[DeviceStatus])

    def add_device(self, name: str, expires_ms: int, seed: bytes) -> bytes:
        """List a device whose code has the key of this seed. Returns an encoded `Credentials`."""
        target = f"/v1/devices?name={quote(name)}&expires_ms={expires_ms}"
        return self._request("POST", target, seed)

    def remove_device(self, name: str) -> None:
        self._request("DELETE", f"/v1/devices?name={quote(name)}")

    def token(self, renew: bool = False) -> str:
        """Fetch the token of the dashboard and the metrics. Renewing it shuts out the old one."""
        method = "POST" if renew else "GET"
        answer = self._request(method, "/v1/token", timeout_s=_REPORT_TIMEOUT_S)
        return str(json.loads(answer)["token"])

    def close(self) -> None:
        """Close the connections, which also wakes the threads that still wait for an answer."""
        with self._lock:
            self._closings += 1
            while self._idle:
                self._idle.pop().close()
            for connection in self._busy:
                _hang_up(connection.sock)
        self._memory.close()

    def _request(
        self,
        method: str,
        target: str,
        body: Buffer = b"",
        timeout_s: float = _OBJECT_TIMEOUT_S,
        is_once: bool = False,
    ) -> bytes:
        closings, may_repeat = self._closings, True
        while True:
            with self._lock:
                reused = bool(self._idle)
                connection = self._idle.pop() if reused else HTTPConnection(*self._address)
                self._busy.add(connection)
            keep = False
            try:
                status, answer = self._exchange(connection, method, target, body, timeout_s)
                keep = status < 300
            except (OSError, HTTPException) as error:
                # The node drops a connection that is idle, or whose client was suspended in the
                # middle of a request. Every request is safe to repeat.
                is_dropped = not isinstance(error, TimeoutError) and closings == self._closings
                if is_dropped and (reused or (may_repeat and isinstance(error, _CUT_SHORT))):
                    if is_once:
                        raise _Dropped from None
                    may_repeat &= reused
                    continue
                raise NodeDown(self._explain(error, timeout_s)) from None
            finally:
                self._give_back(connection, keep)
            if status < 300:
                return answer
            if status == HTTPStatus.REQUEST_TIMEOUT and may_repeat:
                may_repeat = False
                continue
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
        self, connection: HTTPConnection, method: str, target: str, body: Buffer, timeout_s: float
    ) -> tuple[int, bytes]:
        connection.timeout = timeout_s
        if connection.sock is None:
            connection.connect()
        connection.sock.settimeout(timeout_s)
        with _cancellation.get(Cancellation()).covering(connection.sock):
            return self._ask(connection, method, target, body)

    def _ask(
        self, connection: HTTPConnection, method: str, target: str, body: Buffer
    ) -> tuple[int, bytes]:
        """Send a signed request, and return the status and body of the node's signed answer."""
        fields = SignedFields.fresh(method, target, body, time.time_ns() // 1_000_000)
        headers = fields.headers(self._signer)
        connection.request(method, target, body or None, headers)
        with connection.getresponse() as response:
            signature = response.getheader(SIGNATURE, "")
            if signature and response.length is not None and response.length <= _MAX_ANSWER_BYTES:
                answer = response.read()
                asked = headers[SIGNATURE]
                if verify_answer(self._signer, asked, response.status, answer, signature):
                    return response.status, answer
        raise NodeDown(
            f"What answers at {self._address} is not {self._signer.name}'s node. "
            "Check `api` in bard.toml, and whether another program took that port."
        )

    def _explain(self, error: Exception, timeout_s: float) -> str:
        node, start = f"The node of {self._signer.name}", f"`{self._start_command}`"
        if isinstance(error, ConnectionRefusedError):
            return f"{node} is not running: start it with {start}."
        if isinstance(error, TimeoutError):
            waited = format_duration(timeout_s * 1000)
            return f"{node} has not answered for {waited}. See bard.log in its home, or restart it."
        if isinstance(error, ConnectionError | HTTPException):
            return f"{node} stopped while answering: start it with {start}, then try again."
        return f"{node} cannot be reached at {self._address} ({error}). Check `api` in bard.toml."
