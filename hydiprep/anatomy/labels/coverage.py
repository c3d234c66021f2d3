"""Which points of another space, such as a template's, a scan's brain covers."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest

_INVERSION_STEPS = 4  # to a small part of a voxel, for a warp that is smooth
_INVERSION_DAMPING = 0.7
_POINTS_FOR_AFFINE = 5000


def covered_by(positions: np.ndarray, brain: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a test of whether points (3 × n) of the other space lie in the scan's brain.

    ``positions`` (3, x, y, z) holds where each voxel of the scan lies in that space. The mask is
    widened by a voxel, because atlases and masks draw the brain's outline differently.
    """
    voxels = np.indices(brain.shape, np.float32).reshape(3, -1)
    some = np.random.default_rng(0).integers(voxels.shape[1], size=_POINTS_FOR_AFFINE)
    design = np.vstack([voxels[:, some], np.ones(len(some))])
    affine = positions.reshape(3, -1)[:, some] @ np.linalg.pinv(design)
    linear, offset = affine[:, :3].astype(np.float32), affine[:, 3:].astype(np.float32)
    # This is the warp, in voxels. Beyond the grid, that of the nearest voxel holds.
    to_voxels = np.linalg.pinv(linear)
    warp = (to_voxels @ (positions.reshape(3, -1) - offset) - voxels).reshape(positions.shape)
    widened = ndimage.binary_dilation(brain)

    def is_covered(points: np.ndarray) -> np.ndarray:
        goal = to_voxels @ (points - offset)
        found = goal.copy()
        for _ in range(_INVERSION_STEPS):
            shifts = np.array([sample_linear(along_axis, found) for along_axis in warp])
            found += _INVERSION_DAMPING * (goal - shifts - found)
        return inside(found, brain.shape) & sample_nearest(widened, found)

    return is_covered
