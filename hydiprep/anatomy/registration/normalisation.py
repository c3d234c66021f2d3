"""Carrying maps and gradients into template space."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import polar

from hydiprep.acquisition import Gradients
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import inside, sample_linear


def template_sampler(
    positions: np.ndarray, mask: np.ndarray, grid: Grid
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Return a function that resamples masked maps at these world positions, and the mask there.

    Only voxels of the mask are averaged, so the zeros around it do not darken its edge.
    """
    voxels = grid.voxels_at(positions)
    share = sample_linear(mask, voxels) * inside(voxels, grid.shape)
    brain = share >= 0.5
    voxels, share = voxels[:, brain], share[brain]

    def sample(volume: np.ndarray) -> np.ndarray:
        result = np.zeros(brain.shape, np.float32)
        result[brain] = sample_linear(volume, voxels) / share
        return result

    return sample, brain


def sample_fitted(
    sample: Callable[[np.ndarray], np.ndarray], volume: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """Resample the fitted voxels alone, so that the rest darken none. Far from them it is NaN."""
    share = sample(fitted)
    values = sample(np.where(fitted, volume, 0)) / np.maximum(share, 0.5)
    return np.where(share >= 0.5, values, np.nan)


def gradients_in_template(gradients: Gradients, matrix: np.ndarray) -> Gradients:
    """Turn the directions by the rotation within an affine from scan to template."""
    return replace(gradients, bvecs=gradients.bvecs @ polar(matrix[:3, :3])[0].T)
