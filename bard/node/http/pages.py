"""The routes for browsers and Prometheus. They only read, and take a token, not a signature."""

import re
import secrets
import socket
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from bard.errors import BardError
from bard.home.folder import replace_private
from bard.node.http.actions import Action, Query
from bard.node.http.document import PRIVATE_HEADERS, names_host, offered_token, page_response
from bard.node.http.overview import Overview

TOKEN_FILE = "dashboard.token"
_TOKEN = re.compile(rb"[0-9a-f]{48}")
_SCRIPTS = ("kit.js", "map.js", "views.js", "live.js")


class DashboardToken:
    """The secret that opens the pages. It is made when first asked for; until then none does."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            saved = path.read_bytes().strip()
        except OSError:
            saved = b""
        self._value = saved if _TOKEN.fullmatch(saved) else None

    def routes(self) -> dict[tuple[str, str], Action]:
        return {("GET", "/v1/token"): self._get, ("POST", "/v1/token"): self._renew}

    def matches(self, offered: bytes) -> bool:
        return self._value is not None and secrets.compare_digest(offered, self._value)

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


class Pages:
    """Serves the dashboard, its data, the metrics and the health check."""

    def __init__(
        self,
        token: DashboardToken,
        hosts: Iterable[str],
        overview: Callable[[], Awaitable[Overview]],
    ) -> None:
        own = ("localhost", "127.0.0.1", "::1", socket.gethostname())
        self._hosts = {name.lower() for name in (*own, *hosts)} - {"0.0.0.0", "::"}
        self._token = token
        self._overview = overview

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
            response.headers.update(PRIVATE_HEADERS)
            return response

        return handle

    def _refusal(self, request: web.Request) -> web.Response | None:
        if not names_host(request, self._hosts):
            text = "The node does not go by this name. If it should, add it to api_hosts in "
            return web.Response(status=403, text=f"{text}bard.toml.\n")
        if not self._token.matches(offered_token(request)):
            text = "This needs the node's token. `bard dashboard` prints an address that has it.\n"
            return web.Response(status=401, text=text, headers={"WWW-Authenticate": "Bearer"})
        return None

    async def _dashboard(self) -> web.Response:
        return page_response("bard.node.http", _SCRIPTS, images="data:")

    async def _data(self) -> web.Response:
        body = (await self._overview()).page_json()
        return web.Response(body=body, content_type="application/json")

    async def _metrics(self) -> web.Response:
        from bard.node.http import metrics

        body = metrics.render(await self._overview())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _health(self, request: web.Request) -> web.Response:
        """Answer that the process is up. A restart would mend no trouble of the group's."""
        return web.Response(text="ok\n", headers=PRIVATE_HEADERS)
