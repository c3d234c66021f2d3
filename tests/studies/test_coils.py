"""A receive coil's uneven gain moves no result."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hydiprep.simulate import Receiver, true_maps
from hydiprep.simulate.datasets import Subject, write_dataset
from tests.cases.scanners import head
from tests.commands import participant
from tests.figures import figure
from tests.support import dwimap, load


def test_a_coil_moves_neither_qa_nor_csd_nor_the_streamlines(tmp_path):
    base = head("reference", voxel_size=(3, 3, 3), shape=(60, 72, 24))
    coiled = replace(base, receiver=Receiver(coil=3, ringing=True))
    subjects = [
        Subject("even", replace(base, receiver=Receiver(ringing=True))),
        Subject("coil", coiled),
    ]
    write_dataset(tmp_path / "bids", subjects, truth=False)
    options = ("--models", "gqi", "csd", "--species", "phantom", "--ignore", "motion")
    participant(tmp_path / "bids", out := tmp_path / "out", *options)
    participant(
        tmp_path / "bids",
        left := tmp_path / "left",
        *options,
        "bias",
        "--participant-label",
        "coil",
    )
    truth = true_maps(coiled)
    # Ringing mixes a bundle's edge with its neighbour.
    uniform = ndimage.binary_erosion(truth["bundles"] > 0.99, np.ones((3, 3, 1, 1))).any(axis=3)
    brain = truth["mask"]

    def cv(folder, name, model, param):
        values = dwimap(folder, f"sub-{name}", model, param)[uniform]
        return values.std() / values.mean()

    assert figure("CV of QA", cv(out, "coil", "gqi", "qa")) < 0.06
    assert figure("with --ignore bias", cv(left, "coil", "gqi", "qa")) > 0.15
    assert cv(out, "coil", "csd", "wm") < 1.3 * cv(out, "even", "csd", "wm")
    qa = [np.median(dwimap(out, f"sub-{n}", "gqi", "qa")[uniform]) for n in ("coil", "even")]
    assert qa[0] == pytest.approx(qa[1], rel=0.04)
    gain = load(out, "sub-coil", "desc-gain_dwiref")
    assert (
        figure("error of the gain", np.log(gain / truth["gain"])[brain & (gain > 0)].std()) < 0.03
    )
    dim = brain & (truth["gain"] < np.percentile(truth["gain"][brain], 30))
    shares = [
        (density := dwimap(folder, f"sub-{name}", "csd", "tdi"))[dim].sum() / density.sum()
        for folder, name in ((out, "even"), (out, "coil"), (left, "coil"))
    ]
    assert shares[1] == pytest.approx(shares[0], rel=0.1) and shares[2] < 0.9 * shares[0]
