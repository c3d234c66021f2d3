"""The corrections as functions on arrays."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from nibabel.affines import apply_affine
from scipy import ndimage

from hydiprep import preproc
from hydiprep.acquisition import Gradients
from hydiprep.errors import UsageError
from hydiprep.numerics.sampling import sample_cubic, sample_linear
from hydiprep.preproc.distortion.field import move_onto
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import cartesian, shelled
from hydiprep.simulate.tissues import PAPER_NOISE
from tests.figures import figure
from tests.support import angle, dice, rms

COARSE = Phantom(voxel_size=(4, 4, 4), shape=(44, 52, 24))


def register(phantom, series=None):
    """Return the estimate, and how far it leaves each volume from the truth, in mm."""
    acquired, grid, gradients = scan(phantom), phantom.grid, phantom.gradients
    series = acquired.series if series is None else series
    mask = preproc.brain_mask(series, gradients, grid.zooms)
    phase = np.tile(preproc.phase_vector("j", 0.05), (len(gradients), 1))
    motion = preproc.estimate_motion(series, gradients, grid, mask, phase=phase)
    points = apply_affine(grid.affine, np.argwhere(mask)[::20])
    pairs = zip(motion.geometry(grid, phase).matrices, acquired.matrices, strict=True)
    return motion, np.array(
        [
            np.linalg.norm(apply_affine(a, points) - apply_affine(b, points), axis=1).mean()
            for a, b in pairs
        ]
    )


@pytest.mark.parametrize(("sample", "order"), [(sample_linear, 1), (sample_cubic, 3)])
def test_interpolation_is_scipys(rng, sample, order):
    volume, points = rng.random((9, 12, 7)), rng.random((3, 500)) * [[8], [11], [6]]
    np.testing.assert_allclose(
        sample(volume, points),
        ndimage.map_coordinates(volume, points, order=order, mode="reflect"),
        atol=1e-4,
    )


@pytest.mark.parametrize("slices", [1, 2, 24])
def test_the_mask_holds_the_brain_and_no_scalp(slices):
    phantom = replace(COARSE, voxel_size=(3, 3, 4), shape=(64, 76, slices))
    mask = preproc.brain_mask(scan(phantom).series, phantom.gradients, phantom.grid.zooms)
    assert dice(mask, true_maps(phantom)["mask"]) > 0.97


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


@pytest.mark.parametrize("width", [1, 2, 3, 20])
def test_a_flat_slice_of_any_width_has_no_ringing(width):
    flat = np.full((width, 20, 2, 1), 100.0)
    np.testing.assert_allclose(preproc.remove_ringing(flat, slice_axis=-1), flat, atol=1e-3)


@pytest.mark.parametrize(("shape", "axis"), [((48, 48), 2), ((45, 62), 0)])
def test_ringing_goes_as_it_does_in_dipy(shape, axis):
    x, y = np.meshgrid(*(np.fft.fftfreq(9 * n) for n in shape), indexing="ij")
    fine = (np.hypot(x / 0.37, y / 0.3) < 1) - 0.6 * (np.hypot(x - 0.05, y) < 0.13)
    kept = np.ix_(*(np.rint(np.fft.fftfreq(n) * n).astype(int) for n in shape))
    ringing, truth = np.fft.ifft2(np.fft.fft2(fine)[kept]).real / 81, fine[::9, ::9]
    flat = ndimage.maximum_filter(truth, 3, mode="wrap") == ndimage.minimum_filter(
        truth, 3, mode="wrap"
    )
    ours = preproc.remove_ringing(np.expand_dims(ringing, axis)[..., None], axis).squeeze()
    assert rms((ours - truth)[flat]) < 0.5 * rms((ringing - truth)[flat])
    assert rms(ours - truth) < 1.03 * rms(gibbs_removal(ringing, inplace=False) - truth)


def test_gain_and_drift_are_found_from_the_b0s():
    gradients = Gradients(np.resize([0, 1000, 1000, 1000], 26), np.ones((26, 3)))
    phantom = replace(COARSE, gradients=gradients)
    truth = np.append(1 - 0.004 * np.arange(13), np.full(13, 1.3))
    scales = preproc.intensity_scales(
        scan(phantom).series * truth.astype("f"), gradients, true_maps(phantom)["mask"], [13, 13]
    )
    np.testing.assert_allclose(scales, truth, rtol=0.003)


@pytest.mark.parametrize(
    "gradients",
    [cartesian(3.61, 6000, half=True), shelled([2000], [20], 3)],
    ids=["cartesian", "one shell"],
)
def test_motion_on_other_schemes(gradients):
    phantom = Phantom(gradients, (3, 3, 3), (58, 70, 28), motion=3, eddy=0.01)
    motion, errors = register(phantom)
    assert errors.mean() < 0.5 and errors.max() < 1.5
    felt = np.einsum(
        "kji,kj->ki",
        scan(replace(phantom, eddy=0, shape=(2, 2, 2))).matrices[:, :3, :3],
        gradients.bvecs,
    )
    weighted = ~gradients.is_b0
    assert (
        angle(motion.rotate(gradients).bvecs, felt)[weighted].mean()
        < 0.3
        < 1
        < angle(gradients.bvecs, felt)[weighted].mean()
    )


def test_a_volume_that_cannot_be_registered_is_flagged_and_moves_no_other(rng):
    phantom = replace(COARSE, gradients=shelled([1000], [30], 2), motion=2)
    series = scan(phantom).series
    series[..., 12] = rng.rayleigh(PAPER_NOISE, series.shape[:3])
    motion, errors = register(phantom, series)
    assert np.flatnonzero(motion.failed).tolist() == [12]
    np.testing.assert_array_equal(motion.parameters[12, :6], motion.parameters[11, :6])
    assert np.delete(errors, 12).max() < 0.5


def test_dropped_slices_are_found_and_replaced():
    phantom = replace(COARSE, dropouts=12)
    acquired, mask = scan(phantom), true_maps(phantom)["mask"]
    whole, damaged = scan(replace(phantom, dropouts=0, noise=0)).series, acquired.series.copy()
    still = preproc.Geometry(phantom.grid, acquired.matrices, np.zeros((102, 3)))
    np.testing.assert_array_equal(
        preproc.repair_dropouts(acquired.series, phantom.gradients, still, mask), acquired.dropped
    )
    where = mask[..., None] & acquired.dropped.T
    assert rms((acquired.series - whole)[where]) < 0.5 * rms((damaged - whole)[where])


@pytest.mark.parametrize("axis", [1, 0])
def test_three_voxels_of_distortion(axis):
    phantom = Phantom(Gradients([0], [[0, 0, 0]]), shape=(88, 108, 24), distortion=3)
    truth = true_maps(phantom)
    images = [
        scan(p).series
        for p in (
            phantom,
            replace(phantom, reverse_phase=True, seed=1),
            replace(phantom, distortion=0, noise=0),
        )
    ]
    forward, reverse, straight, mask, field = (
        a.swapaxes(1, axis) for a in (*images, truth["mask"], truth["fieldmap"])
    )
    grid = preproc.Grid(mask.shape, phantom.grid.affine[:, [1 - axis, axis, 2, 3]])
    phase = np.array([preproc.phase_vector("ij"[axis] + sign, 0.05) for sign in ("", "-")])
    found, _ = preproc.estimate_field(forward[..., 0], 1.3 * reverse[..., 0], grid, mask, *phase)
    corrected = preproc.resample(forward, preproc.Geometry(grid, np.eye(4)[None], phase, found))
    assert (
        figure("error left", rms((corrected - straight)[mask]) / rms((forward - straight)[mask]))
        < 0.4
    )
    assert figure("field error, voxels", rms((found - field)[mask]) * 0.05) < 0.1


def test_a_field_map_taken_elsewhere_is_moved_onto_the_series():
    phantom = replace(COARSE, gradients=Gradients([0], [[0, 0, 0]]), distortion=2)
    b0, later = (scan(replace(phantom, seed=seed)).series[..., 0] for seed in (0, 1))
    mask = true_maps(phantom)["mask"]
    shifted = np.roll(100 * np.sqrt(later), (1, -1), (0, 2))  # another echo time, too
    (moved,) = move_onto(b0, [shifted], phantom.grid, mask)
    inner = np.s_[..., 2:-2]
    errors = [rms((image - 100 * np.sqrt(later))[inner][mask[inner]]) for image in (moved, shifted)]
    assert errors[0] < 0.1 * errors[1]
