"""Worker processes, for batches of small files: in one interpreter those would take turns.

A job is a function of a folder's descriptor and some bytes, which returns bytes. It must be safe to
run twice, since a job whose worker fails is run again in the caller's process.
"""

import pickle
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from bard.archive import worker
from bard.system.processes import usable_processors

Work = Callable[[int, bytes], bytes]

_MOST_WORKERS = 4  # The caller's own share of each batch keeps no more of them busy.
_FILES_BEFORE_WORKERS = 4000  # Fewer are done sooner than an interpreter starts.
_START = "import sys; sys.path[:] = {path!r}; from {module} import serve; serve({fd}, {work!r})"


class Job:
    """A batch under way. Its folder must stay open until `result` has returned."""

    def __init__(self, work: Work, folder_fd: int, batch: bytes) -> None:
        self.folder_fd = folder_fd
        self.batch = batch
        self.answer: bytes | None = None
        self.worker: _Worker | None = None
        self._work = work

    def result(self) -> bytes:
        if self.worker is not None:
            self.worker.collect()
        if self.answer is None:
            self.answer = self._work(self.folder_fd, self.batch)
        return self.answer


class _Worker:
    """One process, with at most one job, so that the two ends never both wait to write."""

    def __init__(self, work: Work) -> None:
        self.is_ready = self.has_failed = False
        self._job: Job | None = None
        self._socket, theirs = socket.socketpair()
        with theirs:
            path = [one for one in sys.path if isinstance(one, str)]
            code = _START.format(
                path=path, module=worker.__name__, fd=theirs.fileno(), work=pickle.dumps(work)
            )
            nowhere = subprocess.DEVNULL
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-S", "-c", code],
                    stdin=nowhere,
                    stdout=nowhere,
                    stderr=nowhere,
                    pass_fds=[theirs.fileno()],
                )
            except BaseException:
                self._socket.close()
                raise

    def check_ready(self) -> bool:
        """Whether it has said that it is up. This does not wait."""
        if not (self.is_ready or self.has_failed):
            with suppress(BlockingIOError):
                self.is_ready = self._socket.recv(1, socket.MSG_DONTWAIT) == worker.READY
                self.has_failed = not self.is_ready
        return self.is_ready

    def give(self, job: Job) -> None:
        self.collect()
        if not self.has_failed:
            try:
                worker.send(self._socket, job.batch, [job.folder_fd])
                self._job, job.worker = job, self
            except OSError:
                self.has_failed = True

    def collect(self) -> None:
        """Wait for the answer to its job, if it has one."""
        if (job := self._job) is not None:
            try:
                job.answer, _ = worker.receive(self._socket)
            except OSError:
                self.has_failed = True
            self._job = job.worker = None

    def stop(self) -> None:
        self._socket.close()
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):  # It may hang on a dead server.
            self._process.wait(1)


class WorkerProcesses:
    """Runs one kind of job: in worker processes once there are many files, and until then here."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._files = 0
        self._starting: list[_Worker] = []
        self._ready: deque[_Worker] = deque()  # the one that was given a job longest ago is first
        self._started: list[_Worker] = []

    @property
    def width(self) -> int:
        """How many jobs are worth having under way."""
        return len(self._ready)

    def expect(self, files: int) -> None:
        """Note that jobs for this many more files are to come."""
        if self._files < _FILES_BEFORE_WORKERS <= self._files + files:
            self._start()
        self._files += files

    def submit(self, folder_fd: int, batch: bytes) -> Job:
        for one in [one for one in self._starting if one.check_ready() or one.has_failed]:
            self._starting.remove(one)
            self._ready.appendleft(one)
        job = Job(self._work, folder_fd, batch)
        if self._ready:
            (one := self._ready.popleft()).give(job)
            if not one.has_failed:
                self._ready.append(one)
        return job

    def close(self) -> None:
        while self._started:
            self._started.pop().stop()

    def _start(self) -> None:
        if (processors := usable_processors()) > 1 and sys.executable:
            with suppress(OSError):  # Without them the work is only slower.
                for _ in range(min(processors, _MOST_WORKERS)):
                    self._started.append(_Worker(self._work))
        self._starting = [*self._started]
