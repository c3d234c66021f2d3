"""Running commands: hydiprep's own in this process, and any program in a new one.

A new process spends seconds on imports and kernels, and pictures take as long as a small scan. So
a test pays for either only if it looks at it.
"""

import io
import os
import shutil
import subprocess
import sys
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.execution import environment
from hydiprep.io.atomic import write_json
from hydiprep.resources import available_cpus


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    found = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
    return found or unavailable(f"{name} is not installed")


def call(name, *args, status=0, **options):
    """Run a program in a new process, and return all that it printed."""
    result = subprocess.run(
        [program(name), *map(str, args)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    return _checked(result.stdout, result.returncode, status)


def command(name, *args, status=0, pictures=False):
    """Run one of hydiprep's commands in this process, and return all that it printed."""
    (script,) = entry_points(group="console_scripts", name=name)
    printed = io.StringIO()
    with ExitStack() as stack:
        stack.enter_context(environment.restored())
        stack.enter_context(redirect_stdout(printed))
        stack.enter_context(redirect_stderr(printed))
        stack.enter_context(warnings.catch_warnings())
        _print_warnings_as_python_does()
        stack.enter_context(patch("hydiprep.execution.participant.Pool", _InlinePool))
        if not pictures:
            stack.enter_context(
                patch("hydiprep.execution.local.scan_job.draw_figures", _no_figures)
            )
            stack.enter_context(patch("hydiprep.execution.group.write_figures"))
        try:
            returned = script.load()([str(word) for word in args])
        except SystemExit as stop:
            returned = stop.code
    return _checked(printed.getvalue(), returned, status)


def participant(bids, out, *args, **options):
    """Run the participant level in this process. The options are those of `command`."""
    return command("hydiprep", bids, out, "participant", *args, **options)


def participant_process(bids, out, *args, **options):
    """Run the participant level as a user does: with workers, lanes and pictures."""
    return call("hydiprep", bids, out, "participant", *args, **options)


def _checked(printed, returned, expected):
    assert "Traceback" not in printed, printed
    assert returned in np.atleast_1d(expected), printed
    return printed


def _print_warnings_as_python_does():
    def show(message, category, filename, lineno, file=None, line=None):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))

    warnings.showwarning = show
    for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
        warnings.simplefilter("ignore", category)


def _no_figures(out_dir, record, *_):
    """Leave the note of a failed figure, so that a test of the pictures cannot pass without any."""
    from hydiprep.report.panels import note

    panel = note("This figure could not be drawn: the test did not ask for pictures.")
    index = ScanFolder(out_dir, record.prefix).figure_index
    write_json(index, {"sections": [{"title": "Pictures", "panels": [panel]}]})


class _InlinePool:
    """Stands in for the worker processes, and runs one scan after another in this process."""

    def __init__(self):
        self.jobs = []

    def submit(self, job):
        self.jobs.append(job)

    def events(self):
        from hydiprep.execution.local.scan_job import run_scan

        job, steps = self.jobs[0], []
        error = run_scan(replace(job, lanes=1, threads=available_cpus()), steps.append)
        for step in steps:
            yield job, "step", step
        del self.jobs[0]
        yield job, "failed" if error else "done", error

    def close(self):
        self.jobs = []
