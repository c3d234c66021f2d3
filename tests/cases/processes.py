"""Runs that are watched as they go."""

import subprocess

from tests.commands import program

FULL = ("--models", "tensor", "qspace", "csd")


def start(bids, out, *options, until):
    """Start a run, and return it once it has announced a step."""
    command = [program("hydiprep"), bids, out, "participant", *options]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert any(line.strip().endswith(until) for line in process.stdout)
    return process
