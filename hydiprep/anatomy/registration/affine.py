"""Affine (twelve-parameter) alignment of two images with a similar contrast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydiprep.numerics import alignment
from hydiprep.numerics.filters import as_stored, smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_linear, sample_stack

# The weight of a penalty on stretching one axis more than another. It matters only for thin slabs,
# whose data do not determine the scale across the slab.
_STIFFNESS = 0.02
# The fit has converged when a step moves no point by more than this share of a voxel.
_CONVERGED_STEP = 0.03
_PROBE_STRIDE = 97  # Every 97th point is enough to measure a step.
# The positions of the 3 × 3 linear part among the twelve parameters, which are a 3 × 4 matrix.
_LINEAR = [0, 1, 2, 4, 5, 6, 8, 9, 10]


@dataclass(frozen=True, eq=False)
class Channels:
    """Several volumes on one grid, which are sampled together."""

    grid: Grid
    volumes: Sequence[np.ndarray]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values at (3, ...) world points, as (channels, ...)."""
        return sample_stack(self._stack, points, np.linalg.inv(self.grid.affine))

    @cached_property
    def _stack(self) -> np.ndarray:
        return np.array([as_stored(volume) for volume in self.volumes])

    def coarsened(self, spacing: float, box: tuple[slice, ...] | None = None) -> "Channels":
        """Return the volumes blurred and resampled to about ``spacing`` mm, within ``box``."""
        if not box:
            box = tuple(slice(0, length) for length in self.grid.shape)
        steps = spacing / self.grid.zooms
        grid, voxels = self.grid.lattice(steps, box)
        blur = 0.5 * np.sqrt(np.maximum(steps**2 - 0.5, 0))  # against aliasing
        volumes = []
        for volume in self.volumes:
            resampled = sample_linear(smooth(volume, blur), voxels)
            volumes.append(np.asfortranarray(resampled))
        return Channels(grid, volumes)


class AffineFit:
    """Finds the matrix that takes each point of ``fixed`` to the matching point of ``moving``."""

    def __init__(self, fixed: Channels, moving: Channels) -> None:
        self._moving = moving
        self._points = fixed.grid.points().reshape(3, -1)
        self._targets = np.array([volume.ravel() for volume in fixed.volumes])
        slopes = []
        for volume in moving.volumes:
            for slope in alignment.world_gradient(volume, moving.grid.affine):
                slopes.append(np.asfortranarray(slope))
        self._slopes = Channels(moving.grid, slopes)
        self._spacing = moving.grid.zooms.min()

    def refine(self, matrix: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """Return the matrix after some Gauss-Newton steps, and the channels' mean correlation."""
        for _ in range(steps):
            positions = transform_points(matrix, self._points)
            centre = positions.mean(axis=1, dtype=float)
            ones = np.ones(positions.shape[1])
            offsets = np.vstack([positions - centre[:, None], ones]).astype(np.float32)

            normal, vector = self._normal_equations(positions, offsets)
            _add_strain_penalty(matrix, normal, vector)
            step = alignment.solve_scaled(normal, vector).reshape(3, 4)
            matrix = alignment.about(centre, np.eye(3) + step[:, :3], step[:, 3]) @ matrix

            largest_move = np.abs(step @ offsets[:, ::_PROBE_STRIDE]).max()
            if np.isnan(largest_move) or largest_move <= _CONVERGED_STEP * self._spacing:
                break
        return matrix, self._mean_correlation(matrix)

    def _normal_equations(
        self, positions: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return JᵀJ and Jᵀr for the twelve parameters, summed over the channels."""
        grid = self._moving.grid
        slopes = self._slopes.at(positions).reshape(-1, 3, positions.shape[1])
        slopes *= inside(grid.voxels_at(positions), grid.shape)
        sampled = self._moving.at(positions)

        normal = np.zeros((12, 12))
        vector = np.zeros(12)
        for target, values, slope in zip(self._targets, sampled, slopes, strict=True):
            jacobian = (slope[:, None] * offsets).reshape(12, -1)
            brightness_ratio = values.sum() / max(target.sum(), 1e-9)
            residual = target * brightness_ratio**0.5 - values
            normal += jacobian @ jacobian.T
            vector += jacobian @ residual
        return normal, vector

    def _mean_correlation(self, matrix: np.ndarray) -> float:
        sampled = self._moving.at(transform_points(matrix, self._points))
        correlations = []
        for target, values in zip(self._targets, sampled, strict=True):
            correlations.append(alignment.correlation(target, values))
        return float(np.nan_to_num(np.mean(correlations)))


def _add_strain_penalty(matrix: np.ndarray, normal: np.ndarray, vector: np.ndarray) -> None:
    """Add a penalty on unequal stretching to the normal equations, in place."""
    axes, stretches, _ = np.linalg.svd(matrix[:3, :3])
    log_stretches = np.log(stretches)
    strain = (axes * (log_stretches - log_stretches.mean())) @ axes.T
    # This projects a flattened 3 × 3 matrix on its symmetric, traceless part. Rotation and uniform
    # scaling are therefore free.
    identity = np.eye(9)
    transposition = identity.reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)
    projection = (identity + transposition) / 2
    projection -= np.outer(np.eye(3), np.eye(3)) / 3
    weight = _STIFFNESS * np.diag(normal)[_LINEAR].mean()
    normal[np.ix_(_LINEAR, _LINEAR)] += weight * projection
    vector[_LINEAR] -= weight * strain.ravel()
