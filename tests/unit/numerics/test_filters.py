"""Filters and gathering, against SciPy's and NumPy's."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep.numerics import filters, shapes
from tests.cases.shapes import every_shape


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
