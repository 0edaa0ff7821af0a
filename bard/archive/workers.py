"""Threads for the store's blocking calls."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from bard.errors import BardError, Malformed, ObjectMissing, ObjectUnreadable, UnknownVersion

T = TypeVar("T")
R = TypeVar("R")

IN_FLIGHT = 6  # more than the connections to a storer, so that none of them waits for work


def is_damage(error: BardError) -> bool:
    """Whether the fault lies with one object, so that work on the others can go on."""
    return isinstance(error, ObjectMissing | ObjectUnreadable | Malformed) and not isinstance(
        error, UnknownVersion
    )


class Workers:
    """A pool of daemon threads.

    Unlike a `ThreadPoolExecutor`, it never makes an error or Ctrl-C wait for a slow peer.
    """

    def __init__(self, count: int = IN_FLIGHT) -> None:
        self._count = count
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._closed = False
        for _ in range(count):
            threading.Thread(target=self._work, name="bard-archive", daemon=True).start()

    def submit(self, job: Callable[[], R]) -> Future[R]:
        future: Future[R] = Future()
        self._jobs.put((future, job))
        return future

    def fetch_each(
        self, fetch: Callable[[T], R], items: Iterable[T], in_order: bool = True
    ) -> Iterator[tuple[T, R | BardError]]:
        """Yield each item with the result of `fetch` or the damage that it met.

        It runs a few items ahead. Unless they must come `in_order`, a slow one holds up no other.
        An error that is not `is_damage` is raised.
        """
        ahead: deque[tuple[T, Future[R]]] = deque()

        def take() -> tuple[T, R | BardError]:
            at = 0
            if not in_order:
                wait([future for _, future in ahead], return_when=FIRST_COMPLETED)
                at = next(at for at, (_, future) in enumerate(ahead) if future.done())
            item, future = ahead[at]
            del ahead[at]
            try:
                return item, future.result()
            except BardError as error:
                if not is_damage(error):
                    raise
                return item, error

        for item in items:
            ahead.append((item, self.submit(partial(fetch, item))))
            if len(ahead) > IN_FLIGHT:
                yield take()
        while ahead:
            yield take()

    def close(self) -> None:
        self._closed = True
        for _ in range(self._count):
            self._jobs.put(None)

    def _work(self) -> None:
        while (work := self._jobs.get()) and not self._closed:
            future, job = work
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
            del work, future, job
