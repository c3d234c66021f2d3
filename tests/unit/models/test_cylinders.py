"""quaq and mdti."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import jnp_zeros

from hydiprep.errors import UsageError
from hydiprep.models import MODELS, fit_mdti, fit_quaq
from hydiprep.models.microstructure.cylinder import cylinder_attenuation
from hydiprep.simulate.schemes import hydi, raguin
from hydiprep.simulate.tissues import Tissue, add_noise, crossing_axes
from hydiprep.validation.raguin import cylinders
from hydiprep.validation.scoring import resolved
from tests.figures import figure
from tests.support import angle, codes


@pytest.mark.parametrize("time", [0.02, 0.2, 1.0])
def test_the_series_is_a_random_walk_in_a_disc(rng, time):
    n, steps = 40_000, 600
    start = np.sqrt(rng.random(n)) * np.exp(2j * np.pi * rng.random(n))
    position = start.copy()
    for _ in range(steps):
        position += np.sqrt(2 * time / steps) * rng.standard_normal(2 * n).view(complex)
        radius = np.abs(position)
        position *= np.where(radius > 1, (2 - radius) / radius, 1)
    x = np.array([0.5, 1.5, 2.5, 3.5, 5.0])
    walked = np.cos(x[:, None] * (position - start).real).mean(axis=1)
    np.testing.assert_allclose(cylinder_attenuation(x, np.array([time]))[:, 0], walked, atol=0.012)


@pytest.mark.parametrize("root", [0, jnp_zeros(0, 1)[0], jnp_zeros(1, 1)[0], jnp_zeros(2, 1)[0]])
def test_the_singularities_are_removable(root):
    values = cylinder_attenuation(np.abs(root + np.array([-1e-4, 0, 1e-4])), np.array([0.1]))[:, 0]
    assert values[1] == pytest.approx(values[[0, 2]].mean(), abs=1e-6)


@pytest.mark.parametrize("degrees", [0, 46.62])
def test_raguins_table_1(rng, degrees):
    gradients, axes = raguin(), crossing_axes(100, degrees, rng)
    signal = add_noise(
        np.array([cylinders(gradients, pair) for pair in axes.swapaxes(0, 1)]), 0.01, rng
    )
    quaq = fit_quaq(signal, gradients, fibre_radius=50, noise=0.01)
    mdti = fit_mdti(signal, gradients, noise=0.01)
    assert figure(
        "QUAQ D∥ and D⊥, MDTI D∥", np.median([quaq["dpar"], quaq["dperp"], mdti["dpar"]], axis=1)
    ) == pytest.approx(2e-3, rel=0.03)
    assert figure("MDTI D⊥", np.median(mdti["dperp"])) == pytest.approx(1.21e-3, rel=0.03)
    assert np.median(quaq["nfibres"]) == np.median(mdti["nfibres"]) == 1 + bool(degrees)


# At this low b only fourth-order detail turns the cross in its plane, so noise limits the angle.
@pytest.mark.parametrize(("noise", "degrees", "share"), [(0, 1, 1.0), (0.01, 15, 0.85)])
def test_a_right_angle_from_31_measurements(rng, noise, degrees, share):
    gradients, axes = raguin((4.5, 5)), crossing_axes(100, 90, rng)
    signal = add_noise(
        np.array([cylinders(gradients, pair) for pair in axes.swapaxes(0, 1)]), noise, rng
    )
    maps = fit_quaq(signal, gradients, fibre_radius=50, noise=noise)
    assert len(gradients) == 31
    assert (maps["nfibres"] == 2).all()
    assert figure("share resolved", resolved(maps["peaks"], axes, degrees).mean()) >= share


@pytest.mark.parametrize("slowdown", [1, 6])
def test_mdti_recovers_unequal_tensors_at_any_speed(rng, slowdown):
    tissue, axes = Tissue(1, ((1, 1.7e-3, 0.3e-3),)).slowed(slowdown), crossing_axes(50, 60, rng)
    maps = fit_mdti(
        0.3 * tissue.signal(hydi(), axes[1]) + 0.7 * tissue.signal(hydi(), axes[0]), hydi()
    )
    np.testing.assert_allclose(maps["dpar"], 1.7e-3 / slowdown, rtol=0.01)
    np.testing.assert_allclose(maps["dperp"], 0.3e-3 / slowdown, rtol=0.01)
    np.testing.assert_allclose(
        np.linalg.norm(maps["peaks"].reshape(-1, 3, 3), axis=2), [[0.7, 0.3, 0]] * 50, atol=0.01
    )
    assert angle(maps["peaks"][:, :3], axes[0]).max() < 0.5


def test_an_unphysical_fit_is_flagged_and_zero(rng):
    maps = fit_mdti(np.ones((1, 102)) + hydi().bvals / 1e4, hydi())
    assert not any(maps[key].any() for key in ("nfibres", "dpar", "dperp", "peaks"))


def test_quaq_says_what_it_lacks_and_where_it_does_not_hold(rng):
    with pytest.raises(UsageError, match=r"--fibre-radius.*--small-delta"):
        fit_quaq(np.ones(102), replace(hydi(), timing=None), fibre_radius=None)
    fitted = {"dperp": np.array([2e-3]), "nfibres": np.array([1])}
    found = MODELS["quaq"].review(fitted, hydi(), fibre_radius=50)
    assert codes(found) == ["quaq-long-pulses", "quaq-time-too-short"]
    assert not MODELS["quaq"].review(fitted, raguin(), fibre_radius=25)
