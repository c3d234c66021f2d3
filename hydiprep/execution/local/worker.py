"""A worker process: runs the scans that it is sent, and says how they are getting on."""

import fcntl
import gc
import os
import select
import signal
import sys
import threading
from multiprocessing.connection import Connection

from hydiprep.execution.environment import limit_libraries, loading


def _die_with_parent() -> None:
    """End this process and all that it has started as soon as the supervisor is gone.

    Standard input is a pipe that the supervisor holds open, and never writes to.
    """
    if sys.platform == "linux":
        # The kernel does the watching, because a process with a second thread cannot fork safely.
        fcntl.fcntl(0, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(0, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)
        already_closed = select.select([0], [], [], 0)[0]
        if already_closed:
            _wait_and_kill()
    else:
        threading.Thread(target=_wait_and_kill, daemon=True).start()


def _wait_and_kill() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def _serve(connection: Connection) -> None:
    _die_with_parent()
    # A lane must not keep the connection open, or this process's death would go unseen.
    os.register_at_fork(after_in_child=connection.close)
    limit_libraries()
    with loading():
        from hydiprep.execution.local.scan_job import run_scan
        from hydiprep.numerics.kernels import load_compiler

        # Once, while the supervisor plans, and not in each lane.
        load_compiler()
        gc.freeze()
    while True:
        try:
            job = connection.recv()
        except EOFError:
            return
        error = run_scan(job, lambda step: connection.send(("step", step)))
        connection.send(("failed", error) if error else ("done", None))


if __name__ == "__main__":
    os.set_inheritable(int(sys.argv[1]), False)
    _serve(Connection(int(sys.argv[1])))
