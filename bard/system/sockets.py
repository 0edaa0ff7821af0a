"""TCP options, and what the kernel tells of a connection."""

import fcntl
import socket
import struct
import termios
from contextlib import suppress
from pathlib import Path

from bard.system import IS_MACOS, offered, uses_linux

_TCP_INFO = struct.Struct("16xI48xI48xQ20xI")  # of Linux's `struct tcp_info`
# Of macOS. Python has no names for them.
_SO_NWRITE = 0x1024
_TCP_RXT_CONNDROPTIME = 0x80


def watch_for_silence(connection: socket.socket, idle_s: int, every_s: int, limit_s: int) -> None:
    """Have the kernel probe an idle connection, and end one that is silent for `limit_s`."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    options = [
        (getattr(socket, "TCP_KEEPALIVE" if IS_MACOS else "TCP_KEEPIDLE", None), idle_s),
        (getattr(socket, "TCP_KEEPINTVL", None), every_s),
    ]
    if (timeout := offered(socket, "TCP_USER_TIMEOUT")) is not None:
        options.append((timeout, limit_s * 1000))
    else:
        probes = max(1, (limit_s - idle_s) // every_s)
        options.append((getattr(socket, "TCP_KEEPCNT", None), probes))
        options.append((_TCP_RXT_CONNDROPTIME if IS_MACOS else None, limit_s))
    for option, value in options:
        if option is not None:
            with suppress(OSError):  # The connection works without it.
                connection.setsockopt(socket.IPPROTO_TCP, option, value)


def unacknowledged_bytes(connection: socket.socket) -> int:
    """What the kernel holds for the peer. 0 if it does not tell, or the connection is closing."""
    with suppress(OSError, ValueError):
        if IS_MACOS:
            return connection.getsockopt(socket.SOL_SOCKET, _SO_NWRITE)
        if uses_linux():
            return _ask(connection, termios.TIOCOUTQ)
    return 0


def unread_bytes(connection: socket.socket) -> int:
    """What the kernel holds for us."""
    return _ask(connection, termios.FIONREAD)


def _ask(connection: socket.socket, request: int) -> int:
    return int(struct.unpack("i", fcntl.ioctl(connection.fileno(), request, bytes(4)))[0])


def tells_round_trips() -> bool:
    """Whether `round_trips` works here."""
    return uses_linux() and hasattr(socket, "TCP_INFO")


def round_trips(connection: socket.socket) -> tuple[int, float, int, float]:
    """The segment size, round trip, bytes acknowledged and least round trip. Times are seconds."""
    info = connection.getsockopt(socket.IPPROTO_TCP, vars(socket)["TCP_INFO"], _TCP_INFO.size)
    segment, round_trip_us, acknowledged, least_us = _TCP_INFO.unpack(info)
    return segment, round_trip_us / 1e6, acknowledged, least_us / 1e6


def ephemeral_ports() -> range:
    """The ports that the kernel gives to outgoing connections.

    A node must not use one, since any connection may take it while the node is stopped.
    """
    if uses_linux():
        with suppress(OSError):
            low, high = Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()
            return range(int(low), int(high) + 1)
    return range(32_768, 65_536)


def hand_over_port(holder: socket.socket) -> None:
    """Let a node listen on the port that `holder` is bound to. On Linux nobody else can take it."""
    if uses_linux():
        # Linux lets two sockets share a port if both have this option when the second binds.
        # A node sets it before it binds, and a rival caller only afterwards.
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    else:
        holder.close()
