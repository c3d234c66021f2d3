"""What must not change the maps, for every model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydiprep.errors import UsageError
from hydiprep.models import MODELS
from hydiprep.numerics.blocks import use_resources
from hydiprep.simulate.schemes import hydi
from hydiprep.simulate.tissues import CSF, GM, WM, add_noise, random_axes

every_model = pytest.mark.parametrize("name", MODELS)
GRADIENTS = hydi()


@cache
def voxels(n=60):
    rng = np.random.default_rng(1)
    return add_noise(
        np.vstack([t.signal(GRADIENTS, random_axes(n, rng)) for t in (WM, GM, CSF)]), 20, rng
    )


def fit(name, signal, gradients=GRADIENTS, noise=20):
    return MODELS[name].fit(
        signal, gradients, **MODELS[name].pick({"noise": noise, "fibre_radius": 8})
    )


def outputs(name):
    """Only fixed tissue has an immobile part."""
    return [output for output in MODELS[name].outputs if output.key != "immobile"]


def assert_same(name, ours, theirs, gain=1):
    """Compare white matter. Rounding may tip an iterative fit or a close peak in the odd voxel."""
    for output in outputs(name):
        first = ours[output.key][:60]
        second = theirs[output.key][:60] * (gain if output.units == "arbitrary" else 1)
        close = np.abs(first - second) <= 5e-3 * np.abs(second).max()
        assert close.reshape(60, -1).all(axis=1).mean() >= 0.95, output.key


@every_model
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_order_of_volumes_and_signs_of_vectors(name, seed):
    rng = np.random.default_rng(seed)
    order, signs = rng.permutation(102), rng.choice([-1, 1], (102, 1))
    shuffled = replace(GRADIENTS, bvecs=signs * GRADIENTS.bvecs).select(order)
    assert_same(name, fit(name, voxels()[:, order], shuffled), fit(name, voxels()))


@every_model
@settings(max_examples=3)
@given(gain=st.floats(1e-5, 1e5))
def test_intensity_scale(name, gain):
    assert_same(name, fit(name, voxels() * gain, noise=20 * gain), fit(name, voxels()), gain)


@every_model
def test_number_of_threads(name):
    results = []
    for threads in (1, 3):
        with use_resources(threads):
            results.append(fit(name, voxels(170 if "DIPY" in MODELS[name].title else 1500)))
    for key in results[0]:
        np.testing.assert_array_equal(results[0][key], results[1][key])


@every_model
def test_the_fit_gives_its_table_in_the_signals_shape_and_zero_for_bad_voxels(name):
    signal = voxels().copy()
    signal[0], signal[1, 5], signal[2, 9], signal[3, 0], signal[4, 60:] = 0, np.nan, np.inf, -4, -3
    maps = fit(name, signal.reshape(9, 20, 102))
    assert maps.keys() == {output.key for output in outputs(name)}
    for output in outputs(name):
        values = maps[output.key]
        assert values.shape[:2] == (9, 20) and (values.ndim == 2) == (output.kind == "scalar")
        assert np.isfinite(values).all() and not values[0, :4].any()
    with pytest.raises(UsageError, match="102 gradients"):
        fit(name, signal[:, :-1])
