"""Flipped and swapped gradient tables of real scans."""

import shutil
from dataclasses import replace

import numpy as np

from hydiprep.acquisition import read_gradients
from hydiprep.acquisition.gradient_files import image_to_world
from hydiprep.io.images import Image
from hydiprep.preproc import brain_mask, check_gradients
from tests.cases.angulations import SESSIONS, every_session
from tests.commands import participant
from tests.support import angle, derivative, new_dataset


@every_session
def test_every_flip_and_swap_is_caught(real_data, prefix):
    dwi, bval, bvec = (
        derivative(real_data / "angulations", prefix, f"dwi.{e}")
        for e in ("nii.gz", "bval", "bvec")
    )
    series, grid, right = Image(dwi).read(), Image(dwi).grid, read_gradients(bval, bvec, dwi)
    mask, frame = brain_mask(series, right, grid.zooms), image_to_world(grid.affine)
    for order in ([0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]):
        for signs in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]):
            wrong = replace(right, bvecs=((right.bvecs @ frame)[:, order] * signs) @ frame.T)
            check = check_gradients(series, wrong, grid, mask)
            assert check.passed == (order == [0, 1, 2] and signs == [1, 1, 1])
            assert angle(check.fix(wrong).bvecs, right.bvecs)[1:].max() < 0.01


def test_a_flip_is_reported_and_mended_only_on_request(real_data, tmp_path):
    bids, prefix = new_dataset(tmp_path / "bids"), SESSIONS[1]
    shutil.copytree(
        real_data / "angulations/sub-01/ses-ortho",
        bids / "sub-01/ses-ortho",
        copy_function=shutil.copyfile,
    )
    right = np.loadtxt(path := derivative(bids, prefix, "dwi.bvec"))
    np.savetxt(path, wrong := right * [[1], [-1], [1]])
    for options, expected in (((), wrong), (("--fix-gradients",), right)):
        assert "(x -y z)" in participant(
            bids, tmp_path / "out", "--preprocessed", "--models", "shells", *options
        )
        np.testing.assert_allclose(
            np.loadtxt(derivative(tmp_path / "out", prefix, "desc-preproc_dwi.bvec")),
            expected,
            atol=1e-4,
        )
