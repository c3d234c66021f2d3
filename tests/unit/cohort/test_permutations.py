"""Permutations: against TFCE's definition, statsmodels and every relabelling."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import ndimage, stats

from hydiprep.numerics.blocks import use_resources
from hydiprep.numerics.tfce import Enhancer
from tests.cases.permutations import SHEET, fields, null_values, outcome
from tests.cases.regional import scans


def by_thresholds(volume, steps=8000):
    scores, step = np.zeros(volume.shape), np.abs(volume).max() / steps
    for side in (volume, -volume):
        for height in (np.arange(steps) + 0.5) * step:
            pieces = ndimage.label(side > height, np.ones((3, 3, 3)))[0]
            scores += (pieces > 0) * np.bincount(pieces.ravel())[pieces] * height**2 * step
    return scores


@pytest.mark.parametrize("ties", [False, True])
def test_tfce_is_its_integral(rng, ties):
    mask = rng.random((9, 8, 7)) < 0.4
    volume = 10 * ndimage.gaussian_filter(rng.normal(size=mask.shape), 0.8) * mask
    volume = np.round(volume) if ties else volume
    expected = by_thresholds(volume)[mask]
    np.testing.assert_allclose(Enhancer(mask)(volume[mask]), expected, 0.005, 0.02)


def test_effects_and_t_are_those_of_least_squares(rng):
    frame = scans(rng, 45)
    frame.loc[frame.index % 4 == 3, "group"] = "sibling"
    values = 1e-4 * null_values(rng, frame)
    exchange, found = outcome(frame, values, "group")
    assert exchange.hypothesis.tested.names == ["patient - control", "sibling - control"]
    for voxel in (0, 77):
        fit = smf.ols("y ~ group + site + age", frame.assign(y=values[:, voxel])).fit()
        terms = ["group[T.patient]", "group[T.sibling]"]
        np.testing.assert_allclose(found.effect[:, voxel], fit.params[terms], 1e-4)
        np.testing.assert_allclose(found.t[:, voxel], fit.tvalues[terms], 1e-4)


def test_two_sessions_each_give_the_textbook_t_tests(rng):
    first = scans(rng, 14).assign(site="a")
    frame = pd.concat([first, first.assign(visit="2")])
    values = null_values(rng, frame)
    before, after = values.reshape(2, len(first), -1)
    ill = (first.group == "patient").to_numpy()
    for name, expected in (
        ("session", stats.ttest_rel(after, before)),
        ("group", stats.ttest_ind((before + after)[ill], (before + after)[~ill])),
        ("group:session", stats.ttest_ind((after - before)[ill], (after - before)[~ill])),
    ):
        found = outcome(frame, values, name, ())[1]
        np.testing.assert_allclose(found.t[0], expected.statistic, atol=1e-3)


def test_p_is_that_of_every_relabelling(rng):
    frame = scans(rng, 8).assign(site="a", group=["patient"] * 4 + ["control"] * 4)
    values, enhance = fields(rng, 8), Enhancer(SHEET)
    values[:4, :30] += 3
    scores = [
        enhance(stats.ttest_ind(values[list(own)], np.delete(values, own, 0)).statistic)
        for own in combinations(range(8), 4)
    ]
    expected = np.mean(np.max(scores, axis=1)[:, None] >= scores[0] * (1 - 1e-6), axis=0)
    found = outcome(frame, values, "group", (), n=5000)[1]
    np.testing.assert_allclose(found.p[0], expected, atol=0.02)
    assert found.least_p == pytest.approx(2 / 70, abs=0.007) == found.p.min()


def test_patients_with_more_sessions_give_the_one_that_controls_have(rng):
    first = scans(rng, 30)
    frame = pd.concat([first[first.group == "patient"].assign(visit="0"), first])
    values = null_values(rng, frame)
    exchange, found = outcome(frame, values, "group")
    assert len(exchange.left_out) == len(frame) - 30
    np.testing.assert_allclose(found.t, outcome(first, values[-30:], "group")[1].t, atol=1e-4)


def test_a_voxel_that_does_not_vary_has_no_t(rng):
    frame = scans(rng)
    values = null_values(rng, frame)
    values[:, 0], values[:, 1], values[:, 2] = 0, 0.7, pd.factorize(frame.site)[0] / 3
    found = outcome(frame, values, "group")[1]
    assert not found.t[0, :3].any() and np.all(found.p[0, :3] == 1)


def test_the_seed_decides_and_the_cores_do_not(rng):
    frame = scans(rng, 30, 2)
    values, p = null_values(rng, frame), []
    for threads, seed in ((1, 5), (3, 5), (3, 6)):
        with use_resources(threads):
            p.append(outcome(frame, values, "group", seed=seed)[1].p)
    assert np.array_equal(p[0], p[1]) and not np.array_equal(p[1], p[2])
