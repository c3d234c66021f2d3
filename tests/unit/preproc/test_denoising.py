"""The noise level and denoising, on the phantom."""

from dataclasses import replace

import numpy as np
import pytest

from hydiprep import preproc
from hydiprep.errors import UsageError
from hydiprep.simulate import scan, true_maps
from hydiprep.simulate.tissues import PAPER_NOISE
from tests.cases.corrections import COARSE
from tests.support import rms


@pytest.mark.parametrize(
    ("background", "source"), [("air", "air"), ("zero", "MP-PCA"), ("suppressed", "MP-PCA")]
)
def test_the_noise_is_found_whatever_the_background(background, source):
    series, mask = scan(COARSE).series, true_maps(COARSE)["mask"]
    series[~mask] *= {"air": 1, "zero": 0, "suppressed": 0.4}[background]
    assert preproc.estimate_noise(series, COARSE.gradients, mask) == (
        pytest.approx(PAPER_NOISE, rel=0.04),
        source,
    )


def test_denoising_removes_the_variance_and_keeps_the_floor():
    noisy, truth = scan(COARSE).series, true_maps(COARSE)
    clean, mask = scan(replace(COARSE, noise=0)).series, truth["mask"]
    denoised, sigma = preproc.denoise(noisy, mask)
    bright = COARSE.gradients.bvals == 1500
    assert rms((denoised - clean)[mask][:, bright]) < 0.45 * rms((noisy - clean)[mask][:, bright])
    assert np.median(sigma[mask]) == pytest.approx(PAPER_NOISE, rel=0.03)
    assert denoised[truth["probseg"][..., 2] > 0.99][:, -50:].mean() == pytest.approx(
        1.2533 * PAPER_NOISE, rel=0.05
    )


def test_volumes_without_noise_of_their_own_do_not_defeat_denoising(rng):
    clean = rng.uniform(200, 400, (15, 13, 11, 2)) @ rng.uniform(0.5, 1, (2, 30))
    noisy = clean + rng.normal(0, 10, clean.shape)
    odd = [noisy[..., 0], noisy[..., 1], noisy[..., 2:8].mean(axis=3), 0 * noisy[..., 0]]
    denoised, sigma = preproc.denoise(np.concatenate([noisy, np.stack(odd, 3)], 3), channels=0)
    assert np.median(sigma) == pytest.approx(10, rel=0.06)
    assert rms(denoised[..., :30] - clean) < 5


@pytest.mark.parametrize("correct", [preproc.denoise, preproc.remove_ringing])
def test_a_nan_is_refused_before_it_spreads(rng, correct):
    series = rng.uniform(90, 110, (16, 16, 5, 12))
    series[3, 4, 2, 7] = np.nan
    with pytest.raises(UsageError, match=r"volume 7 .* holds NaN"):
        correct(series)
    with pytest.raises(UsageError, match="must be x × y × z × volumes"):
        correct(series[..., 0])
