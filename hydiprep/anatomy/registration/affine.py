"""Twelve-parameter alignment of images of like contrast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydiprep.numerics import alignment
from hydiprep.numerics.filters import as_stored, smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_linear, sample_stack

_STIFFNESS = 0.02  # against stretching one axis more than another; it decides only for thin slabs


@dataclass(frozen=True, eq=False)
class Channels:
    """Some volumes on one grid."""

    grid: Grid
    volumes: Sequence[np.ndarray]

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return channels × points, for world points."""
        return sample_stack(self._stack, points, np.linalg.inv(self.grid.affine))

    @cached_property
    def _stack(self) -> np.ndarray:
        return np.array([as_stored(volume) for volume in self.volumes])

    def coarsened(self, spacing: float, box: tuple[slice, ...] | None = None) -> "Channels":
        """Return them blurred and resampled to about ``spacing`` mm, perhaps cropped too."""
        steps = spacing / self.grid.zooms
        grid, voxels = self.grid.lattice(steps, box or tuple(slice(0, n) for n in self.grid.shape))
        blur = 0.5 * np.sqrt(np.maximum(steps**2 - 0.5, 0))
        volumes = [
            np.asfortranarray(sample_linear(smooth(volume, blur), voxels))
            for volume in self.volumes
        ]
        return Channels(grid, volumes)


class AffineFit:
    """Finds the matrix that takes points of ``fixed`` to the like points of ``moving``."""

    def __init__(self, fixed: Channels, moving: Channels) -> None:
        self._moving = moving
        self._points = fixed.grid.points().reshape(3, -1)
        self._targets = np.array([volume.ravel() for volume in fixed.volumes])
        slopes = [
            s for v in moving.volumes for s in alignment.world_gradient(v, moving.grid.affine)
        ]
        self._slopes = Channels(moving.grid, [np.asfortranarray(slope) for slope in slopes])
        self._spacing = moving.grid.zooms.min()

    def refine(self, matrix: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """Return the matrix after some Gauss-Newton steps, and the channels' mean correlation."""
        for _ in range(steps):
            where = transform_points(matrix, self._points)
            centre = where.mean(axis=1, dtype=float)
            offsets = np.vstack([where - centre[:, None], np.ones(where.shape[1])]).astype(
                np.float32
            )
            normal, vector = np.zeros((12, 12)), np.zeros(12)
            slopes = self._slopes.at(where).reshape(-1, 3, where.shape[1])
            slopes *= inside(
                self._moving.grid.voxels_at(where),
                self._moving.grid.shape,
            )
            for target, values, slope in zip(
                self._targets, self._moving.at(where), slopes, strict=True
            ):
                jacobian = (slope[:, None] * offsets).reshape(12, -1)
                normal += jacobian @ jacobian.T
                vector += jacobian @ (
                    target * (values.sum() / max(target.sum(), 1e-9)) ** 0.5 - values
                )
            self._resist_strain(matrix, normal, vector)
            step = alignment.solve_scaled(normal, vector).reshape(3, 4)
            matrix = alignment.about(centre, np.eye(3) + step[:, :3], step[:, 3]) @ matrix
            if not np.abs(step @ offsets[:, ::97]).max() > 0.03 * self._spacing:
                break
        pairs = zip(
            self._targets, self._moving.at(transform_points(matrix, self._points)), strict=True
        )
        return matrix, float(
            np.nan_to_num(np.mean([alignment.correlation(*pair) for pair in pairs]))
        )

    @staticmethod
    def _resist_strain(matrix: np.ndarray, normal: np.ndarray, vector: np.ndarray) -> None:
        linear = [0, 1, 2, 4, 5, 6, 8, 9, 10]
        axes, stretches, _ = np.linalg.svd(matrix[:3, :3])
        strain = axes * (np.log(stretches) - np.log(stretches).mean()) @ axes.T
        unit = np.eye(9)
        shear = (unit + unit.reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)) / 2
        shear -= np.outer(np.eye(3), np.eye(3)) / 3
        weight = _STIFFNESS * np.diag(normal)[linear].mean()
        normal[np.ix_(linear, linear)] += weight * shear
        vector[linear] -= weight * strain.ravel()
