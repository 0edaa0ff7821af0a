"""One TLS connection, read by one task at a time.

TLS runs on memory buffers over a plain transport. Records are decrypted straight into the reader's
buffer, the socket is read only a little ahead of the reader, and the bytes counted are the bytes on
the wire. Every failure is an `OSError`.
"""

import asyncio
import ipaddress
import socket
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast
from weakref import WeakValueDictionary

from bard.net.rates import Throttle
from bard.net.window import LEAST_POLL_S, MOST_POLL_S, BaseRoundTrips, Sample, Window, WindowShare
from bard.system import sockets
from bard.wire.codec import Buffer

BATCH_BYTES = 256 << 10  # moved by one system call
UNPROVEN_READ_AHEAD_BYTES = 8 << 10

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
class ByteCounter:
    """The bytes on the wire to and from one member."""

    sent: int = 0
    received: int = 0


class Bandwidth(NamedTuple):
    """What all of a node's streams share: its bandwidth limits, and what it knows of paths."""

    upload: Throttle
    download: Throttle
    round_trips: BaseRoundTrips
    windows: WeakValueDictionary[str, Window]  # by host, for as long as it has a connection

    @classmethod
    def limited_by(cls, upload: Throttle, download: Throttle) -> "Bandwidth":
        return cls(upload, download, BaseRoundTrips(), WeakValueDictionary())


