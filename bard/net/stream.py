"""One TLS connection, read by one task at a time.

TLS runs on memory buffers over a plain transport. Records are decrypted straight into the reader's
buffer, the socket is read only a little ahead of the reader, and the bytes counted are the bytes on
the wire. Every failure is an `OSError`.
"""

import asyncio
import fcntl
import ipaddress
import socket
import ssl
import termios
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

from bard.net.rates import Throttle
from bard.net.window import Paths, Sample, Window
from bard.wire.codec import Buffer

BATCH_BYTES = 256 << 10  # moved by one system call
STRANGER_READ_AHEAD_BYTES = 8 << 10
_LEAST_POLL_S, _MOST_POLL_S = 0.002, 0.1  # no event tells of an acknowledgement

# The kernel watches for half-open connections, which costs the process no wake-up.
KEEPALIVE_IDLE_S = 60
KEEPALIVE_INTERVAL_S = 10
SILENCE_S = 90


class _Scratch(threading.local):
    """Ciphertext rests here only within one callback, so all streams of a loop share it."""

    def __init__(self) -> None:
        self.view = memoryview(bytearray(BATCH_BYTES))


_scratch = _Scratch()


@dataclass
class Meter:
    sent: int = 0
    received: int = 0


class Line(NamedTuple):
    """A node's way to the outside, which all of its streams share."""

    upload: Throttle
    download: Throttle
    paths: Paths


