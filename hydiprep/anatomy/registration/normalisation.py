"""Resampling maps and rotating gradients into template space."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import polar

from hydiprep.acquisition import Gradients
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import inside, sample_linear

# A resampled voxel has a value if at least this share of it comes from valid voxels.
_LEAST_VALID_SHARE = 0.5


def template_sampler(
    positions: np.ndarray, mask: np.ndarray, grid: Grid
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Return a function that resamples masked maps at these world positions, and the mask there.

    Only voxels of the mask are averaged, so the zeros around it do not darken its edge.
    """
    voxels = grid.voxels_at(positions)
    share = sample_linear(mask, voxels) * inside(voxels, grid.shape)
    brain = share >= _LEAST_VALID_SHARE
    voxels, share = voxels[:, brain], share[brain]

    def sample(volume: np.ndarray) -> np.ndarray:
        result = np.zeros(brain.shape, np.float32)
        result[brain] = sample_linear(volume, voxels) / share
        return result

    return sample, brain


def sample_fitted(
    sample: Callable[[np.ndarray], np.ndarray], volume: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """Resample only the fitted voxels, so that the zeros of the others do not lower the values.

    The result is NaN where there is no fitted voxel nearby.
    """
    share = sample(fitted)
    values = sample(np.where(fitted, volume, 0)) / np.maximum(share, _LEAST_VALID_SHARE)
    return np.where(share >= _LEAST_VALID_SHARE, values, np.nan)


def gradients_in_template(gradients: Gradients, matrix: np.ndarray) -> Gradients:
    """Rotate the gradient directions by the rotation part of an affine from scan to template."""
    rotation, _ = polar(matrix[:3, :3])
    return replace(gradients, bvecs=gradients.bvecs @ rotation.T)
