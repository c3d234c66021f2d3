"""Interpolation, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep.numerics import sampling
from hydiprep.numerics.sampling import sample_cubic, sample_linear
from tests.cases.shapes import every_shape


@pytest.mark.parametrize(("sample", "order"), [(sample_linear, 1), (sample_cubic, 3)])
def test_interpolation_is_scipys(rng, sample, order):
    volume, points = rng.random((9, 12, 7)), rng.random((3, 500)) * [[8], [11], [6]]
    np.testing.assert_allclose(
        sample(volume, points),
        ndimage.map_coordinates(volume, points, order=order, mode="reflect"),
        atol=1e-4,
    )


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
