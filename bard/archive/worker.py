"""The inside of a worker process, and the frames that it shares with `processes`."""

import gc
import os
import pickle
import socket
from collections.abc import Sequence

READY = b"!"
_LENGTH_BYTES = 4


def send(sock: socket.socket, data: bytes, fds: Sequence[int] = ()) -> None:
    length = len(data).to_bytes(_LENGTH_BYTES, "little")
    sent = socket.send_fds(sock, [length], fds) if fds else 0
    sock.sendall(length[sent:] + data)


def receive(sock: socket.socket) -> tuple[bytes, list[int]]:
    """Wait for a frame, and the descriptor that may come with it. Raises `OSError` at the end."""
    start, fds, _, _ = socket.recv_fds(sock, _LENGTH_BYTES, 1)
    length = start + _exactly(sock, _LENGTH_BYTES - len(start))
    return _exactly(sock, int.from_bytes(length, "little")), fds


def _exactly(sock: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := sock.recv(size - len(data), socket.MSG_WAITALL)):
            raise ConnectionError("The other process has ended.")
        data += more
    return data


def serve(fd: int, pickled_work: bytes) -> None:
    """Do jobs until the caller is gone. Any error ends the process, and the caller takes over."""
    work, sock = pickle.loads(pickled_work), socket.socket(fileno=fd)
    gc.freeze()
    sock.sendall(READY)
    while True:
        batch, (folder_fd,) = receive(sock)
        answer = work(folder_fd, batch)
        os.close(folder_fd)
        send(sock, answer)
