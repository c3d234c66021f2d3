"""Runs on phantoms that have a truth."""

from tests.commands import command, participant

SUB = "sub-01"


def simulate_and_run(folder, phantom_options, *options, run=participant):
    command("hydiprep-phantom", folder / "bids", *phantom_options)
    run(folder / "bids", folder / "out", *options)
    return folder / "out", folder / "bids/derivatives/truth"
