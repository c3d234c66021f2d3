"""The runs that several files share."""

import shutil

import pytest

from tests.commands import command, participant
from tests.support import QUICK


def _process_cohort(folder):
    effects = ("--site-effect", 0.12, "--group-effect", 0.1, "--variation", 0.005)
    command(
        "hydiprep-phantom",
        folder / "bids",
        "--subjects",
        13,
        "--scheme",
        "hydi",
        "eightshell",
        "--voxel-size",
        5,
        "--shape",
        36,
        42,
        3,
        *effects,
        "--no-truth",
    )
    participant(
        folder / "bids",
        folder / "out",
        *QUICK,
        "--po-bmax",
        6000,
        "--participant-label",
        *(f"{n:02}" for n in range(1, 13)),
    )


@pytest.fixture
def cohort(shared_folder, tmp_path):
    """Return a copy of a dataset of 13 subjects at two sites, and of the results of 12."""
    processed = shared_folder("cohort", _process_cohort)
    for name in ("bids", "out"):
        shutil.copytree(processed / name, tmp_path / name)
    return tmp_path / "bids", tmp_path / "out"
