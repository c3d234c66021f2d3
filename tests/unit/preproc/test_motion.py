"""Head motion and dropped slices."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine

from hydiprep import preproc
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import cartesian, shelled
from hydiprep.simulate.tissues import PAPER_NOISE, add_noise
from tests.cases.corrections import COARSE
from tests.support import angle, rms


def register(phantom, series=None):
    """Return the estimate, and how far it leaves each volume from the truth, in mm."""
    acquired, grid, gradients = scan(phantom), phantom.grid, phantom.gradients
    series = acquired.series if series is None else series
    mask = preproc.brain_mask(series, gradients, grid.zooms)
    phase = np.tile(preproc.phase_vector("j", 0.05), (len(gradients), 1))
    motion = preproc.estimate_motion(series, gradients, grid, mask, phase=phase)
    points = apply_affine(grid.affine, np.argwhere(mask)[::20])
    pairs = zip(motion.geometry(grid, phase).matrices, acquired.matrices, strict=True)
    return motion, np.array(
        [
            np.linalg.norm(apply_affine(a, points) - apply_affine(b, points), axis=1).mean()
            for a, b in pairs
        ]
    )


@pytest.mark.parametrize(
    "gradients",
    [cartesian(3.61, 6000, half=True), shelled([2000], [20], 3)],
    ids=["cartesian", "one shell"],
)
def test_motion_on_other_schemes(gradients):
    phantom = Phantom(gradients, (3, 3, 3), (58, 70, 28), motion=3, eddy=0.01)
    motion, errors = register(phantom)
    assert errors.mean() < 0.5 and errors.max() < 1.5
    felt = np.einsum(
        "kji,kj->ki",
        scan(replace(phantom, eddy=0, shape=(2, 2, 2))).matrices[:, :3, :3],
        gradients.bvecs,
    )
    weighted = ~gradients.is_b0
    assert (
        angle(motion.rotate(gradients).bvecs, felt)[weighted].mean()
        < 0.3
        < 1
        < angle(gradients.bvecs, felt)[weighted].mean()
    )


def test_a_volume_that_cannot_be_registered_is_flagged_and_moves_no_other(rng):
    phantom = replace(COARSE, gradients=shelled([1000], [30], 2), motion=2)
    series = scan(phantom).series
    series[..., 12] = rng.rayleigh(PAPER_NOISE, series.shape[:3])
    motion, errors = register(phantom, series)
    assert np.flatnonzero(motion.failed).tolist() == [12]
    np.testing.assert_array_equal(motion.parameters[12, :6], motion.parameters[11, :6])
    assert np.delete(errors, 12).max() < 0.5


def test_dropped_slices_are_found_and_replaced():
    phantom = replace(COARSE, dropouts=12)
    acquired, mask = scan(phantom), true_maps(phantom)["mask"]
    whole, damaged = scan(replace(phantom, dropouts=0, noise=0)).series, acquired.series.copy()
    still = preproc.Geometry(phantom.grid, acquired.matrices, np.zeros((102, 3)))
    np.testing.assert_array_equal(
        preproc.repair_dropouts(acquired.series, phantom.gradients, still, mask), acquired.dropped
    )
    where = mask[..., None] & acquired.dropped.T
    assert rms((acquired.series - whole)[where]) < 0.5 * rms((damaged - whole)[where])


def test_a_column_is_not_moved_along_itself(rng):
    head = Phantom(shelled([1000], [20], 2), (3, 3, 3), (64, 76, 12), noise=0)
    series = scan(head).series[:, :, [5] * 12]
    series[..., 7] = np.roll(series[..., 7], 1, axis=0)
    mask = true_maps(head)["mask"][:, :, [5] * 12]
    motion = preproc.estimate_motion(add_noise(series, 20, rng), head.gradients, head.grid, mask)
    assert np.abs(motion.parameters[:, 2]).max() < 0.1 and "ways to move" in motion.withheld[0]
    assert motion.parameters[7, 0] == pytest.approx(-3, abs=0.4)
