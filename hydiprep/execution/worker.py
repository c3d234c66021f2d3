"""A worker process: runs the scans that it is sent, and says how they are getting on."""

import os
import signal
import sys
import threading
from multiprocessing.connection import Connection

from hydiprep.execution.environment import limit_libraries


def _die_with_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def _serve(connection: Connection) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    limit_libraries()
    from hydiprep.execution.scan_job import run_scan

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
