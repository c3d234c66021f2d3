"""Copies of a worker that do one scan's independent tasks side by side.

They are forked, so they start at once, with the libraries loaded and the tasks known. Threads would
not serve: Nipype changes the working folder, and Matplotlib holds the GIL. A lane holds one of the
scan's cores while it works, and its threads use whichever others are free.
"""

import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from typing import Any, NoReturn

from hydiprep.numerics.blocks import share_cores
from hydiprep.numerics.cores import Cores


class Lanes:
    """Each lane answers a task with ``work(task)``, which must not raise."""

    def __init__(self, work: Callable[[Any], Any], count: int, cores: int) -> None:
        self.cores = Cores(cores)
        self._processes: dict[Connection, int] = {}
        self._tasks: dict[Connection, Any] = {}
        for _ in range(count):
            ours, theirs = Pipe()
            if not (process := os.fork()):
                for connection in (ours, *self._processes):
                    connection.close()
                self._serve(theirs, work)
            theirs.close()
            self._processes[ours] = process

    def _serve(self, connection: Connection, work: Callable[[Any], Any]) -> NoReturn:
        status = 0
        try:
            share_cores(self.cores)
            while True:
                connection.send(work(connection.recv()))
        except (EOFError, BrokenPipeError):
            pass
        except BaseException:
            traceback.print_exc()
            status = 1
        finally:
            sys.stdout.flush()
            os._exit(status)

    def run(self, ready: list[Any], start: Callable[[Any], None]) -> Iterator[tuple[Any, Any]]:
        """Start the tasks of ``ready`` in order, and yield each with its answer as it ends.

        The caller may change ``ready`` meanwhile.
        """
        while ready or self._tasks:
            idle = [lane for lane in self._processes if lane not in self._tasks]
            if ready and idle and self.cores.take():
                self._tasks[idle[0]] = task = ready.pop(0)
                start(task)
                idle[0].send(task)
                continue
            awaited: list[Any] = [*self._processes, *([self.cores] if ready and idle else [])]
            for lane in self._processes.keys() & wait(awaited):
                try:
                    answer = lane.recv()
                except (EOFError, OSError):
                    self._end_as(lane)
                self.cores.give_back()
                yield self._tasks.pop(lane), answer

    def _end_as(self, lane: Connection) -> NoReturn:
        """End as a lane did, so that the supervisor says why, as it does for any worker."""
        code = os.waitstatus_to_exitcode(os.waitpid(self._processes[lane], 0)[1])
        if code < 0:
            os.kill(os.getpid(), -code)
        os._exit(abs(code) or 1)

    def close(self) -> None:
        for lane in self._processes:
            lane.close()
        for process in self._processes.values():
            os.waitpid(process, 0)
        self.cores.close()


def map_in_lanes(function: Callable[[Any], Any], items: Sequence[Any], count: int) -> list[Any]:
    """Return ``[function(item) for item in items]``. The function must not raise."""
    lanes = Lanes(lambda number: function(items[number]), count, count)
    try:
        answers = dict(lanes.run(list(range(len(items))), lambda _: None))
    finally:
        lanes.close()
    return [answers[number] for number in range(len(items))]
