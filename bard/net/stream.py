"""One TLS connection, read by one task at a time.

TLS runs on memory buffers over a plain transport. Records are decrypted straight into the reader's
buffer, the socket is read only a little ahead of the reader, and the bytes counted are the bytes on
the wire. Every failure is an `OSError`.
"""

import asyncio
import fcntl
import socket
import ssl
import termios
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from bard.wire.codec import Buffer

BATCH_BYTES = 256 << 10  # moved by one system call, and the most that is read ahead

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


class Stream(asyncio.BufferedProtocol):
    def __init__(self, on_connected: Callable[["Stream"], None] | None = None) -> None:
        self.host = ""
        self._on_connected = on_connected
        self._loop = asyncio.get_running_loop()
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._meter = Meter()
        self._wire_bytes = 0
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
        return _scratch.view

    def buffer_updated(self, nbytes: int) -> None:
        self._incoming.write(_scratch.view[:nbytes])
        self._meter.received += nbytes
        self._wire_bytes += nbytes
        self._readable.set()
        if self._incoming.pending >= 2 * BATCH_BYTES:
            self._paused = True
            self._transport.pause_reading()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._become_closed()

    # What its owner calls.

    async def handshake(self, context: ssl.SSLContext) -> bytes:
        """Returns the peer's certificate."""
        server_side = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side)
        while True:
            try:
                self._tls.do_handshake()
                return self._tls.getpeercert(binary_form=True) or b""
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

    async def drain(self) -> None:
        await self._writable.wait()
        if self.closed:
            raise ConnectionError("the connection was closed")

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
            odometer = (self._wire_bytes, unacknowledged, unread)
            if odometer != self._odometer:
                self._odometer = odometer
                self._moved_at = self._loop.time()
        return self._moved_at

    def charge_to(self, meter: Meter) -> None:
        """Count this stream's bytes on `meter`, the handshake's included."""
        meter.sent += self._meter.sent
        meter.received += self._meter.received
        self._meter = meter

    def hang_up(self) -> None:
        """Close after a refusal, which is short enough to leave whatever the peer does."""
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
        if self._paused:
            self._paused = False
            self._transport.resume_reading()
        self._readable.clear()
        await self._readable.wait()

    def _flush(self) -> None:
        data = self._outgoing.read()
        if data and not self.closed and not self._transport.is_closing():
            self._meter.sent += len(data)
            self._wire_bytes += len(data)
            self._transport.write(data)


def _tune(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_NODELAY, 1),
        (socket.TCP_KEEPIDLE, KEEPALIVE_IDLE_S),
        (socket.TCP_KEEPINTVL, KEEPALIVE_INTERVAL_S),
        (socket.TCP_USER_TIMEOUT, SILENCE_S * 1000),
    ):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)
