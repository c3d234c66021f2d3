"""Streamlines, and the connections that they make."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from hydiprep import anatomy
from hydiprep.numerics.grid import Grid
from hydiprep.tracts.connectivity import connectivity


@pytest.fixture(scope="module")
def ring():
    """Return fibres that run half way round a circle, on an oblique grid of unequal voxels."""
    linear = Rotation.from_euler("z", 30, degrees=True).as_matrix() * [-1, 1.5, 2]
    grid = Grid((70, 50, 7), from_matvec(linear, -linear @ [35, 25, 3]))
    x, y, z = grid.points()
    mask = (np.abs(np.hypot(x, y) - 25) < 5) & (y > 0)
    return np.stack([-y, x, 0 * z], axis=3), mask.astype(float), mask, grid


def test_streamlines_keep_to_a_circle_and_follow_the_seed(ring):
    first, again, other = (
        anatomy.track(*ring, count=300, seed=seed, threshold=0.5) for seed in (1, 1, 2)
    )
    lines = first.streamlines()
    assert len(lines) == 300
    assert max(np.ptp(np.hypot(*line[:, :2].T)) for line in lines) < 1
    assert np.median([np.ptp(line[:, 0]) for line in lines]) > 40
    np.testing.assert_allclose(np.linalg.norm(np.diff(lines[0], axis=0), axis=1), 0.5, rtol=1e-3)
    np.testing.assert_array_equal(first.points, again.points)
    assert not np.array_equal(first.lengths, other.lengths)


def test_streamlines_end_at_low_anisotropy_and_at_sharp_turns(ring):
    peaks, anisotropy, mask, grid = ring
    wall = np.abs(grid.points()[0]) < 3
    turned = np.where(wall[..., None], [0, 0, 1], peaks)
    for arguments in ((peaks, anisotropy * ~wall), (turned, anisotropy)):
        lines = anatomy.track(*arguments, mask, grid, count=200, threshold=0.5).streamlines()
        assert len(lines) == 200 and not any(
            line[:, 0].min() < -3 < 3 < line[:, 0].max() for line in lines
        )
    assert not len(anatomy.track(peaks, anisotropy, mask, grid, threshold=2).lengths)


def test_connectivity_counts_ends_and_averages_along():
    grid = Grid((12, 3, 3), np.eye(4))
    image, gfa = np.zeros(grid.shape, int), np.broadcast_to([0.2, 0.4, 0.9], grid.shape)
    image[0], image[11] = 5, 9
    lines = [[(1, 1, 0), (10, 1, 0)], [(11, 1, 1), (0, 1, 1)], [(0, 1, 2), (5, 1, 2)]]
    counts, means = connectivity(
        anatomy.Tractogram(np.vstack(lines).astype("f"), np.array([2, 2, 2])),
        image,
        [9, 5],
        gfa,
        grid,
    )
    assert counts.tolist() == [[0, 2], [2, 0]]
    np.testing.assert_allclose(means, [[np.nan, 0.3], [0.3, np.nan]])
