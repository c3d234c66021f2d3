"""Noise that is correlated, complex or already subtracted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hydiprep.preproc import denoise, fit_noise_model
from hydiprep.preproc.noise import phase
from hydiprep.preproc.noise.correlation import INDEPENDENT
from hydiprep.simulate import Receiver, scan, true_maps
from tests.cases.noise import SLAB
from tests.figures import figure
from tests.support import rms


def test_denoising_works_on_correlated_noise():
    head = replace(SLAB, receiver=Receiver(zero_filling=2, parts="real"))
    series, clean, mask = scan(head).series, scan(replace(head, noise=0)).series, true_maps(head)
    mask = mask["mask"]
    model = fit_noise_model(series, head.gradients, mask)
    left = [
        rms((denoise(series, mask, channels=0, correlation=correlation)[0] - clean)[mask])
        / head.noise
        for correlation in (model.correlation, INDEPENDENT)
    ]
    assert figure("noise left, with and without the correlation", left)[0] < min(0.5, left[1])


@pytest.mark.parametrize(("radians", "refused"), [(0.3, False), (2.5, True)])
def test_a_rough_phase_that_takes_faint_signal_is_refused(rng, radians, refused):
    clean = scan(replace(SLAB, noise=0)).series
    angles = ndimage.gaussian_filter(rng.normal(size=clean.shape), (3, 3, 0, 0))
    angles *= radians * np.sqrt(SLAB.gradients.bvals / SLAB.gradients.b_max) / angles.std()
    series = clean * np.exp(1j * angles) + rng.normal(0, 40, (*clean.shape, 2)) @ [1, 1j]
    assert bool(phase.fault(series, *phase.remove_phase(series))) == refused


def test_a_floor_that_was_subtracted_elsewhere_is_doubted():
    series = np.sqrt(np.maximum(scan(SLAB).series ** 2 - 2 * SLAB.noise**2, 0))
    model = fit_noise_model(series, SLAB.gradients, true_maps(SLAB)["mask"])
    assert any("exactly zero" in own.reason for own in model.alternatives)
