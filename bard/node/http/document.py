"""A page as one document that nothing else can run in. The dashboard and `bard browse` share it."""

import base64
import hashlib
import re
from collections.abc import Container, Sequence
from functools import cache
from importlib.resources import files

from aiohttp import web

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::[0-9]{1,5})?", re.ASCII)
PRIVATE_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",  # the page's address holds the token
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def names_host(request: web.Request, hosts: Container[str]) -> bool:
    """Whether the Host header names one of these, or the address reached. It defeats DNS rebinding.

    The port is not compared, since a container or a tunnel changes it.
    """
    match = _HOST.fullmatch(request.headers.get("Host", "").lower())
    reached = request.get_extra_info("sockname") or ("",)
    return match is not None and ((name := match[1] or match[2]) in hosts or name == reached[0])


def offered_token(request: web.Request) -> bytes:
    """The bearer token, or else the one in the query."""
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        offered = request.query.get("token", "")
    return offered.strip().encode("ascii", "replace")


def page_response(package: str, scripts: tuple[str, ...], images: str) -> web.Response:
    """Answer with the page in a package's folder `static`. `images` are the allowed sources."""
    html, policy = _build(package, scripts, images)
    headers = {"Content-Security-Policy": policy}
    return web.Response(text=html, content_type="text/html", headers=headers)


@cache
def _build(package: str, scripts: tuple[str, ...], images: str) -> tuple[str, str]:
    def read(names: Sequence[str], owner: str = package) -> str:
        return "\n".join((files(owner) / "static" / name).read_text("utf-8") for name in names)

    def allow(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    style = read(["base.css"], "bard.node.http") + read(["page.css"])
    script = read(["base.js"], "bard.node.http") + read(scripts)
    html = read(["page.html"]).replace("/* style */", style).replace("/* script */", script)
    return html, (
        f"default-src 'none'; script-src {allow(script)}; style-src {allow(style)}; "
        f"connect-src 'self'; img-src {images}; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    )
