"""NODDI, against sums over the sphere and random walks."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from hydiprep.acquisition import Gradients
from hydiprep.models import fit_noddi
from hydiprep.simulate.schemes import SCHEMES, cartesian, hydi
from hydiprep.simulate.tissues import add_noise, random_axes
from hydiprep.validation.microstructure import noddi_voxels
from tests.figures import figure
from tests.support import angle, rms

KEYS = ("ndi", "odi", "fwf")
AMICO_RMSE = (0.079, 0.088, 0.100)  # on HYDI; the benchmark runs it on each scheme


def noddi_signal(gradients, truth, axes, dpar=1.7e-3, diso=3e-3):
    """Sum sticks over a spiral of directions: no series, and no table."""
    turns = np.arange(6000) + 0.5
    z = turns / 6000
    ring = np.sqrt(1 - z * z) * np.exp(1j * turns * np.pi * (3 - 5**0.5))
    fibres = np.column_stack([ring.real, ring.imag, z])
    ndi, odi, fwf = (np.asarray(truth[key])[:, None] for key in KEYS)
    weights = np.exp(((axes @ fibres.T) ** 2 - 1) / np.tan(np.pi / 2 * odi))
    weights /= weights.sum(axis=1, keepdims=True)
    along, b = (fibres @ gradients.bvecs.T) ** 2, gradients.bvals
    inside = weights @ np.exp(-b * dpar * along)
    outside = np.exp(-b * dpar * (1 - ndi * (1 - weights @ along)))
    return fwf * np.exp(-b * diso) + (1 - fwf) * (ndi * inside + (1 - ndi) * outside)


def some_tissues(rng, count=1500):
    ranges = (0.2, 0.8), (0.04, 0.6), (0, 0.3)
    truth = {key: rng.uniform(*ends, count) for key, ends in zip(KEYS, ranges, strict=True)}
    return truth, random_axes(count, rng)


@pytest.mark.parametrize("scheme", ["hydi", "abcd", "ukb"])
def test_noddi_at_an_snr_of_30(rng, scheme):
    gradients, (truth, axes) = SCHEMES[scheme](), some_tissues(rng)
    signal = noddi_signal(gradients, truth, axes)
    clean = fit_noddi(signal, gradients)
    noisy = fit_noddi(add_noise(signal, 1 / 30, rng), gradients, noise=1 / 30)
    assert clean["rms"].max() < 5e-4 and angle(clean["v1"], axes).max() < 0.5
    for key, amico in zip(KEYS, AMICO_RMSE, strict=True):
        assert np.abs(clean[key] - truth[key]).max() < 0.01
        assert abs(figure(f"{key} bias", np.mean(noisy[key] - truth[key]))) < 0.02
        assert figure("RMSE", rms(noisy[key] - truth[key])) < amico


def test_noddi_under_eight_channels_and_with_no_floor(rng):
    gradients, (truth, axes) = hydi(), some_tissues(rng)
    signal, sigma = noddi_signal(gradients, truth, axes), 1 / 50
    parts = rng.normal(0, sigma, (16, *signal.shape))
    parts[0] += signal
    for samples, channels in ((np.linalg.norm(parts, axis=0), 8), (parts[0], 0)):
        maps = fit_noddi(samples, gradients, noise=sigma, channels=channels)
        assert max(abs(np.mean(maps[key] - truth[key])) for key in KEYS) < 0.02


def test_noddi_off_shells_and_at_its_bounds(rng):
    jittered = replace(hydi(), bvals=hydi().bvals * rng.uniform(0.96, 1.04, 102))
    truth = {"ndi": [1, 0.05, 0.95, 0.5], "odi": [0.01, 0.3, 0.95, 0.2], "fwf": [0, 0, 0.1, 0.9]}
    for gradients in (jittered, cartesian(4, 6000)):
        maps = fit_noddi(noddi_signal(gradients, truth, random_axes(4, rng)), gradients)
        for key in KEYS:
            np.testing.assert_allclose(maps[key], truth[key], atol=0.01)


def test_the_simulator_of_validate_is_noddi(rng):
    signal, truth = noddi_voxels(hydi(), 50, rng)
    assert max(np.abs(fit_noddi(signal, hydi())[key] - truth[key]).max() for key in KEYS) < 0.01


def test_fixed_tissue_gets_its_own_diffusivities_and_a_warning(rng):
    gradients, (truth, axes) = SCHEMES["mouse"](), some_tissues(rng, 600)
    truth["fwf"] *= 0
    signal = add_noise(0.85 * noddi_signal(gradients, truth, axes, 0.6e-3) + 0.15, 0.02, rng)
    with pytest.warns(UserWarning, match="taken as fixed|one --noddi-dpar"):
        maps = fit_noddi(signal, gradients, noise=0.02)
    assert abs(np.mean(maps["ndi"] - truth["ndi"])) < 0.03
    assert np.mean(maps["immobile"]) == pytest.approx(0.15, abs=0.02)
    with pytest.warns(UserWarning, match="calls it living"):
        assert "immobile" not in fit_noddi(signal, gradients, tissue_state="living")
    with warnings.catch_warnings(action="error"):
        fit_noddi(signal, gradients, tissue_state="fixed", noddi_dpar=0.6)


def test_dense_living_fibres_are_not_taken_for_fixed(rng):
    truth = {"ndi": np.full(99, 0.9), "odi": np.full(99, 0.05), "fwf": np.zeros(99)}
    signal = add_noise(noddi_signal(hydi(), truth, random_axes(99, rng)), 1 / 30, rng)
    with warnings.catch_warnings(action="error"):
        assert np.mean(fit_noddi(signal, hydi(), noise=1 / 30)["ndi"]) == pytest.approx(
            0.9, abs=0.02
        )


def test_noddi_on_random_walks(real_data):
    bvals, bvecs, signals, fractions = (
        np.loadtxt(real_data / f"montecarlo/{name}.txt")
        for name in ("bvals", "bvecs", "signals", "fractions")
    )
    maps = fit_noddi(signals, Gradients(bvals, bvecs))
    assert figure("RMS error of ndi", rms(maps["ndi"] - fractions)) < 0.066  # AMICO's
