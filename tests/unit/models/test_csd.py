"""csd on dispersed bundles."""

from dataclasses import replace

import numpy as np
import pytest

from hydiprep.models import fit_csd
from hydiprep.simulate.schemes import SCHEMES
from hydiprep.simulate.tissues import (
    CSF,
    FIBRE,
    GM,
    STICK_WM,
    add_noise,
    crossing_axes,
    random_axes,
)
from hydiprep.validation.scoring import count_peaks
from tests.cases.crossings import N
from tests.figures import figure
from tests.support import angle


@pytest.mark.parametrize(("scheme", "snr"), [("hydi", 23), ("hcp", 30)])
def test_a_dispersed_bundle_across_a_tight_one_has_no_third_peak(rng, scheme, snr):
    gradients, (first, second) = SCHEMES[scheme](), crossing_axes(N, 90, rng)
    wide, tight = (replace(STICK_WM, kappa=kappa) for kappa in (4, 30))
    crossed = 0.65 * wide.signal(gradients, first) + 0.35 * tight.signal(gradients, second)
    rest = [
        t.signal(gradients, random_axes(k * N, rng)) for t, k in ((STICK_WM, 2), (GM, 8), (CSF, 2))
    ]
    sigma = STICK_WM.s0 / snr
    peaks = fit_csd(add_noise(np.vstack([crossed, *rest]), sigma, rng), gradients, noise=sigma)
    assert figure("share with three", np.mean(count_peaks(peaks["peaks"][:N]) == 3)) < 0.1


def test_one_voxel_is_fitted_as_a_row_of_one():
    gradients, axis = SCHEMES["hydi"](), np.array([[0.0, 0.6, 0.8]])
    peaks = fit_csd(FIBRE.signal(gradients, axis)[0], gradients)["peaks"]
    assert peaks.shape == (9,) and angle(peaks[None, :3], axis) < 3


def test_a_dispersed_bundle_keeps_its_axis_and_its_amount(rng):
    gradients, axes = SCHEMES["hcp"](), random_axes(N, rng)
    kinds = (STICK_WM, 2), (GM, 4), (CSF, 1)
    rest = [t.signal(gradients, random_axes(k * N, rng)) for t, k in kinds]
    cone = replace(STICK_WM, kappa=4).signal(gradients, axes)
    maps = fit_csd(add_noise(np.vstack([cone, *rest]), 25, rng), gradients, noise=25)
    assert figure("share with one peak", np.mean(count_peaks(maps["peaks"][:N]) == 1)) > 0.9
    assert figure("median degrees", np.median(angle(maps["peaks"][:N, :3], axes))) < 5
    np.testing.assert_allclose(maps["fod"][:, 0] * np.sqrt(4 * np.pi), maps["wm"], atol=1e-4)
