"""A scan's log file."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hydiprep.bids.derivatives import ScanFolder


@contextmanager
def logging_to(folder: ScanFolder) -> Iterator[None]:
    """Send our lines, and others' warnings, to the scan's log and nowhere else."""
    path = folder.logs / f"{folder.prefix}.log"
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    nipype, ours = logging.getLogger("nipype"), logging.getLogger("hydiprep")
    before = logging.root.handlers, nipype.handlers, nipype.propagate, logging.raiseExceptions
    level = ours.level
    logging.root.handlers, nipype.handlers = [handler], [logging.NullHandler()]
    nipype.propagate = logging.raiseExceptions = False
    ours.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda *about: ours.warning(warnings.formatwarning(*about[:4]))
            yield
    finally:
        logging.root.handlers, nipype.handlers, nipype.propagate, logging.raiseExceptions = before
        ours.setLevel(level)
        handler.close()
