"""Filters, sampling, gathering and low-rank patches, against SciPy's and NumPy's."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep.numerics import chi, filters, sampling, shapes
from hydiprep.preproc.noise.low_rank import denoise_patch

every_shape = pytest.mark.parametrize("shape", [(13, 9, 21), (40, 3, 2), (1, 17, 5), (2100, 2, 1)])


@every_shape
@pytest.mark.parametrize("sigma", [0.3, (0, 1.5, 4), 9])
def test_smoothing_is_scipys(rng, shape, sigma):
    volume = rng.normal(size=shape)
    theirs = ndimage.gaussian_filter(volume, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(filters.smooth(volume, sigma), theirs, atol=1e-5)


@every_shape
def test_the_box_mean_is_scipys(rng, shape):
    volume = rng.normal(size=shape)
    theirs = ndimage.uniform_filter(volume, 3, mode="nearest")
    np.testing.assert_allclose(filters.box_mean(volume), theirs, atol=1e-5)


@every_shape
def test_linear_sampling_is_scipys_beyond_the_edges_too(rng, shape):
    volume = rng.normal(size=shape)
    points = (rng.uniform(-0.3, 1.3, (700, 3)) * shape).T.astype(np.float32)
    theirs = ndimage.map_coordinates(volume, points, order=1, mode="nearest")
    np.testing.assert_allclose(sampling.sample_linear(volume, points), theirs, atol=1e-5)


@every_shape
def test_cubic_sampling_is_scipys(rng, shape):
    volume = rng.normal(size=shape)
    points = (rng.uniform(0, 1, (700, 3)) * np.subtract(shape, 1)).T.astype(np.float32)
    # Mirrored far out, since SciPy's own edge is not exact on a short axis.
    theirs = ndimage.map_coordinates(np.pad(volume, 16, "symmetric"), points.astype(float) + 16)
    np.testing.assert_allclose(sampling.sample_cubic(volume, points), theirs, atol=1e-4)


@pytest.mark.parametrize("zooms", [(2, 2, 2), (0.9, 1.7, 4)])
@pytest.mark.parametrize("radius", [0.5, 3.1, 8.3])
def test_growing_follows_the_distance_in_millimetres(rng, zooms, radius):
    mask = rng.random((24, 20, 11)) > 0.995
    near = ndimage.distance_transform_edt(~mask, zooms) <= radius
    np.testing.assert_array_equal(shapes.grow(mask, radius, np.array(zooms)), near)


@pytest.mark.parametrize("order", "CF")
def test_gathering_is_indexing(rng, order):
    series, mask = rng.random((5, 6, 7, 4)).copy(order), rng.random((5, 6, 7)) > 0.5
    np.testing.assert_array_equal(shapes.voxels_in(series, mask), series[mask])


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("voxels", "volumes", "rank"), [(216, 102, 6), (125, 30, 0), (70, 102, 3), (512, 288, 40)]
)
def test_a_denoised_patch_is_numpys_truncated_svd(rng, voxels, volumes, rank, unit):
    # Equal singular values are the hard case for inverse iteration.
    left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in (voxels, volumes))
    noisy = 50 + 400 * left @ right.T + rng.normal(size=(voxels, volumes))
    gaussian = chi.variance_table(chi.GAUSSIAN)
    clean, found, sigma = denoise_patch(np.float32(unit * noisy), 0.0, 1.0, gaussian)
    assert rank <= found <= rank + 2
    assert sigma / unit == pytest.approx(1, rel=0.04)
    u, s, vt = np.linalg.svd(noisy - noisy.mean(axis=0), full_matrices=False)
    theirs = (u * s)[:, :found] @ vt[:found] + noisy.mean(axis=0)
    np.testing.assert_allclose(clean / unit, theirs, atol=0.02)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_a_patch_without_noise_is_left_as_it_is(rng, rank):
    patch = np.float32(100 + 10 * rng.normal(size=(125, rank)) @ rng.normal(size=(rank, 60)))
    patch[:, 7] = 0
    clean, _, sigma = denoise_patch(patch, 0.0, 1.0, chi.variance_table(chi.RICIAN))
    np.testing.assert_allclose(clean, patch, atol=0.01)
    assert sigma < 0.01
