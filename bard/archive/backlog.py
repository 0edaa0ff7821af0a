"""Steps that are taken in order, some of which wait for a worker process."""

import os
from collections import deque
from collections.abc import Callable

from bard.archive.processes import Job, WorkerProcesses

_MOST_STEPS = 1000


class Backlog:
    """Lets a walk run ahead of its batches, and keeps the order of what it found."""

    def __init__(self, processes: WorkerProcesses) -> None:
        self._processes = processes
        self._steps: deque[tuple[Job | None, Callable[[], None]]] = deque()
        self._jobs = 0

    def add(self, step: Callable[[], None]) -> None:
        """Take a step after all earlier ones, which may be now."""
        self._steps.append((None, step))
        self._advance(self._processes.width)

    def add_job(self, folder_fd: int, batch: bytes, then: Callable[[int, bytes], None]) -> None:
        """Start a job. In its turn, `then` gets a descriptor of the folder, and the answer."""
        own_fd = os.dup(folder_fd)
        try:
            job = self._processes.submit(own_fd, batch)
        except BaseException:
            os.close(own_fd)
            raise
        self._steps.append((job, lambda: then(own_fd, job.result())))
        self._jobs += 1
        self._advance(self._processes.width)

    def finish(self) -> None:
        self._advance(0)

    def close(self) -> None:
        """Drop the steps that an error has left."""
        while self._steps:
            if job := self._steps.pop()[0]:
                os.close(job.folder_fd)

    def _advance(self, most_jobs: int) -> None:
        steps = self._steps
        while steps and (not steps[0][0] or self._jobs > most_jobs or len(steps) > _MOST_STEPS):
            job, step = steps.popleft()
            try:
                step()
            finally:
                if job:
                    self._jobs -= 1
                    os.close(job.folder_fd)
