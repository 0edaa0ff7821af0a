"""A gateway on a thread of its own, and a client that can misbehave."""

import asyncio
import base64
import hashlib
import random
import socket
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPResponse
from types import SimpleNamespace
from urllib.parse import urlsplit

DATA = random.Random(0).randbytes(2500)
NAME = hashlib.sha256(DATA).hexdigest()
AS_RESTIC = {"User-Agent": "Go-http-client/1.1"}


@contextmanager
def serving(gateway, port=0):
    """Run a gateway on a loop of its own, and give its URL."""
    with asyncio.Runner() as runner:
        context = gateway.serving(port)
        url, stopped = runner.run(context.__aenter__()), asyncio.Event()
        thread = threading.Thread(target=runner.run, args=[stopped.wait()])
        thread.start()
        try:
            yield url
        finally:
            runner.get_loop().call_soon_threadsafe(stopped.set)
            thread.join()
            runner.run(context.__aexit__(None, None, None))


class Client:
    """Call it to make a request on one kept-alive connection."""

    def __init__(self, url, stack):
        self.url, self.stack = urlsplit(url.removeprefix("rest:")), stack
        self.address = (self.url.hostname, self.url.port)
        self.connection = stack.enter_context(closing(HTTPConnection(*self.address, timeout=30)))

    def login(self, password=None):
        return (
            "Basic " + base64.b64encode(f"restic:{password or self.url.password}".encode()).decode()
        )

    def __call__(self, method, path, body=None, password=None, **headers):
        self.connection.request(
            method, path, body, {"Authorization": self.login(password)} | headers
        )
        return read_answer(self.connection.getresponse())

    def begin(self, method, path, header="Accept: */*", body=b""):
        """Send these bytes on a new connection, and leave it open."""
        sock = self.stack.enter_context(socket.create_connection(self.address, timeout=30))
        lines = [f"{method} {path} HTTP/1.1", "Host: x", f"Authorization: {self.login()}", header]
        sock.sendall("\r\n".join([*lines, "", ""]).encode() + body)
        return sock


def read_answer(answer):
    return SimpleNamespace(
        status=answer.status, reason=answer.reason, body=answer.read(), headers=answer.headers
    )


def answer_on(sock):
    with HTTPResponse(sock) as answer:
        answer.begin()
        return read_answer(answer)
