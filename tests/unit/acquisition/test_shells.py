"""Finding shells and lattices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hydiprep.acquisition import Gradients
from hydiprep.simulate.schemes import SCHEMES, cartesian, hydi, shelled
from hydiprep.simulate.tissues import random_axes


def counts(gradients):
    return [len(shell.volumes) for shell in gradients.shells]


@given(
    st.sampled_from(["hydi", "mouse", "hcp", "eightshell"]), st.floats(0, 100), st.integers(0, 999)
)
def test_jitter_and_order_leave_the_shells_as_they_are(name, jitter, seed):
    clean, rng = SCHEMES[name](), np.random.default_rng(seed)
    order = rng.permutation(len(clean))
    bvals = clean.bvals + ~clean.is_b0 * rng.uniform(-jitter, jitter, len(clean))
    found = Gradients(bvals[order], clean.bvecs[order])
    nominal = np.unique(clean.bvals)[1:]
    assert [sorted(order[s.volumes]) for s in found.shells] == [
        np.flatnonzero(clean.bvals == b).tolist() for b in nominal
    ]
    np.testing.assert_array_equal(found.bvals, bvals[order])


def test_jitter_in_whole_steps_is_one_shell(rng):
    clean = hydi()
    assert counts(
        replace(clean, bvals=clean.bvals + ~clean.is_b0 * np.resize([-100, 0, 100], 102))
    ) == [3, 12, 12, 24, 50]


@pytest.mark.parametrize(
    "bvals", [(100, 250, 1000), (100, 200, 300), (250, 350, 2000), (1000, 2000, 2200)]
)
def test_low_and_small_shells_are_kept(bvals):
    gradients = shelled(bvals, [3, 6, 30])
    assert [shell.b for shell in gradients.shells] == list(bvals)


def test_the_tolerance_overrides_what_is_found():
    gradients = shelled([1000, 1100, 2000], [10, 10, 10])
    assert counts(gradients) == [20, 10]
    assert counts(replace(gradients, shell_tolerance=20)) == [10, 10, 10]


@pytest.mark.parametrize(
    ("radius", "half", "size"),
    [(3.61, False, 203), (4, False, 257), (5, False, 515), (5, True, 258)],
)
def test_a_lattice_is_found_however_it_is_turned(radius, half, size):
    upright = cartesian(radius, half=half)
    turned = replace(upright, bvecs=Rotation.from_rotvec([0.3, -0.2, 0.5]).apply(upright.bvecs))
    assert len(turned) == size and not turned.shells
    points = turned.lattice.nodes @ turned.lattice.axes * turned.lattice.step
    np.testing.assert_allclose(points, np.sqrt(turned.bvals)[:, None] * turned.bvecs, atol=1e-6)


@given(st.integers(0, 999), st.integers(40, 300))
def test_scattered_samples_have_neither_shells_nor_a_lattice(seed, n):
    rng = np.random.default_rng(seed)
    gradients = Gradients(np.append(0, rng.uniform(200, 6000, n)), random_axes(n + 1, rng))
    assert not gradients.shells and not gradients.lattice


def test_repeats_and_opposites_are_no_new_directions():
    six = shelled([1000], [6], 0)
    assert (
        Gradients(np.full(18, 1000), np.vstack([six.bvecs, -six.bvecs, six.bvecs])).n_directions()
        == 6
    )
