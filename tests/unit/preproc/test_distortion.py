"""The field of a reversed pair of b0s."""

from dataclasses import replace

import numpy as np
import pytest

from hydiprep import preproc
from hydiprep.acquisition import Gradients
from hydiprep.preproc.distortion.field import move_onto
from hydiprep.simulate import Phantom, scan, true_maps
from tests.cases.corrections import COARSE
from tests.figures import figure
from tests.support import rms


@pytest.mark.parametrize("axis", [1, 0])
def test_three_voxels_of_distortion(axis):
    phantom = Phantom(Gradients([0], [[0, 0, 0]]), shape=(88, 108, 24), distortion=3)
    truth = true_maps(phantom)
    images = [
        scan(p).series
        for p in (
            phantom,
            replace(phantom, reverse_phase=True, seed=1),
            replace(phantom, distortion=0, noise=0),
        )
    ]
    forward, reverse, straight, mask, field = (
        a.swapaxes(1, axis) for a in (*images, truth["mask"], truth["fieldmap"])
    )
    grid = preproc.Grid(mask.shape, phantom.grid.affine[:, [1 - axis, axis, 2, 3]])
    phase = np.array([preproc.phase_vector("ij"[axis] + sign, 0.05) for sign in ("", "-")])
    found, _ = preproc.estimate_field(forward[..., 0], 1.3 * reverse[..., 0], grid, mask, *phase)
    corrected = preproc.resample(forward, preproc.Geometry(grid, np.eye(4)[None], phase, found))
    assert (
        figure("error left", rms((corrected - straight)[mask]) / rms((forward - straight)[mask]))
        < 0.4
    )
    assert figure("field error, voxels", rms((found - field)[mask]) * 0.05) < 0.1


def test_a_field_map_taken_elsewhere_is_moved_onto_the_series():
    phantom = replace(COARSE, gradients=Gradients([0], [[0, 0, 0]]), distortion=2)
    b0, later = (scan(replace(phantom, seed=seed)).series[..., 0] for seed in (0, 1))
    mask = true_maps(phantom)["mask"]
    shifted = np.roll(100 * np.sqrt(later), (1, -1), (0, 2))  # another echo time, too
    (moved,) = move_onto(b0, [shifted], phantom.grid, mask)
    inner = np.s_[..., 2:-2]
    errors = [rms((image - 100 * np.sqrt(later))[inner][mask[inner]]) for image in (moved, shifted)]
    assert errors[0] < 0.1 * errors[1]
