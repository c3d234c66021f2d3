"""The three sets of axes in which directions are given."""

from typing import Literal

import numpy as np
from scipy.linalg import polar

from hydiprep.errors import UsageError

Axes = Literal["world", "voxel", "bvec"]


def axes_to_world(axes: Axes, affine: np.ndarray | None) -> np.ndarray:
    """Return the orthogonal matrix that takes directions in these axes to RAS+."""
    if axes == "world" and affine is None:
        return np.eye(3)
    if axes not in ("voxel", "bvec") or affine is None:
        raise UsageError('give axes="world" alone, or "voxel" or "bvec" with the image\'s affine')
    linear = np.asarray(affine, float)[:3, :3]
    rotation = polar(linear / np.linalg.norm(linear, axis=0))[0]
    # A bvec file is in the voxel axes of the image as FSL holds it, which is always left-handed.
    return rotation * [-1, 1, 1] if axes == "bvec" and np.linalg.det(linear) > 0 else rotation
