"""qball, gqi, decon and csd, and the peaks of them all."""

import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.gqi import GeneralizedQSamplingModel
from dipy.reconst.shm import QballModel, real_sh_tournier
from scipy.optimize import nnls

from hydiprep.models import FreeWater, fit_csd, fit_decon, fit_gqi, fit_qball
from hydiprep.numerics import harmonics
from hydiprep.numerics.nnls import NonNegativeFit
from hydiprep.numerics.peaks import PeakFinder
from hydiprep.simulate.schemes import cartesian, hydi
from hydiprep.simulate.tissues import CSF, FIBRE, GM, add_noise, random_axes
from hydiprep.validation.scoring import count_peaks, crossing, resolved
from tests.figures import figure
from tests.support import angle, dipy_table

N, SIGMA = 1000, FIBRE.s0 / 30
SPHERE = Sphere(xyz=harmonics.hemisphere())
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def amplitudes(coefficients):
    return coefficients @ real_sh_tournier(8, SPHERE.theta, SPHERE.phi, legacy=False)[0].T


def test_the_basis_is_mrtrix3s():
    np.testing.assert_allclose(
        harmonics.basis(SPHERE.vertices, 8), amplitudes(np.eye(45)).T, atol=1e-12
    )
    assert len(SPHERE.vertices) == 321


def test_peaks_lie_between_grid_points_with_their_true_height(rng):
    axes = random_axes(200, rng)
    peaks = PeakFinder(8, 0.5)(harmonics.basis(axes, 8))
    assert angle(peaks[:, :3], axes).max() < 0.05
    np.testing.assert_allclose(np.linalg.norm(peaks[:, :3], axis=1), 45 / (4 * np.pi), rtol=1e-4)
    assert not peaks[:, 3:].any()
    assert not PeakFinder(8, 0.5)(np.eye(45)[:1]).any()


def test_nnls_is_scipys(rng):
    design, samples = rng.normal(size=(40, 25)), rng.normal(size=(30, 40))
    solve = NonNegativeFit(design)
    np.testing.assert_allclose(
        solve(solve.correlate(samples)), [nnls(design, y)[0] for y in samples], atol=1e-5
    )


def test_qball_is_dipys(rng):
    gradients, signal = hydi(), crossing(hydi(), 70, 30, 50, rng)[0]
    outer = gradients.is_b0 | (gradients.bvals == 9375)
    theirs = QballModel(dipy_table(gradients.select(outer)), 8, smooth=0.006).fit(signal[:, outer])
    ours, odf = fit_qball(signal, gradients), theirs.odf(SPHERE)
    scaled = amplitudes(ours["odf"])
    np.testing.assert_allclose(
        scaled / scaled.mean(axis=1, keepdims=True),
        odf / odf.mean(axis=1, keepdims=True),
        rtol=1e-4,
    )
    np.testing.assert_allclose(ours["gfa"], theirs.gfa, rtol=1e-3)
    np.testing.assert_allclose(scaled.mean(axis=1), 1 / (4 * np.pi), rtol=0.01)


def test_qball_error_at_an_snr_of_20(rng):
    signal, axes = crossing(hydi(), 0, 20, N, rng)
    assert figure("degrees", angle(fit_qball(signal, hydi())["peaks"][:, :3], axes[0]).mean()) < 5


@pytest.mark.parametrize("degrees", [75, 90])
def test_qball_finds_two_fibres(rng, degrees):
    assert (
        figure(
            "share with two",
            np.mean(
                count_peaks(fit_qball(crossing(hydi(), degrees, 30, N, rng)[0], hydi())["peaks"])
                == 2
            ),
        )
        > 0.9
    )


def test_gqi_is_dipys_where_the_sampling_is_even(rng):
    gradients = cartesian(5, 4000)
    signal = FIBRE.signal(gradients, random_axes(20, rng))
    theirs = (
        GeneralizedQSamplingModel(dipy_table(gradients), method="standard", sampling_length=1.25)
        .fit(signal)
        .odf(SPHERE)
    )
    ours = amplitudes(fit_gqi(signal, gradients, water=FreeWater(2000, 2.51e-3))["odf"])
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99


def test_free_water_has_a_spin_distribution_of_one():
    maps = fit_gqi(2000 * np.exp(-hydi().bvals * 2.51e-3), hydi(), water=FreeWater(2000, 2.51e-3))
    assert maps["iso"] == pytest.approx(1, abs=0.03)
    assert maps["qa"] < 0.03


@pytest.fixture(scope="module")
def brain():
    """Return N voxels for each crossing angle, then grey matter and CSF; and the true axes."""
    rng = np.random.default_rng(4)
    voxels, axes = zip(
        *(crossing(hydi(), degrees, 30, N, rng) for degrees in (0, 45, 60, 90)), strict=True
    )
    others = [
        add_noise(t.signal(hydi(), random_axes(n, rng)), SIGMA, rng)
        for t, n in ((GM, 4 * N), (CSF, N))
    ]
    return np.vstack([*voxels, *others]), axes


@pytest.fixture(scope="module")
def fits(brain):
    return {fit: fit(brain[0], hydi(), noise=SIGMA) for fit in (fit_gqi, fit_decon, fit_csd)}


@pytest.mark.parametrize("fit", [fit_gqi, fit_decon, fit_csd])
def test_one_fibre(brain, fits, fit):
    peaks = fits[fit]["peaks"][:N]
    assert figure("degrees", angle(peaks[:, :3], brain[1][0][0]).mean()) < 5
    assert figure("false second peaks", np.mean(count_peaks(peaks) > 1)) < 0.05


@pytest.mark.parametrize(
    ("block", "least"), [(1, 0.80), (2, 0.95), (3, 0.95)], ids=["45", "60", "90"]
)
def test_csd_resolves_crossings_with_responses_from_the_data(brain, fits, block, least):
    assert (
        figure(
            "share resolved",
            resolved(fits[fit_csd]["peaks"][block * N : (block + 1) * N], brain[1][block]).mean(),
        )
        >= least
    )


def test_csd_tells_the_tissues_apart(fits):
    for rows, name in (
        (slice(4 * N), "wm"),
        (slice(4 * N, 8 * N), "gm"),
        (slice(8 * N, None), "csf"),
    ):
        assert np.median(fits[fit_csd][name][rows]) == pytest.approx(1, abs=0.1)


def test_deconvolution_parts_what_gqi_cannot_and_keeps_its_qa(brain, fits):
    sharp, blunt = (
        resolved(fits[fit]["peaks"][2 * N : 3 * N], brain[1][2]).mean()
        for fit in (fit_decon, fit_gqi)
    )
    assert sharp > 0.9 > blunt
    assert np.median(fits[fit_decon]["qa"][:N]) == pytest.approx(
        np.median(fits[fit_gqi]["qa"][:N]), rel=0.15
    )


def test_csd_keeps_a_real_third_fibre(brain, rng):
    three = add_noise(FIBRE.signal(hydi(), np.eye(3)).mean(axis=0)[None].repeat(100, 0), SIGMA, rng)
    assert (
        np.mean(
            count_peaks(fit_csd(np.vstack([three, brain[0]]), hydi(), noise=SIGMA)["peaks"][:100])
            == 3
        )
        > 0.9
    )
