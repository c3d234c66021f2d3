"""Voxel grids, and points whose first axis is the coordinate."""

from dataclasses import dataclass

import numpy as np

from hydiprep.numerics.sampling import inside, sample_linear

# Two grids are near if their axes are within these degrees, their voxel sizes within this share,
# and this share of each lies in the other.
_MOST_TURN, _SAME_ZOOM, _LEAST_OVERLAP = 8, 0.01, 0.6


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the voxels of an image lie in the world.

    Parameters
    ----------
    shape : tuple of int
        The number of voxels along each of the three axes.
    affine : ndarray, shape (4, 4)
        Takes voxel indices to world (RAS+) positions in mm.

    Examples
    --------
    >>> grid = Grid((4, 4, 4), np.diag([2.0, 2.0, 4.0, 1.0]))
    >>> grid.zooms.tolist()
    [2.0, 2.0, 4.0]
    >>> grid.voxels_at(np.array([2.0, 4.0, 12.0])).tolist()
    [1.0, 2.0, 3.0]
    """

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def zooms(self) -> np.ndarray:
        """The voxel size along each of the three axes, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        """Whether each voxel lies within a twentieth of a voxel of its counterpart."""
        drift = np.abs(self.affine - other.affine)[:3] @ [*self.shape, 1]
        return self.shape == other.shape and bool(drift.max() < 0.05 * self.zooms.min())

    def is_near(self, other: "Grid") -> bool:
        """Whether it is this grid moved a little, as when a field of view is placed again."""
        relative = np.linalg.solve(self.affine, other.affine)
        axes, our_axes = (own.affine[:3, :3] / own.zooms for own in (other, self))
        is_parallel = np.sum(axes * our_axes, axis=0).min() > np.cos(np.radians(_MOST_TURN))
        if not (is_parallel and np.allclose(self.zooms, other.zooms, rtol=_SAME_ZOOM)):
            return False
        # Both grids must be mostly in the other. The edges are those of the voxels, not centres.
        start = relative[:3] @ [*(np.array(other.shape) / 2 - 0.5), 1] - np.array(other.shape) / 2
        overlap = np.minimum(start + other.shape, np.subtract(self.shape, 0.5)) - np.maximum(
            start, -0.5
        )
        shares = np.maximum(overlap, 0) / np.maximum(self.shape, other.shape)
        return bool(shares.prod() >= _LEAST_OVERLAP)

    def cropped(self, box: tuple[slice, ...]) -> "Grid":
        """Return the grid of ``volume[box]``."""
        shift = np.eye(4)
        shift[:3, 3] = [piece.start for piece in box]
        return Grid(tuple(piece.stop - piece.start for piece in box), self.affine @ shift)

    def points(self) -> np.ndarray:
        """Return the world position of each voxel, as (3, x, y, z)."""
        indices = np.indices(self.shape, dtype=np.float32)
        return transform_points(self.affine, indices)

    def lattice(self, steps: np.ndarray, box: tuple[slice, ...]) -> tuple["Grid", np.ndarray]:
        """Return a grid ``steps`` voxels apart, centred on a box, and its points in our voxels."""
        low, high = np.array([(piece.start, piece.stop - 1) for piece in box]).T
        counts = np.maximum((high - low) / steps + 1.001, 3).astype(int)
        to_voxels = np.diag([*steps, 1])
        to_voxels[:3, 3] = (low + high - steps * (counts - 1)) / 2
        voxels = transform_points(to_voxels, np.indices(counts))
        return Grid(tuple(counts), self.affine @ to_voxels), voxels

    def voxels_at(self, points: np.ndarray) -> np.ndarray:
        """Return the voxel coordinates of world points."""
        return transform_points(np.linalg.inv(self.affine), points)


def transform_points(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a 4 × 4 matrix to points whose first axis is the coordinate."""
    matrix = affine[:3].astype(np.float32)
    moved = matrix[:, :3] @ points.reshape(3, -1).astype(np.float32, copy=False) + matrix[:, 3:]
    return moved.reshape(points.shape)


def regrid(volume: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Interpolate a volume linearly onto another grid, by their affines. Beyond it is zero."""
    if source.matches(target):
        return volume
    voxels = source.voxels_at(target.points())
    return sample_linear(volume, voxels) * inside(voxels, source.shape)
