"""Kurtosis, against DIPY and on known tissues."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel

from hydiprep.models import fit_dki
from hydiprep.simulate.schemes import SCHEMES, hydi
from hydiprep.simulate.tissues import FIBRE, GM, STICK_WM, WM, add_noise, random_axes, sticks
from tests.support import dipy_table


@pytest.mark.parametrize("scheme", ["hydi", "abcd", "ukb"])
def test_dki_is_dipys_without_noise(rng, scheme):
    gradients = SCHEMES[scheme]()
    tissues = (WM, GM, FIBRE, STICK_WM, sticks(0.5, 1.7e-3, 5))
    signal = np.vstack([tissue.signal(gradients, random_axes(8, rng)) for tissue in tissues])
    signal = np.vstack([signal, (signal[:8] + signal[24:32]) / 2])
    used = gradients.bvals < 3400
    ours = fit_dki(signal, gradients)
    theirs = DiffusionKurtosisModel(dipy_table(gradients.select(used))).fit(signal[:, used])
    for key in ("mk", "ak", "rk", "kfa", "fa", "md", "ad", "rd"):
        expected = value() if callable(value := getattr(theirs, key)) else value
        np.testing.assert_allclose(ours[key], expected, rtol=0.01, atol=0.003 * expected.max())


def test_dki_reaches_further_in_slower_tissue(rng):
    axes, fast = random_axes(20, rng), hydi()
    slow = replace(fast, bvals=4 * fast.bvals)
    living, fixed = (
        fit_dki(WM.signal(fast, axes), fast),
        fit_dki(WM.slowed(4).signal(slow, axes), slow),
    )
    np.testing.assert_allclose(fixed["mk"], living["mk"], rtol=1e-3)


def test_a_lesion_keeps_its_low_kurtosis_whatever_lies_around_it(rng):
    gradients, lesions = SCHEMES["ukb"](), []
    for half in (0.25e-3, 0.35e-3, 0.5e-3):
        speeds = 1.2e-3 + half, 1.2e-3 - half
        lesions.append(
            np.tile(750 * np.exp(-np.outer(speeds, gradients.bvals)).mean(axis=0), (200, 1))
        )
    noisy, true = add_noise(np.array(lesions), 25, rng), fit_dki(np.array(lesions), gradients)["mk"]
    around = add_noise(STICK_WM.signal(gradients, random_axes(2000, rng)), 25, rng)
    alone = fit_dki(noisy, gradients, noise=25)["mk"]
    within = fit_dki(np.vstack([*noisy, around]), gradients, noise=25)["mk"][:600]
    np.testing.assert_allclose(alone.mean(axis=1), true.mean(axis=1), atol=0.04)
    np.testing.assert_allclose(within.reshape(3, -1).mean(axis=1), alone.mean(axis=1), atol=0.001)


def test_dki_does_not_invent_kurtosis_in_a_liquid(rng):
    gradients = SCHEMES["ukb"]()
    signal = add_noise(np.tile(np.exp(-gradients.bvals * 1e-3), (500, 1)), 0.02, rng)
    assert fit_dki(signal, gradients, noise=0.02)["mk"].mean() < 0.06