class Stream(asyncio.BufferedProtocol):
    def __init__(self, on_connected: Callable[["Stream"], None] | None = None) -> None:
        self.host = ""
        self.relay = ""  # the member that carries this connection, if any
        self.certificate = b""  # the peer's, after the handshake
        self.is_bulk = False  # it waits for the bandwidth limits, and yields to a queue
        self.read_ahead_bytes = STRANGER_READ_AHEAD_BYTES
        self.sent = self.received = 0
        self._line: Line | None = None
        self._window: Window | None = None
        self._send_at = 0.0
        self._is_throttled = False
        self._on_connected = on_connected
        self._loop = asyncio.get_running_loop()
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._meter = Meter()
        self._odometer = (0, b"", b"")
        self._moved_at = self._loop.time()
        self._readable = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()
        self._paused = False
        self.closed = False

    # What the event loop calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(BATCH_BYTES)
        self._socket = transport.get_extra_info("socket")
        try:
            self.host = self._socket.getpeername()[0]
            _tune(self._socket)
        except OSError:  # reset before we saw it
            self.close()
            return
        if self._on_connected is not None:
            self._on_connected(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        size = self.read_ahead_bytes
        if self.is_bulk and self._line:
            size = self._line.download.quantum(size)
        return _scratch.view[:size]

    def buffer_updated(self, nbytes: int) -> None:
        self._incoming.write(_scratch.view[:nbytes])
        self._meter.received += nbytes
        self.received += nbytes
        self._readable.set()
        if self._line and (wait_s := self._line.download.charge(nbytes, self.is_bulk)):
            self._is_throttled = True
            self._loop.call_later(wait_s, self._end_throttling)
        self._steer_reading()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._become_closed()

    # What its owner calls.

    async def handshake(self, context: ssl.SSLContext) -> bytes:
        """Returns the peer's certificate."""
        if not self._incoming.pending and context.protocol == ssl.PROTOCOL_TLS_SERVER:
            await self._more()  # a connection that says nothing gets no TLS state
        server_side = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side)
        while True:
            try:
                self._tls.do_handshake()
                self.certificate = self._tls.getpeercert(binary_form=True) or b""
                return self.certificate
            except ssl.SSLWantReadError:
                pass
            finally:
                self._flush()  # after a failure, the alert that says why
            await self._more()

    async def read(self, size: int) -> bytearray:
        data = bytearray(size)
        view = memoryview(data)
        filled = 0
        while filled < size:
            if not self._incoming.pending and not self._tls.pending():
                await self._more()  # cheaper than having TLS raise
            try:
                count = cast(int, self._tls.read(size - filled, view[filled:]))
            except ssl.SSLWantReadError:
                await self._more()
                continue
            if count == 0:
                raise ConnectionError("the connection was closed")
            filled += count
        return data

    def write(self, *parts: Buffer) -> None:
        """Queue without waiting. On a closed stream, do nothing: the reader reports that."""
        if self.closed:
            return
        try:
            for part in parts:
                view = memoryview(part)
                while view:
                    view = view[self._tls.write(view) :]
        except ssl.SSLError:
            self.close()
        self._flush()

    async def room(self) -> int:
        """Wait until more may be written, and say how much."""
        began = self._loop.time()
        if self._send_at > began:
            await asyncio.sleep(self._send_at - began)
        while True:
            await self._writable.wait()
            if self.closed or self._transport.is_closing():
                raise ConnectionError("the connection was closed")
            if room := self._room_now():
                return room
            waited_s = self._loop.time() - began
            await asyncio.sleep(min(max(waited_s / 4, _LEAST_POLL_S), _MOST_POLL_S))

    def enter_tunnel(self, relay: str) -> None:
        """End the TLS session with the relay. The next handshake is with the member behind it."""
        self.relay = relay
        self.certificate = b""
        self._meter = Meter()
        self.read_ahead_bytes = STRANGER_READ_AHEAD_BYTES

    async def has_raw(self) -> bool:
        """Wait for bytes to relay. False at the end of the stream."""
        while not self._incoming.pending and not self.closed:
            await self._more()
        return self._incoming.pending > 0

    def read_raw(self, most: int) -> bytes:
        data = self._incoming.read(most)
        self._steer_reading()
        return data

    def write_raw(self, data: bytes) -> None:
        if data and not self.closed and not self._transport.is_closing():
            self._meter.sent += len(data)
            self.sent += len(data)
            self._transport.write(data)
            if self._line and (wait_s := self._line.upload.charge(len(data), self.is_bulk)):
                self._send_at = self._loop.time() + wait_s

    def backlog_bytes(self) -> int:
        return self._transport.get_write_buffer_size()

    def moved_at(self) -> float:
        """When bytes were last seen to move. Call it now and then: it notices only when called.

        The kernel's queues count too. On a slow uplink they drain for seconds after our last write.
        """
        if not self.closed and not self._transport.is_closing():
            descriptor = self._socket.fileno()
            unacknowledged = fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4))
            unread = fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4))
            odometer = (self.sent + self.received, unacknowledged, unread)
            if odometer != self._odometer:
                self._odometer = odometer
                self._moved_at = self._loop.time()
        return self._moved_at

    def become_known(self, meter: Meter, line: Line) -> None:
        """The peer has proved a key. Count its bytes on `meter`, the handshake's included."""
        if meter is not self._meter:
            meter.sent += self._meter.sent
            meter.received += self._meter.received
        self._meter = meter
        self._line = line
        self.read_ahead_bytes = 2 * BATCH_BYTES
        if not self._transport.is_closing() and not ipaddress.ip_address(self.host).is_loopback:
            self._window = Window()
            line.paths.queue_delay_s(self.host, Sample.of(self._socket))

    def hang_up(self) -> None:
        """Close once what was written has left."""
        if not self.closed:
            self._become_closed()
            self._transport.close()

    def close(self) -> None:
        if not self.closed:
            self._become_closed()
            self._transport.abort()

    def _become_closed(self) -> None:
        self.closed = True
        self._readable.set()
        self._writable.set()

    async def _more(self) -> None:
        if self.closed:
            raise ConnectionError("the connection was closed")
        self._steer_reading()
        self._readable.clear()
        await self._readable.wait()

    def _flush(self) -> None:
        self.write_raw(self._outgoing.read())

    def _room_now(self) -> int:
        if not self.is_bulk or self._line is None:
            return BATCH_BYTES
        wanted = self._line.upload.quantum(BATCH_BYTES)
        if self._window is None:
            return wanted
        sample = Sample.of(self._socket)
        delay_s = self._line.paths.queue_delay_s(self.host, sample)
        return self._window.room(sample, delay_s, self.sent, wanted)

    def _end_throttling(self) -> None:
        self._is_throttled = False
        self._steer_reading()

    def _steer_reading(self) -> None:
        pause = self._is_throttled or self._incoming.pending >= self.read_ahead_bytes
        if pause != self._paused and not self._transport.is_closing():
            self._paused = pause
            if pause:
                self._transport.pause_reading()
            else:
                self._transport.resume_reading()


def _tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_NODELAY, 1),
        (socket.TCP_KEEPIDLE, KEEPALIVE_IDLE_S),
        (socket.TCP_KEEPINTVL, KEEPALIVE_INTERVAL_S),
        (socket.TCP_USER_TIMEOUT, SILENCE_S * 1000),
    ):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)
