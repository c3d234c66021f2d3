"""biexp."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from hydiprep.models import fit_biexp
from hydiprep.simulate.schemes import SCHEMES, hydi, shelled
from hydiprep.simulate.tissues import GM, PAPER_NOISE, WM, add_noise, random_axes
from tests.figures import figure


@pytest.mark.parametrize(
    ("scheme", "slowdown"), [("hydi", 1), ("eightshell", 1), ("hcp", 1), ("mouse", 4)]
)
def test_biexp_recovers_clean_parameters(rng, scheme, slowdown):
    gradients = SCHEMES[scheme]()
    f, fast, slow = rng.uniform([0.4, 0.9e-3, 0.1e-3], [0.85, 2.2e-3, 0.4e-3], (300, 3)).T[
        ..., None
    ]
    fast, slow = fast / slowdown, slow / slowdown
    maps = fit_biexp(
        800 * (f * np.exp(-gradients.bvals * fast) + (1 - f) * np.exp(-gradients.bvals * slow)),
        gradients,
    )
    for param, truth in (("ffast", f), ("fslow", 1 - f), ("dfast", fast), ("dslow", slow)):
        np.testing.assert_allclose(maps[param], truth[:, 0], rtol=0.01)
    assert np.abs(maps["const"]).max() < 1e-4


def test_biexp_fits_as_well_as_scipy_from_many_starts(rng):
    gradients = hydi()
    signal = add_noise(
        np.vstack([t.signal(gradients, random_axes(100, rng)) for t in (WM, GM)]), PAPER_NOISE, rng
    )
    b = np.unique(gradients.bvals) / 1000
    means = np.exp([np.log(signal[:, gradients.bvals == 1000 * own]).mean(axis=1) for own in b]).T
    bounds = [0, 0, 0, -1], [1, 5 / b[1], 5 / b[1], 1]

    def best(y):
        def residual(p):
            return p[0] * np.exp(-b * p[1]) + (1 - p[0]) * np.exp(-b * p[2]) + p[3] - y / y[0]

        starts = ([0.7, 1, 0.2, 0], [0.2, 4, 0.5, 0], [0.9, 0.9, 0.01, 0], [0.05, 10, 0.7, 0])
        return min(
            np.sqrt(2 * least_squares(residual, start, bounds=bounds).cost / len(b))
            for start in starts
        )

    maps = fit_biexp(signal, gradients)
    assert (
        figure(
            "share no worse",
            np.mean(maps["rms"] <= np.array([best(y) for y in means]) * 1.001 + 1e-6),
        )
        >= 0.99
    )
    assert (maps["dfast"] >= maps["dslow"]).all() and (maps["dslow"] >= 0).all()


def test_biexp_has_no_constant_with_three_shells(rng):
    gradients = shelled([1000, 2500, 5000], [10, 10, 10])
    assert not fit_biexp(add_noise(GM.signal(gradients, random_axes(20, rng)), 30, rng), gradients)[
        "const"
    ].any()
