"""The runs that several files share."""

import shutil

import pytest

from tests.support import QUICK, call, participant


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    effects = ("--site-effect", 0.12, "--group-effect", 0.1, "--variation", 0.005)
    call(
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
    return folder


@pytest.fixture
def cohort(processed, tmp_path):
    for name in ("bids", "out"):
        shutil.copytree(processed / name, tmp_path / name)
    return tmp_path / "bids", tmp_path / "out"
