"""Deterministic tractography along peaks (Yeh et al. 2013)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from nibabel import Nifti1Image

from hydiprep.numerics import harmonics, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.kernels import helper, kernel

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

MAX_ANGLE = 45.0  # degrees in a step; a larger one lets streamlines turn on to crossing fibres
# Of the brain's length. Shorter streamlines are dropped as fragments, and longer ones as loops.
_SHORTEST, _LONGEST = 0.12, 1.5
# Seeds in a batch, and batches between counts of the streamlines. Each batch has its own random
# numbers, so the result does not depend on the threads, but does depend on the batch's size.
_BATCH, _BATCHES_AT_ONCE = 1000, 8
_SEEDS_PER_STREAMLINE = 50  # bounds the time where few seeds give a streamline


@dataclass(frozen=True, eq=False)
class Tractogram:
    """Streamlines, end to end in one array.

    Parameters
    ----------
    points : ndarray, shape (points, 3)
        World (RAS+) positions in mm.
    lengths : ndarray, shape (streamlines,)
        How many points belong to each.

    Examples
    --------
    >>> tractogram = Tractogram(np.zeros((5, 3)), np.array([2, 3]))
    >>> [len(streamline) for streamline in tractogram.streamlines()]
    [2, 3]
    """

    points: np.ndarray
    lengths: np.ndarray

    def to_dipy(self, grid: Grid) -> "StatefulTractogram":
        """Convert to DIPY's tractogram, which can then be moved to other spaces and saved.

        Parameters
        ----------
        grid : Grid
            That of the image which was tracked.

        Returns
        -------
        dipy.io.stateful_tractogram.StatefulTractogram
            In ``Space.RASMM``.
        """
        from dipy.io.stateful_tractogram import Space, StatefulTractogram

        reference = Nifti1Image(np.zeros(grid.shape, np.uint8), grid.affine)
        return StatefulTractogram(self.streamlines(), reference, Space.RASMM)

    def streamlines(self) -> list[np.ndarray]:
        """Return the points of each streamline."""
        return np.split(self.points, np.cumsum(self.lengths)[:-1]) if len(self.lengths) else []

    def owners(self) -> np.ndarray:
        """Return the number of the streamline of each point."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def voxels(self, grid: Grid) -> np.ndarray:
        """Return the flat index of the voxel of each point."""
        index = np.rint(grid.voxels_at(self.points.T)).astype(int)
        return np.ravel_multi_index(tuple(index), grid.shape, mode="clip")

    def density(self, grid: Grid) -> np.ndarray:
        """Return how many streamlines visit each voxel."""
        size = int(np.prod(grid.shape))
        visits = np.sort(self.owners() * size + self.voxels(grid))
        first = visits[np.diff(visits, prepend=-1) != 0]
        return np.bincount(first % size, minlength=size).reshape(grid.shape).astype(np.float32)


def stopping_threshold(anisotropy: np.ndarray, mask: np.ndarray) -> float:
    """Return 0.6 of Otsu's threshold, which leaves room for the lower QA of crossings."""
    values = anisotropy[mask]
    return 0.6 * shapes.otsu_threshold(np.minimum(values, np.percentile(values, 99.5)))


