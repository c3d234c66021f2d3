"""The skeleton and the projection, on sheets whose middle is known."""

import numpy as np
import pytest

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.numerics.grid import Grid

NORMALS = [(1, 0, 0), (0.8, 0.6, 0), (0.5, 0.5, 0.7071)]
GRIDS = [(2, 2, 2), (1.5, 1.5, 3), (0.1, 0.1, 0.1)]  # the last holds a brain a twentieth as long


def brain(zooms, normal):
    """Return a grid, and each voxel's depth along a normal in a human's mm; NaN beyond a ball."""
    scale = 0.05 if zooms[0] < 1 else 1
    shape = np.rint(170 * scale / np.array(zooms)).astype(int)
    offsets = ((np.indices(shape).T - (shape - 1) / 2) * zooms / scale).T
    depth = np.where(np.linalg.norm(offsets, axis=0) < 80, np.tensordot(normal, offsets, 1), np.nan)
    return Grid(tuple(shape), np.diag([*zooms, 1])), depth


def spans(depth):
    steps = [np.nanmax(np.abs(np.diff(depth, axis=axis))) for axis in range(3)]
    return max(steps), sum(steps)


def tract(depth, at, height=0.6):
    return height * np.exp(-0.5 * ((depth - at) / 3.5) ** 2)


@pytest.mark.parametrize("zooms", GRIDS)
@pytest.mark.parametrize("normal", NORMALS)
def test_a_shifted_tract_is_found_from_the_middle_of_the_mean(zooms, normal):
    grid, depth = brain(zooms, normal)
    skeleton = Skeleton(0.05 + tract(depth, 0.3), grid, 0.2)
    assert np.abs(depth[skeleton.mask] - 0.3).max() < 2.1
    # A sheet of voxels with no hole is between these two thick; the surface is left out.
    least, most = (np.sum(np.abs(depth - 0.3) < span / 2) for span in spans(depth))
    assert 0.8 * least < skeleton.mask.sum() <= most
    own = 0.05 + tract(depth, 4.3)
    centres = skeleton.centres(own)
    assert np.nanmedian(own[skeleton.mask]) < 0.45
    assert np.median(skeleton.project(own, centres)) > 0.6
    assert np.median(skeleton.project(depth, centres)) == pytest.approx(4.3, abs=1.1)


def test_a_weak_tract_does_not_take_its_strong_neighbours_values():
    grid, depth = brain(GRIDS[0], NORMALS[1])
    fa = 0.05 + tract(depth, -6, 0.3) + tract(depth, 7, 0.85)
    skeleton = Skeleton(fa, grid, 0.2)
    diseased = fa - tract(depth, -6, 0.2)
    found = skeleton.project(depth, skeleton.centres(diseased))
    weak = depth[skeleton.mask] < 0
    assert weak.mean() == pytest.approx(0.5, abs=0.05) and found[weak].max() < 2


def test_edges_make_no_ridge_and_give_no_values():
    grid, depth = brain(GRIDS[0], (0, 0, 1))
    slab = np.where(depth < 20, 0.5 + depth / 200, np.nan)
    assert not Skeleton(slab, grid, 0.2).mask.any()
    across = brain(GRIDS[0], (1, 0, 0))[1]
    skeleton = Skeleton(tract(across, 0.3), grid, 0.2)
    short = tract(across, 0.3) + 0 * slab
    values = skeleton.project(short, skeleton.centres(short))
    assert np.array_equal(np.isnan(values), depth[skeleton.mask] >= 20)
    assert np.nanmin(values) > 0.59
