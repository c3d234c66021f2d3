"""dsi and qspace."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import griddata
from scipy.special import erf

from hydiprep.errors import UsageError
from hydiprep.models import fit_dsi, fit_qspace
from hydiprep.simulate.schemes import SCHEMES, cartesian, hydi, shelled
from hydiprep.simulate.tissues import FIBRE, GM, PAPER_NOISE, WM, add_noise, random_axes
from tests.figures import figure
from tests.support import angle

TRUTH = [(WM, 0.1238, 0.774e-3), (GM, 0.0571, 0.888e-3)]


def gaussian_po(b_max, diffusivity):
    x = np.sqrt(b_max * diffusivity)
    return 4 * np.pi * (np.sqrt(np.pi) * erf(x) / 4 - x * np.exp(-(x**2)) / 2) / x**3 / 1.8**3


@pytest.mark.parametrize(("tissue", "po", "md"), TRUTH, ids=["WM", "GM"])
def test_the_phantom_has_the_reference_tissues(tissue, po, md):
    assert (tissue.po(9375), tissue.md) == pytest.approx((po, md), rel=2e-3)


def test_dsi_po_of_white_matter_is_the_published_one(rng):
    signal = add_noise(WM.signal(hydi(), random_axes(2000, rng)), PAPER_NOISE, rng)
    assert figure(
        "Po", np.median(fit_dsi(signal, hydi(), noise=PAPER_NOISE)["po"])
    ) == pytest.approx(0.113, abs=0.013)


def test_dsi_is_regridding_and_an_fft(rng):
    gradients = hydi()
    signal = WM.signal(gradients, random_axes(1, rng))[0]
    q = 5 * np.sqrt(gradients.bvals / 9375)[:, None] * gradients.bvecs
    lattice = griddata(
        np.vstack([q, -q[1:]]),
        np.append(signal, signal[1:]) / WM.s0,
        tuple(np.mgrid[-4:5, -4:5, -4:5]),
        fill_value=0,
    )
    pdf = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(lattice)).real)
    step = 1 / (9 * gradients.timing.q(375))
    maps = fit_dsi(signal, gradients)
    assert maps["po"] == pytest.approx(pdf[4, 4, 4], rel=0.01)
    assert maps["rtop"] == pytest.approx(pdf[4, 4, 4] / step**3, rel=0.01)
    assert maps["msd"] == pytest.approx(
        np.sum(pdf * np.sum((step * np.mgrid[-4:5, -4:5, -4:5]) ** 2, axis=0)), rel=0.02
    )


@pytest.mark.parametrize(("radius", "half"), [(3.61, False), (4, False), (5, False), (5, True)])
def test_cartesian_dsi_of_a_gaussian_in_physical_units(radius, half):
    gradients, rates = cartesian(radius, 9000, half), np.array([1.0e-3, 0.7e-3, 0.8e-3])
    spread = rates * gradients.timing.tau
    maps = fit_dsi(np.exp(-gradients.bvals * (gradients.bvecs**2 @ rates)), gradients)
    assert maps["rtop"] == pytest.approx(np.prod(4 * np.pi * spread) ** -0.5, rel=0.02)
    assert maps["msd"] == pytest.approx(2 * spread.sum(), rel=0.05)
    np.testing.assert_allclose(maps["fwhm"], np.sqrt(16 * np.log(2) * spread), rtol=0.03)


def test_r2_weighting_sharpens_the_odf_about_the_same_axis(rng):
    gradients, axes = cartesian(), random_axes(50, rng)
    plain, weighted = (
        fit_dsi(FIBRE.signal(gradients, axes), gradients, r2_weighted=flag)
        for flag in (False, True)
    )
    assert (weighted["gfa"] > plain["gfa"]).all()
    assert np.median(angle(weighted["peaks"][:, :3], axes)) < 3


@pytest.mark.parametrize(("tissue", "po", "md"), TRUTH, ids=["WM", "GM"])
@pytest.mark.parametrize(
    ("noise", "po_slack", "md_slack"), [(0, 0.03, 0.03), (PAPER_NOISE, 0.05, 0.06)]
)
def test_qspace_on_the_reference_tissues(rng, tissue, po, md, noise, po_slack, md_slack):
    maps = fit_qspace(
        add_noise(tissue.signal(hydi(), random_axes(3000, rng)), noise, rng), hydi(), noise=noise
    )
    assert figure("Po over the truth", np.median(maps["po"]) / po) == pytest.approx(1, rel=po_slack)
    assert figure("MD over the truth", np.median(maps["md"]) / md) == pytest.approx(1, rel=md_slack)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("diffusivity", [0.15e-3, 0.5e-3, 1.2e-3])
def test_qspace_of_a_gaussian_on_any_scheme(scheme, diffusivity):
    gradients = SCHEMES[scheme]()
    maps = fit_qspace(np.exp(-gradients.bvals * diffusivity), gradients)
    po, tau = gaussian_po(gradients.b_max, diffusivity), gradients.timing.tau
    volume = (1.8 * np.sqrt(gradients.b_max / tau) / (2 * np.pi)) ** 3
    expected = {
        "po": po,
        "rtop": po * volume,
        "md": diffusivity,
        "ad": diffusivity,
        "rd": diffusivity,
        "msd": 6 * tau * diffusivity,
    }
    assert {key: float(maps[key]) for key in expected} == pytest.approx(expected, rel=0.02)


def test_qspace_axial_and_radial_diffusivity(rng):
    gradients, axes = SCHEMES["hcp"](), random_axes(100, rng)
    maps = fit_qspace(WM.signal(gradients, axes), gradients)
    assert np.median(maps["ad"]) == pytest.approx(0.74 * 1.5e-3 + 0.26 * 0.33e-3, rel=0.03)
    assert np.median(maps["rd"]) == pytest.approx(0.74 * 0.744e-3 + 0.26 * 0.051e-3, rel=0.03)
    assert angle(maps["peaks"][:, :3], axes).max() < 1


def test_the_floor_treatments_hold_on_perfectly_denoised_data(rng):
    clean, options = GM.signal(hydi(), random_axes(1, rng))[0], {"noise": PAPER_NOISE}
    noisy = add_noise(np.tile(clean, (4000, 1)), PAPER_NOISE, rng)
    denoised = PAPER_NOISE * stats.rice.mean(clean / PAPER_NOISE)
    published = fit_dsi(noisy, hydi(), **options)["po"].mean()
    assert fit_dsi(denoised, hydi(), denoised=True, **options)["po"] == pytest.approx(
        published, rel=0.02
    )
    assert fit_qspace(denoised, hydi(), denoised=True, **options)["po"] == pytest.approx(
        0.0571, rel=0.02
    )
    assert fit_qspace(denoised, hydi(), noise_floor="none", **options)["po"] > 1.2 * 0.0571


@pytest.mark.parametrize("fit", [fit_dsi, fit_qspace])
def test_without_timing_only_what_needs_it_is_left_out(rng, fit):
    signal = WM.signal(hydi(), random_axes(5, rng))
    timed, untimed = fit(signal, hydi()), fit(signal, replace(hydi(), timing=None))
    assert timed.keys() - untimed.keys() == {"rtop", "rtap", "rtpp", "msd", "fwhm"} & timed.keys()
    for key, values in untimed.items():
        np.testing.assert_array_equal(values, timed[key])


def test_po_is_cut_at_a_lower_b_and_never_extrapolated():
    signal = np.exp(-hydi().bvals * 0.4e-3)
    assert fit_qspace(signal, hydi(), po_bmax=4000)["po"] == pytest.approx(
        gaussian_po(4000, 0.4e-3), rel=0.01
    )
    with pytest.raises(UsageError, match="beyond the highest b"):
        fit_qspace(signal, hydi(), po_bmax=12000)
    with pytest.raises(UsageError, match="needs 2 shells"):
        fit_qspace(np.ones(31), shelled([1000], [30]))
