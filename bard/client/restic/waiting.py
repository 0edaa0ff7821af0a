"""Keeps restic waiting while the group is slow, without promising it anything.

restic gives up on a request when no byte of either body has moved for five minutes, and a pack can
take far longer than that to reach the storers. A 200 must wait until it has. So a slow request is
answered with `303 See Other`, whose body drips for as long as the work lasts. restic reads that
body to its end, follows the redirect, and there gets the true answer.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

from aiohttp import web

from bard.client.restic.refusals import refusal
from bard.node.http.stalls import send_continue

T = TypeVar("T")

FILLER_BYTES = 2000  # Go's client reads at most 2 KiB of a redirect's body
LEAST_PAUSE_S = 1.0
_MOST_PAUSE_S = 60.0
_PAUSES_PER_WAIT = 200  # Pauses grow with the time waited, so that the filler lasts 19 hours.
_KEPT_S = 60.0  # an answer that nobody has come for
_KEY = "answer"


def is_restic(request: web.Request) -> bool:
    """Whether the client is built on Go's, like restic. Others may not wait out a redirect."""
    return request.headers.get("User-Agent", "").startswith("Go-http-client/")


async def drip(response: web.StreamResponse, filler: bytes, work: asyncio.Future[Any]) -> bytes:
    """Send `filler` a byte at a time until the work is done, and return what is left of it.

    The work is cancelled if this is, or if the client goes.
    """
    waited_s = 0.0
    try:
        while True:
            pause_s = min(max(LEAST_PAUSE_S, waited_s / _PAUSES_PER_WAIT), _MOST_PAUSE_S)
            if await _ends_within(work, pause_s):
                return filler
            waited_s += pause_s
            await response.write(filler[:1])
            filler = filler[1:]
    finally:
        work.cancel()


async def _ends_within(work: asyncio.Future[Any], seconds: float) -> bool:
    await asyncio.wait([work], timeout=seconds)
    return work.done()


class Redirects(Generic[T]):
    """Runs requests, and keeps the answer to each slow one until its client comes for it."""

    def __init__(self) -> None:
        self._answers: dict[str, T] = {}

    async def answer(
        self, request: web.Request, make_answer: Callable[[web.Request], Awaitable[T]]
    ) -> T | web.StreamResponse:
        """Return the request's answer, or the redirect that was sent in its place."""
        if (key := request.query.get(_KEY)) is not None:
            if key not in self._answers:
                return refusal(503, "The answer was not fetched in time. Send the request again.")
            return self._answers.pop(key)
        work = asyncio.ensure_future(make_answer(request))
        try:
            while not await _ends_within(work, LEAST_PAUSE_S):
                if is_restic(request) and request.method != "HEAD":
                    return await self._redirect(request, work)
                if request.transport is not None and not request.transport.is_reading():
                    send_continue(request)  # While we do not read, only a write shows it gone.
            return work.result()
        finally:
            work.cancel()

    async def _redirect(self, request: web.Request, work: asyncio.Future[T]) -> web.StreamResponse:
        key = secrets.token_hex(16)
        response = web.StreamResponse(status=303, headers={"Location": f"/?{_KEY}={key}"})
        try:
            await response.prepare(request)
            await drip(response, b"." * FILLER_BYTES, work)
        except ConnectionError:
            return response
        self._answers[key] = work.result()
        asyncio.get_running_loop().call_later(_KEPT_S, self._answers.pop, key, None)
        return response
