"""Worker processes, each with one scan at a time. A worker's death is noticed at once.

The standard pools do not serve. When one worker is killed, as for want of memory,
``multiprocessing.Pool`` waits for ever and ``ProcessPoolExecutor`` fails every scan; and neither
stops what a worker has started.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import wait
from typing import Any

from hydiprep.findings import Finding, finding

# glibc would hand each freed volume back to the system, and pay for its pages again at the next.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}


class _Worker:
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        # Its standard input is a lifeline, which closes when this process dies.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "hydiprep.execution.local.worker", str(theirs.fileno())],
            stdin=subprocess.PIPE,
            pass_fds=[theirs.fileno()],
            process_group=0,
            env=_ALLOCATOR | dict(os.environ),
        )
        theirs.close()
        self.job: Any = None

    def end(self) -> Finding:
        """Kill it and whatever it started, and return how it ended."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()
        self.connection.close()
        code = self.process.returncode
        if code == -signal.SIGKILL:
            return finding("worker-killed")
        ending = signal.Signals(-code).name if code < 0 else f"status {code}"
        return finding("worker-crashed", ending=ending)


class Pool:
    def __init__(self) -> None:
        self._workers = [_Worker()]

    @property
    def jobs(self) -> list[Any]:
        return [worker.job for worker in self._workers if worker.job]

    def submit(self, job: Any) -> None:
        worker = next((w for w in self._workers if not w.job and w.process.poll() is None), None)
        if worker is None:
            self._workers.append(worker := _Worker())
        worker.job = job
        with suppress(BrokenPipeError):  # `events` will report it
            worker.connection.send(job)

    def events(self) -> Iterator[tuple[Any, str, Any]]:
        """Wait for news, and yield (job, kind, content). A job's last is ``done`` or ``failed``."""
        busy = {worker.connection: worker for worker in self._workers if worker.job}
        ready = wait(list(busy))
        for connection, worker in busy.items():
            if connection not in ready:
                continue
            job = worker.job
            try:
                kind, content = connection.recv()
            except (EOFError, OSError):
                self._workers.remove(worker)
                kind, content = "failed", worker.end()
            if kind in ("done", "failed"):
                worker.job = None
            yield job, kind, content

    def close(self) -> None:
        while self._workers:
            self._workers.pop().end()
