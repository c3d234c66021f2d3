"""Runs on phantoms that have a truth."""

from tests.support import (
    call,
    participant,
)

SUB = "sub-01"


def simulate_and_run(folder, phantom_options, *options):
    call("hydiprep-phantom", folder / "bids", *phantom_options)
    participant(folder / "bids", folder / "out", *options)
    return folder / "out", folder / "bids/derivatives/truth"
