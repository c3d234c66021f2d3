"""The simulated tissues, against closed forms and sums over sampled fibres."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import lebedev_rule, quad
from scipy.special import erf, hyp1f1

from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import GM, HEAD_TISSUES, STICK_WM, WM, Tissue, random_axes, sticks

TISSUES = {
    f"{name} {kind}": tissue
    for name, pair in HEAD_TISSUES.items()
    for kind, tissue in zip(("GM", "WM"), pair, strict=True)
}
every_tissue = pytest.mark.parametrize("tissue", TISSUES.values(), ids=TISSUES)


@pytest.mark.parametrize("kappa", [0, 0.5, 4, 16, 64])
@pytest.mark.parametrize("b", [0, 1000, 12000])
def test_dispersion_is_a_sum_over_the_sphere(kappa, b):
    tissue, cosines = sticks(0.6, 2.3e-3, kappa), np.linspace(-1, 1, 9)
    fibres, areas = lebedev_rule(131)
    along = np.column_stack([np.sqrt(1 - cosines**2), 0 * cosines, cosines]) @ fibres
    each = np.exp(-b * 2.3e-3 * along**2) * 0.6
    each += np.exp(-b * 2.3e-3 * (along**2 + 0.4 * (1 - along**2))) * 0.4
    expected = np.average(each, axis=1, weights=areas * np.exp(kappa * fibres[2] ** 2))
    np.testing.assert_allclose(tissue.attenuation(b, cosines), expected, atol=1e-8)


@pytest.mark.parametrize("kappa", [0, 3, 300])
def test_sticks_along_their_axis_follow_kummers_function(kappa):
    b = np.array([500.0, 3000, 9375])
    expected = hyp1f1(0.5, 1.5, kappa - b * 2e-3) / hyp1f1(0.5, 1.5, kappa)
    np.testing.assert_allclose(sticks(1, 2e-3, kappa).attenuation(b, 1.0), expected, atol=1e-8)


def test_po_does_not_depend_on_dispersion():
    def shell(r):
        x = r * np.sqrt(9375 * 2e-3)
        return r**2 * np.sqrt(np.pi) * erf(x) / (2 * x)

    expected = 4 * np.pi * quad(shell, 0, 1)[0] / 1.8**3
    for kappa in (0, 8, np.inf):
        assert sticks(1, 2e-3, kappa).po(9375) == pytest.approx(expected, rel=1e-4)


@every_tissue
def test_diffusivities_are_the_initial_slopes(tissue):
    start, (along, across) = tissue.attenuation(0.0, 0.3), tissue.attenuation(0.1, np.r_[1, 0])
    assert start == pytest.approx(1)
    slopes = (1 - along) / 0.1, (1 - across) / 0.1, (3 - along - 2 * across) / 0.3
    assert (tissue.ad, tissue.rd, tissue.md) == pytest.approx(slopes, rel=1e-3)


def test_slowing_keeps_the_dispersion(rng):
    axes, fast = random_axes(5, rng), hydi()
    slow = STICK_WM.slowed(4).signal(replace(fast, bvals=4 * fast.bvals), axes)
    assert slow.shape == (5, 102)
    np.testing.assert_allclose(slow, STICK_WM.signal(fast, axes), atol=1e-6)


def test_heads_have_isotropic_grey_matter():
    assert HEAD_TISSUES["reference"] == (GM, WM)
    for grey, white in HEAD_TISSUES.values():
        assert isinstance(grey, Tissue) and np.ptp(grey.attenuation(3000, np.r_[0, 0.5, 1])) < 1e-9
        assert white.ad > 1.2 * white.rd
