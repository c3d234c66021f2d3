"""Resampling a series."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep import preproc
from hydiprep.errors import UsageError
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.cases.eddy import bend
from tests.support import rms


def test_resampling_undoes_a_second_order_field(rng):
    phantom = Phantom(shelled([1000], [6], 1), (3, 3, 3), (58, 70, 20), noise=0)
    straight = ndimage.gaussian_filter(scan(phantom).series, (1, 1, 1, 0))
    series, forms = bend(straight, phantom, 0, 1.5, rng)
    curvature = forms[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * [1, 1, 1, 2, 2, 2]
    motion = preproc.Motion(np.zeros((7, 9)), np.zeros(3), np.zeros(7, bool), curvature=curvature)
    geometry = motion.geometry(phantom.grid, np.tile(preproc.phase_vector("i-"), (7, 1)))
    mask = true_maps(phantom)["mask"]
    left = (preproc.resample(series, geometry) - straight)[mask]
    assert rms(left) < 0.03 * rms((series - straight)[mask])


@pytest.mark.parametrize("shape", [(7, 9, 10), (8, 9, 10, 1), (8, 9)])
def test_resampling_refuses_a_region_of_another_shape(shape):
    still = preproc.Geometry(preproc.Grid((8, 9, 10), np.eye(4)), np.eye(4)[None], np.zeros((1, 3)))
    with pytest.raises(UsageError, match=r"but the volumes are \(8, 9, 10\)"):
        preproc.resample(np.ones((8, 9, 10, 1)), still, np.ones(shape, bool))


def test_resampling_refuses_a_gap_that_would_spread():
    still = preproc.Geometry(preproc.Grid((8, 9, 10), np.eye(4)), np.eye(4)[None], np.zeros((1, 3)))
    series = np.ones((8, 9, 10, 1))
    series[3, 3, 3] = np.nan
    with pytest.raises(UsageError, match=r"volume 0 .* holds NaN"):
        preproc.resample(series, still)
