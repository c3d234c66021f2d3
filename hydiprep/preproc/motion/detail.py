"""Which movements an image can show at all."""

import numpy as np
from scipy import linalg

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.preproc.bands import bands

_BLUR = 1 / 45  # of the brain's length; finer detail than this does not count
_MOST_VOLUMES = 12  # of a band, in its mean; this bounds the time
_BEST_DECAY = 0.4  # the share of b0 at which tissues differ most
# The mean squared change of the contrast, per brain's length of movement. An infant's brain gives
# 0.3 in its poorest direction, and a bottle of water 0.05 in its best.
_LEAST_DETAIL = 0.1


def determined_movements(
    series: np.ndarray, gradients: Gradients, grid: Grid, mask: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """Return the projection of six rigid parameters on to the movements that change the image.

    A cord looks the same after a shift along it, and a bottle after a turn too. Only the weighted
    signal over b0 counts as detail. The coil's gain and the slices' pattern stay with the scanner,
    and an outline alone cannot tell a movement from an eddy current.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    grid : Grid
    mask : ndarray of bool, shape (x, y, z)
    centre : ndarray, shape (3,)
        Of the rotations, in world mm.

    Returns
    -------
    ndarray, shape (6, 6)
        Its trace is the number of movements that are determined.
    """
    length, box = shapes.brain_length(mask, grid.zooms), shapes.bounding_box(mask)
    inside = mask[box]
    core = shapes.shrink(mask, 2 * _BLUR * length, grid.zooms)[box]
    if core.sum() < 200 or min(inside.shape) < 2:
        return np.eye(6)
    b0, *means = (
        np.mean([series[..., k][box] for k in band[:: 1 + len(band) // _MOST_VOLUMES]], axis=0)
        for band in bands(gradients)
    )
    weighted = min(means, key=lambda mean: abs(mean[core].sum() / b0[core].sum() - _BEST_DECAY))
    voxels = np.argwhere(core).T + [[piece.start] for piece in box]
    offsets = transform_points(grid.affine, voxels) - centre[:, None]
    blur = np.maximum(_BLUR * length / grid.zooms, 1.0)

    def slopes(half: np.ndarray) -> np.ndarray:
        ratio = smooth(weighted * half, blur) / np.maximum(smooth(b0 * half, blur), 1e-30)
        ratio /= np.median(ratio[core]) or 1
        return alignment.rigid_jacobian(
            alignment.world_gradient(ratio, grid.affine)[:, core], offsets
        )

    # Alternate voxels share their detail but not their noise.
    even = np.indices(inside.shape).sum(axis=0) % 2 == 0
    detail = slopes(inside & even) @ slopes(inside & ~even).T
    along_axes = [
        alignment.rigid_jacobian(np.outer(axis, np.ones(core.sum())), offsets) for axis in np.eye(3)
    ]
    distance = sum(jacobian @ jacobian.T for jacobian in along_axes)
    strengths, movements = linalg.eigh((detail + detail.T) / 2 * length**2, distance)
    if strengths.min() > _LEAST_DETAIL:
        return np.eye(6)
    kept = movements[:, strengths > _LEAST_DETAIL]
    return kept @ kept.T @ distance