def track(
    peaks: np.ndarray,
    anisotropy: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    *,
    count: int = 35_000,
    seed: int = 0,
    threshold: float | None = None,
    max_angle: float = MAX_ANGLE,
) -> Tractogram:
    """Follow peaks both ways from random seeds, by deterministic tractography.

    Each step, of half a voxel, blends the best-aligned peak of the eight voxels around. A
    streamline ends where most of them lie under ``threshold`` or turn by over ``max_angle``. It is
    kept if its length is between 0.12 and 1.5 times that of the brain.

    Parameters
    ----------
    peaks : ndarray, shape (x, y, z, 3 × n)
        Up to n vectors per voxel, in world axes, the strongest first. Absent ones are zero.
    anisotropy : ndarray, shape (x, y, z)
        The map that stops the streamlines, such as QA or FA.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    grid : Grid
        That of the maps.
    count : int
        The number of streamlines wanted.
    seed : int
        Of the random numbers. The same seed gives the same streamlines.
    threshold : float, optional
        In the units of ``anisotropy``. By default it is 0.6 of Otsu's threshold in the mask.
    max_angle : float
        The largest turn in one step, in degrees.

    Returns
    -------
    Tractogram
        In world mm. It has fewer than ``count`` streamlines if about 50 seeds for each were not
        enough.
    """
    threshold = stopping_threshold(anisotropy, mask) if threshold is None else threshold
    usable = np.pad(mask & (anisotropy > threshold) & peaks[..., :3].any(axis=3), 1)
    voxels = np.argwhere(usable)
    vectors = peaks[usable[1:-1, 1:-1, 1:-1]].reshape(len(voxels), peaks.shape[3] // 3, 3)
    axes = np.ascontiguousarray(harmonics.unit(vectors), np.float32)
    rows = np.full(usable.shape, -1, np.int32)
    rows[usable] = np.arange(len(voxels))
    step = grid.zooms.min() / 2
    steps = shapes.brain_length(mask, grid.zooms) / step
    stride = step * np.linalg.inv(grid.affine[:3, :3])

    def batch(number: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, number])
        chosen = rng.integers(len(voxels), size=_BATCH)
        seeds = voxels[chosen] + rng.uniform(-0.5, 0.5, (_BATCH, 3))
        # Each peak is the start in proportion to its size.
        sizes = np.cumsum(np.linalg.norm(vectors[chosen], axis=2), axis=1)
        first = np.argmax(sizes >= rng.uniform(size=(_BATCH, 1)) * sizes[:, -1:], axis=1)
        longest = int(_LONGEST * steps) + 2
        points, lengths = np.empty((_BATCH * longest, 3), np.float32), np.zeros(_BATCH, np.int64)
        limits = max(int(_SHORTEST * steps), 2), longest, np.cos(np.radians(max_angle))
        _follow(rows, axes, stride, seeds, axes[chosen, first], limits, points, lengths)
        return transform_points(grid.affine, points[: lengths.sum()].T - 1).T, lengths[lengths > 0]

    found = [(np.zeros((0, 3), np.float32), np.zeros(0, np.int64))]
    for start in range(0, 1 + count * _SEEDS_PER_STREAMLINE // _BATCH, _BATCHES_AT_ONCE):
        if not len(voxels) or sum(len(lengths) for _, lengths in found) >= count:
            break
        found += parallel_map(batch, range(start, start + _BATCHES_AT_ONCE))
    points, lengths = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return Tractogram(points[: lengths[:count].sum()], lengths[:count])


@kernel
def _follow(
    rows: np.ndarray,
    axes: np.ndarray,
    stride: np.ndarray,
    seeds: np.ndarray,
    headings: np.ndarray,
    limits: tuple[int, int, float],
    points: np.ndarray,
    lengths: np.ndarray,
) -> None:
    shortest, longest, least_cosine = limits
    start = 0
    for n in range(len(seeds)):
        end = start
        for way in (1.0, -1.0):
            x, y, z = seeds[n, 0], seeds[n, 1], seeds[n, 2]
            u, v, w = way * headings[n, 0], way * headings[n, 1], way * headings[n, 2]
            if way < 0 and end > start:
                # Turn the first half round, so that it leads up to the seed.
                for i in range((end - start) // 2):
                    for k in range(3):
                        points[start + i, k], points[end - 1 - i, k] = (
                            points[end - 1 - i, k],
                            points[start + i, k],
                        )
                end -= 1
            while end - start < longest:
                u, v, w, support = _heading(rows, axes, x, y, z, u, v, w, least_cosine)
                if support < 0.5:
                    break
                points[end, 0], points[end, 1], points[end, 2] = x, y, z
                end += 1
                x += stride[0, 0] * u + stride[0, 1] * v + stride[0, 2] * w
                y += stride[1, 0] * u + stride[1, 1] * v + stride[1, 2] * w
                z += stride[2, 0] * u + stride[2, 1] * v + stride[2, 2] * w
        if shortest <= end - start < longest:
            lengths[n], start = end - start, end


@helper
def _heading(
    rows: np.ndarray,
    axes: np.ndarray,
    x: float,
    y: float,
    z: float,
    u: float,
    v: float,
    w: float,
    least_cosine: float,
) -> tuple[float, float, float, float]:
    """Return the next unit direction, and the share of the neighbourhood that supports it."""
    i, j, k = int(x), int(y), int(z)
    if min(x, y, z) < 0 or i > rows.shape[0] - 2 or j > rows.shape[1] - 2 or k > rows.shape[2] - 2:
        return u, v, w, 0.0
    a = b = c = support = 0.0
    for corner in range(8):
        ci, cj, ck = i + (corner >> 2), j + ((corner >> 1) & 1), k + (corner & 1)
        row = rows[ci, cj, ck]
        if row < 0:
            continue
        best, cosine = 0, 0.0
        for peak in range(axes.shape[1]):
            along = axes[row, peak, 0] * u + axes[row, peak, 1] * v + axes[row, peak, 2] * w
            if abs(along) > abs(cosine):
                best, cosine = peak, along
        if abs(cosine) >= least_cosine:
            share = (1 - abs(x - ci)) * (1 - abs(y - cj)) * (1 - abs(z - ck))
            support += share
            share = share if cosine > 0 else -share
            a, b, c = (
                a + share * axes[row, best, 0],
                b + share * axes[row, best, 1],
                c + share * axes[row, best, 2],
            )
    scale = 1 / np.sqrt(a * a + b * b + c * c + 1e-30)
    return a * scale, b * scale, c * scale, support
