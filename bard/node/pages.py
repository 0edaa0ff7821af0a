"""The routes for browsers and Prometheus. They only read, and take a token, not a signature."""

import base64
import hashlib
import re
import secrets
import socket
from collections.abc import Awaitable, Callable, Iterable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from bard.client.home import replace_private
from bard.errors import BardError
from bard.node.control import Action, Query

TOKEN_FILE = "dashboard.token"
_TOKEN = re.compile(rb"[0-9a-f]{48}")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::[0-9]{1,5})?", re.ASCII)
_SCRIPTS = ("kit.js", "map.js", "views.js", "live.js")
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",  # the page's address holds the token
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class Token:
    """Made when it is first asked for. Until then nothing opens the pages."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            saved = path.read_bytes().strip()
        except OSError:
            saved = b""
        self._value = saved if _TOKEN.fullmatch(saved) else None

    def routes(self) -> dict[tuple[str, str], Action]:
        return {("GET", "/v1/token"): self._get, ("POST", "/v1/token"): self._renew}

    def admits(self, offered: str) -> bool:
        candidate = offered.encode("ascii", "replace")
        return self._value is not None and secrets.compare_digest(candidate, self._value)

    async def _get(self, query: Query, body: bytes) -> dict[str, str]:
        return {"token": self._value.decode()} if self._value else await self._renew(query, body)

    async def _renew(self, query: Query, body: bytes) -> dict[str, str]:
        fresh = secrets.token_hex(24).encode()
        try:
            replace_private(self._path, fresh + b"\n")
        except OSError as error:
            raise BardError(
                f"The node cannot write {self._path}: {error.strerror}. Put that right first."
            ) from None
        self._value = fresh
        return {"token": fresh.decode()}


@cache
def _page() -> tuple[str, str]:
    """The dashboard as one document, and a policy that lets nothing else run in it."""

    def read(name: str) -> str:
        return (files("bard.node") / "static" / name).read_text("utf-8")

    def allow(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    style, script = read("page.css"), "\n".join(map(read, _SCRIPTS))
    html = read("page.html").replace("/* style */", style).replace("/* script */", script)
    return html, (
        f"default-src 'none'; script-src {allow(script)}; style-src {allow(style)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    )


class Pages:
    def __init__(
        self, token: Token, hosts: Iterable[str], look: Callable[[], Awaitable[dict[str, Any]]]
    ) -> None:
        own = ("localhost", "127.0.0.1", "::1", socket.gethostname())
        self._hosts = {name.lower() for name in (*own, *hosts)} - {"0.0.0.0", "::"}
        self._token = token
        self._look = look

    def routes(self) -> dict[str, Handler]:
        return {
            "/": self._guarded(self._dashboard),
            "/dashboard.json": self._guarded(self._data),
            "/metrics": self._guarded(self._metrics),
            "/healthz": self._health,
        }

    def _guarded(self, answer: Callable[[], Awaitable[web.Response]]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            refusal = self._refusal(request)
            response = await answer() if refusal is None else refusal
            response.headers.update(_HEADERS)
            return response

        return handle

    def _refusal(self, request: web.Request) -> web.Response | None:
        if not self._is_own_host(request):
            text = "The node does not go by this name. If it should, add it to api_hosts in "
            return web.Response(status=403, text=f"{text}bard.toml.\n")
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            offered = request.query.get("token", "")
        if not self._token.admits(offered.strip()):
            text = "This needs the node's token. `bard dashboard` prints an address that has it.\n"
            return web.Response(status=401, text=text, headers={"WWW-Authenticate": "Bearer"})
        return None

    def _is_own_host(self, request: web.Request) -> bool:
        """A site that points its own name at this machine must not pass for the node.

        The port is not compared, since a container or a tunnel changes it.
        """
        match = _HOST.fullmatch(request.headers.get("Host", "").lower())
        reached = request.get_extra_info("sockname") or ("",)
        return match is not None and (match[1] or match[2]) in {*self._hosts, reached[0]}

    async def _dashboard(self) -> web.Response:
        html, policy = _page()
        headers = {"Content-Security-Policy": policy}
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def _data(self) -> web.Response:
        body = msgspec.json.encode(await self._look())
        return web.Response(body=body, content_type="application/json")

    async def _metrics(self) -> web.Response:
        from bard.node import metrics

        body = metrics.render(await self._look())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _health(self, request: web.Request) -> web.Response:
        """Says nothing of the group: restarting this node would not mend that."""
        return web.Response(text="ok\n", headers=_HEADERS)