class Stream(asyncio.BufferedProtocol):
    def __init__(self, on_connected: Callable[["Stream"], None] | None = None) -> None:
        self.host = ""
        self.relay = ""  # the member that carries this connection, if any
        self.certificate = b""  # the peer's, after the handshake
        self.is_bulk = False  # it waits for the bandwidth limits, and yields to a queue
        self.read_ahead_bytes = UNPROVEN_READ_AHEAD_BYTES
        self.sent = self.received = 0
        self._bandwidth: Bandwidth | None = None
        self._window: WindowShare | None = None
        self._send_at = 0.0
        self._is_throttled = False
        self._on_connected = on_connected
        self._loop = asyncio.get_running_loop()
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._counter = ByteCounter()
        self._progress = (0, 0, 0)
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
        if self.is_bulk and self._bandwidth:
            size = self._bandwidth.download.quantum(size)
        return _scratch.view[:size]

    def buffer_updated(self, nbytes: int) -> None:
        self._incoming.write(_scratch.view[:nbytes])
        self._counter.received += nbytes
        self.received += nbytes
        self._readable.set()
        if self._bandwidth and (wait_s := self._bandwidth.download.charge(nbytes, self.is_bulk)):
            self._is_throttled = True
            self._loop.call_later(wait_s, self._end_throttling)
        self._pause_or_resume_reading()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._become_closed()

    # What its owner calls.

    async def handshake(self, context: ssl.SSLContext) -> bytes:
        """Do the TLS handshake, and return the peer's certificate."""
        if not self._incoming.pending and context.protocol == ssl.PROTOCOL_TLS_SERVER:
            await self._wait_for_data()  # a connection that says nothing gets no TLS state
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
            await self._wait_for_data()

    async def read(self, size: int) -> bytearray:
        """Read exactly `size` decrypted bytes."""
        data = bytearray(size)
        view = memoryview(data)
        filled, incoming, read = 0, self._incoming, self._tls.read
        while filled < size:
            if not incoming.pending and not self._tls.pending():
                await self._wait_for_data()  # cheaper than having TLS raise
            try:
                count: int = read(size - filled, view[filled:])  # type: ignore[assignment]
            except ssl.SSLWantReadError:
                await self._wait_for_data()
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
            await asyncio.sleep(min(max(waited_s / 4, LEAST_POLL_S), MOST_POLL_S))

    def enter_tunnel(self, relay: str) -> None:
        """End the TLS session with the relay. The next handshake is with the member behind it."""
        self.relay = relay
        self.certificate = b""
        self._counter = ByteCounter()
        self.read_ahead_bytes = UNPROVEN_READ_AHEAD_BYTES

    async def has_raw(self) -> bool:
        """Wait for bytes to relay. False at the end of the stream."""
        while not self._incoming.pending and not self.closed:
            await self._wait_for_data()
        return self._incoming.pending > 0

    def read_raw(self, most: int) -> bytes:
        """Take up to `most` bytes that have arrived, without decrypting them."""
        data = self._incoming.read(most)
        self._pause_or_resume_reading()
        return data

    def write_raw(self, data: bytes) -> None:
        """Queue bytes without encrypting them, and charge them to the upload limit."""
        if data and not self.closed and not self._transport.is_closing():
            self._counter.sent += len(data)
            self.sent += len(data)
            self._transport.write(data)
            if self._bandwidth and (
                wait_s := self._bandwidth.upload.charge(len(data), self.is_bulk)
            ):
                self._send_at = self._loop.time() + wait_s

    def backlog_bytes(self) -> int:
        return self._transport.get_write_buffer_size()

    def moved_at(self) -> float:
        """When bytes were last seen to move. Call it now and then: it notices only when called.

        The kernel's queues count too. On a slow uplink they drain for seconds after our last write.
        """
        if not self.closed and not self._transport.is_closing():
            unacknowledged = sockets.unacknowledged_bytes(self._socket)
            unread = sockets.unread_bytes(self._socket)
            progress = (self.sent + self.received, unacknowledged, unread)
            if progress != self._progress:
                self._progress = progress
                self._moved_at = self._loop.time()
        return self._moved_at

    def mark_proven(self, counter: ByteCounter, bandwidth: Bandwidth) -> None:
        """Treat the peer as a member, now that it has proved a key.

        Its bytes count on `counter`, the handshake's included, and the bandwidth limits apply.
        """
        if counter is not self._counter:
            counter.sent += self._counter.sent
            counter.received += self._counter.received
        self._counter = counter
        self._bandwidth = bandwidth
        self.read_ahead_bytes = 2 * BATCH_BYTES
        if self._transport.is_closing() or not sockets.tells_round_trips():
            return
        if not ipaddress.ip_address(self.host).is_loopback:
            self._window = WindowShare(bandwidth.windows.setdefault(self.host, Window()))
            bandwidth.round_trips.queue_delay_s(self.host, Sample.of(self._socket))

    def close_after_flush(self) -> None:
        """Close once what was written has left."""
        if not self.closed:
            self._become_closed()
            self._transport.close()

    def close(self) -> None:
        """Close at once, dropping whatever has not left."""
        if not self.closed:
            self._become_closed()
            self._transport.abort()

    def _become_closed(self) -> None:
        self.closed = True
        self._readable.set()
        self._writable.set()

    async def _wait_for_data(self) -> None:
        if self.closed:
            raise ConnectionError("the connection was closed")
        self._pause_or_resume_reading()
        self._readable.clear()
        await self._readable.wait()

    def _flush(self) -> None:
        self.write_raw(self._outgoing.read())

    def _room_now(self) -> int:
        """How much the upload limit and the window allow now. Only bulk is held back."""
        if not self.is_bulk or self._bandwidth is None:
            return BATCH_BYTES
        wanted = self._bandwidth.upload.quantum(BATCH_BYTES)
        if self._window is None:
            return wanted
        sample = Sample.of(self._socket)
        delay_s = self._bandwidth.round_trips.queue_delay_s(self.host, sample)
        return self._window.room(sample, delay_s, self.sent, wanted, self._loop.time())

    def _end_throttling(self) -> None:
        self._is_throttled = False
        self._pause_or_resume_reading()

    def _pause_or_resume_reading(self) -> None:
        pause = self._is_throttled or self._incoming.pending >= self.read_ahead_bytes
        if pause != self._paused and not self._transport.is_closing():
            self._paused = pause
            if pause:
                self._transport.pause_reading()
            else:
                self._transport.resume_reading()


def _tune(connection: socket.socket) -> None:
    """Turn on TCP keepalives, and turn off Nagle's delay."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sockets.watch_for_silence(connection, KEEPALIVE_IDLE_S, KEEPALIVE_INTERVAL_S, SILENCE_S)
