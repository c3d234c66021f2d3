"""A worker process: runs the scans that it is sent, and says how they are getting on."""

import gc
import os
import signal
import sys
import threading
from multiprocessing.connection import Connection

from hydiprep.execution.environment import limit_libraries, loading


def _die_with_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def _watch_parent() -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _serve(connection: Connection) -> None:
    _watch_parent()
    # A lane must not keep the connection open, or this process's death would go unseen.
    os.register_at_fork(after_in_child=connection.close)
    os.register_at_fork(after_in_child=_watch_parent)
    limit_libraries()
    with loading():
        from hydiprep.execution.local.scan_job import run_scan
        from hydiprep.numerics.kernels import load_compiler
        from hydiprep.report.drawing import load_matplotlib

        # Once, while the supervisor plans, and not in each lane.
        load_compiler()
        load_matplotlib()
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
