"""The Po, MD, AD and RD of qspace, on tissues of many kinds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from hydiprep.acquisition import Gradients
from hydiprep.models import fit_qspace
from hydiprep.simulate.schemes import SCHEMES, cartesian, shelled
from hydiprep.simulate.tissues import (
    CSF,
    FREE_WATER,
    GM,
    HEAD_TISSUES,
    STICK_WM,
    Tissue,
    add_noise,
    random_axes,
    sticks,
)
from tests.figures import figure

SNR = 25
PROTOCOLS = ("hydi", "abcd", "fiveshell", "hcp", "ukb")
MOSTLY_SLOW = Tissue(1, ((0.4, 1.3e-3, 1.3e-3), (0.6, 0.3e-3, 0.3e-3)))
TISSUES = (
    *(tissue for pair in HEAD_TISSUES.values() for tissue in pair),
    sticks(0.1, 0.8e-3, 1),
    sticks(0.1, 2.3e-3, 16),
    sticks(0.45, 1.7e-3, 4),
    sticks(0.8, 0.8e-3, 32),
    sticks(0.8, 2.3e-3, 0.5),
    sticks(0.7, 2.3e-3, 32),
    STICK_WM.with_isotropic(0.25, FREE_WATER),
    GM.with_isotropic(0.5, FREE_WATER),
    MOSTLY_SLOW,
)


def over_truth(gradients, tissues, count=1000, noise=1 / SNR):
    """Return tissues × voxels for each diffusivity."""
    rng = np.random.default_rng(12)
    clean = np.array([t.signal(gradients, random_axes(count, rng)) / t.s0 for t in tissues])
    maps = fit_qspace(add_noise(clean, 1 / SNR, rng), gradients, noise=noise)
    truths = {key: [[getattr(t, key)] for t in tissues] for key in ("md", "ad", "rd")}
    truths["po"] = [[t.po(gradients.b_max)] for t in tissues]
    return {key: maps[key] / truth for key, truth in truths.items()}


@cache
def on_protocol(name):
    return over_truth(SCHEMES[name](), TISSUES)


def bias(key, protocols=PROTOCOLS):
    return np.abs([on_protocol(name)[key].mean(axis=1) - 1 for name in protocols])


def test_po_over_tissues_and_protocols():
    ratios = [on_protocol(name)["po"].mean(axis=1) for name in PROTOCOLS]
    assert figure("median bias", np.median(bias("po"))) < 0.02
    assert figure("range", [np.min(ratios), np.max(ratios)]) == pytest.approx([1, 1], abs=0.1)


def test_md_over_tissues_and_protocols():
    assert figure("median bias", np.median(bias("md"))) < 0.02
    assert figure("worst with a shell under b = 1000", bias("md", PROTOCOLS[:3]).max()) < 0.07
    # Free water has left 5% of its signal by b = 1000, and passes for a faster tissue.
    assert figure("worst without", bias("md", PROTOCOLS[3:]).max()) < 0.085
    assert figure("worst with a fast fraction of 0.4", bias("md")[:, -1].max()) < 0.05


@pytest.mark.parametrize(
    ("name", "most"), list(zip(PROTOCOLS, (0.14, 0.08, 0.08, 0.045, 0.065), strict=True))
)
def test_the_spread_of_md(name, most):
    assert figure("median SD over the truth", np.median(on_protocol(name)["md"].std(axis=1))) < most


@pytest.mark.parametrize(("key", "most"), [("ad", 0.035), ("rd", 0.05)])
def test_ad_and_rd_over_tissues_and_protocols(key, most):
    assert figure("median and worst bias", np.percentile(bias(key), [50, 100]))[0] < most


def scattered():
    rng = np.random.default_rng(3)
    bvals = np.append(np.zeros(5), rng.uniform(15, 70, 100) ** 2)
    return Gradients(bvals, random_axes(105, rng))


@pytest.mark.parametrize("noise", [1 / SNR, None])
@pytest.mark.parametrize(
    "gradients",
    [shelled([700, 2000], [30, 60], 9), cartesian(3.61, 4000), scattered()],
    ids=["two shells", "Cartesian", "scattered"],
)
def test_md_of_distributions_that_the_prior_lacks(gradients, noise):
    quantiles = (np.arange(30) + 0.5) / 30
    laws = stats.gamma(6, scale=0.15e-3), stats.gamma(3, scale=0.27e-3), stats.lognorm(0.4, 0, 1e-3)
    tissues = [Tissue(1, tuple((1 / 30, d, d) for d in law.ppf(quantiles))) for law in laws]
    ratios = over_truth(gradients, tissues, 500, noise)["md"].mean(axis=1)
    assert figure("MD over the truth", ratios) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_csf_is_not_taken_for_a_mixture(name):
    ratio = over_truth(SCHEMES[name](), [CSF])["md"].mean()
    assert figure("MD over the truth", ratio) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("factor", [0.3, 7])
def test_only_the_product_of_b_and_d_matters(rng, factor):
    gradients = SCHEMES["fiveshell"]()
    signal = add_noise(STICK_WM.signal(gradients, random_axes(50, rng)), 30, rng)
    ours, scaled = (
        fit_qspace(signal, replace(gradients, bvals=scale * gradients.bvals), noise=30)
        for scale in (1, factor)
    )
    for key in ("md", "ad", "rd"):
        np.testing.assert_allclose(scaled[key] * factor, ours[key], rtol=1e-3)


def test_denoising_leaves_md_where_it_was(rng):
    gradients = SCHEMES["abcd"]()
    clean = np.array([t.signal(gradients, random_axes(1, rng))[0] / t.s0 for t in TISSUES])
    denoised = stats.rice.mean(clean * SNR) / SNR
    md = fit_qspace(denoised, gradients, noise=1 / SNR, denoised=True)["md"]
    change = md / [t.md for t in TISSUES] - on_protocol("abcd")["md"].mean(axis=1)
    assert figure("largest change", np.abs(change).max()) < 0.03


@pytest.mark.parametrize("name", ["hydi", "ukb"])
def test_pure_noise_gives_positive_and_bounded_values(rng, name):
    gradients = SCHEMES[name]()
    maps = fit_qspace(add_noise(np.zeros((2000, len(gradients))), 1, rng), gradients, noise=1)
    for key in ("md", "ad", "rd"):
        assert maps[key].min() > 0 and maps[key].max() * gradients.shells[0].b < 6.001
