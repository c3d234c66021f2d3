"""RTAP and RTPP, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import erf

from hydiprep.models import fit_qspace
from hydiprep.simulate.schemes import SCHEMES, hydi
from hydiprep.simulate.tissues import FIBRE, GM, PAPER_NOISE, WM, add_noise, random_axes, sticks
from tests.figures import figure


def closed_forms(tissue, gradients):
    """Return RTAP and RTPP of parallel Gaussian compartments, out to q_max."""
    share, axial, radial = np.transpose(tissue.compartments)
    q, b = gradients.timing.q(gradients.b_max), gradients.b_max
    across = np.where(radial > 0, -np.expm1(-b * radial) / (b * radial + 1e-30), 1)
    along = np.sqrt(np.pi / (b * axial)) * erf(np.sqrt(b * axial))
    return np.pi * q**2 * share @ across, q * share @ along


@pytest.mark.parametrize("scheme", ["hydi", "hcp", "eightshell"])
def test_rtap_and_rtpp_against_closed_forms(rng, scheme):
    gradients, worst = SCHEMES[scheme](), np.zeros(2)
    for tissue in (WM, GM, FIBRE, sticks(0.6, 1.7e-3, np.inf)):
        signal = tissue.signal(gradients, random_axes(600, rng))
        for k, sigma in enumerate((0, PAPER_NOISE)):
            maps = fit_qspace(add_noise(signal, sigma, rng), gradients, noise=sigma)
            ratios = np.array([maps["rtap"].mean(), maps["rtpp"].mean()]) / closed_forms(
                tissue, gradients
            )
            worst[k] = max(worst[k], np.abs(ratios - 1).max())
    assert figure("without noise", worst[0]) < 0.03 and figure("with", worst[1]) < 0.06


def test_rtap_and_rtpp_of_a_crossing_are_about_its_bisector(rng):
    gradients, turns = hydi(), Rotation.random(50, rng=rng)
    fibres = np.array([[np.cos(np.pi / 6), sign * np.sin(np.pi / 6), 0] for sign in (1, -1)])
    maps = fit_qspace(sum(FIBRE.signal(gradients, turns.apply(own)) for own in fibres), gradients)
    q, steps = gradients.timing.q(9375), (np.arange(200) + 0.5) / 200
    b, cosines = 9375 * steps[:, None] ** 2, 0.5 * np.cos(np.pi * steps)
    rtap = 2 * np.pi * q**2 * np.mean(steps[:, None] * FIBRE.attenuation(b, cosines))
    rtpp = 2 * q * np.mean(FIBRE.attenuation(b, fibres[0, 0]))
    np.testing.assert_allclose(
        [maps["rtap"].mean() / rtap, maps["rtpp"].mean() / rtpp], 1, atol=0.03
    )
