"""Smoothing the head's path."""

import numpy as np
import pytest

from hydiprep.preproc.motion.trajectory import smooth_path
from tests.cases.eddy import HALF_SPHERE
from tests.support import rms


@pytest.mark.parametrize("kind", ["jerk", "step", "restless", "eddy"])
def test_smoothing_keeps_real_movements(rng, kind):
    directions, times = HALF_SPHERE.bvecs[HALF_SPHERE.bvals == 2000], np.arange(24)
    true = np.zeros((24, 6))
    true[:, 1] = {
        "jerk": 1.0 * (times == 9),
        "step": 1.0 * (times > 9),
        "restless": rng.normal(size=24),
        "eddy": directions @ [0.5, -0.3, 1.0],
    }[kind]
    measured = true + rng.normal(0, 0.07, true.shape)
    error = smooth_path(measured, np.full(6, 0.07), times, directions) - true
    assert np.abs(error).max() < 0.25 and rms(error) < 0.7 * rms(measured - true)
