"""Gain and drift."""

from dataclasses import replace

import numpy as np

from hydiprep import preproc
from hydiprep.acquisition import Gradients
from hydiprep.simulate import scan, true_maps
from tests.cases.corrections import COARSE


def test_gain_and_drift_are_found_from_the_b0s():
    gradients = Gradients(np.resize([0, 1000, 1000, 1000], 26), np.ones((26, 3)))
    phantom = replace(COARSE, gradients=gradients)
    truth = np.append(1 - 0.004 * np.arange(13), np.full(13, 1.3))
    scales = preproc.intensity_scales(
        scan(phantom).series * truth.astype("f"), gradients, true_maps(phantom)["mask"], [13, 13]
    )
    np.testing.assert_allclose(scales, truth, rtol=0.003)
