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
# As shares of the brain's length. Shorter streamlines are fragments, and longer ones are loops.
_SHORTEST = 0.12
_LONGEST = 1.5
# Each batch of seeds has its own random numbers. The result therefore depends on the size of a
# batch, but not on the number of threads.
_SEEDS_PER_BATCH = 1000
_BATCHES_AT_ONCE = 8  # The streamlines are counted after this many batches.
_SEEDS_PER_STREAMLINE = 50  # This limits the time if few seeds give a streamline.
_OTSU_SHARE = 0.6  # A threshold under Otsu's lets streamlines pass the lower QA of crossings.
_OUTLIER_PERCENTILE = 99.5  # Higher values are clipped, as they would stretch the histogram.
_LEAST_SUPPORT = 0.5  # A streamline ends where less of its neighbourhood has a peak to follow.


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
            The grid of the image that was tracked.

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
        if len(self.lengths) == 0:
            return []
        return np.split(self.points, np.cumsum(self.lengths)[:-1])

    def owners(self) -> np.ndarray:
        """Return, for each point, the index of its streamline."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def voxels(self, grid: Grid) -> np.ndarray:
        """Return the flat index of the voxel of each point."""
        index = np.rint(grid.voxels_at(self.points.T)).astype(int)
        return np.ravel_multi_index(tuple(index), grid.shape, mode="clip")

    def density(self, grid: Grid) -> np.ndarray:
        """Return how many streamlines visit each voxel."""
        size = int(np.prod(grid.shape))
        # One number stands for each pair of a streamline and a voxel, so repeats are easy to drop.
        visits = np.sort(self.owners() * size + self.voxels(grid))
        distinct = visits[np.diff(visits, prepend=-1) != 0]
        counts = np.bincount(distinct % size, minlength=size)
        return counts.reshape(grid.shape).astype(np.float32)


def stopping_threshold(anisotropy: np.ndarray, mask: np.ndarray) -> float:
    """Return the anisotropy under which streamlines stop: 0.6 of Otsu's threshold in the mask."""
    values = anisotropy[mask]
    clipped = np.minimum(values, np.percentile(values, _OUTLIER_PERCENTILE))
    return _OTSU_SHARE * shapes.otsu_threshold(clipped)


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
        The grid of the maps.
    count : int
        The number of streamlines wanted.
    seed : int
        The seed of the random numbers. The same seed gives the same streamlines.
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
    if threshold is None:
        threshold = stopping_threshold(anisotropy, mask)
    trackable = mask & (anisotropy > threshold) & peaks[..., :3].any(axis=3)
    # A border of one voxel gives every trackable voxel all of its neighbours.
    padded = np.pad(trackable, 1)
    voxels = np.argwhere(padded)
    rows = np.full(padded.shape, -1, np.int32)  # each voxel's row in `axes`, or −1
    rows[padded] = np.arange(len(voxels))
    vectors = peaks[trackable].reshape(len(voxels), peaks.shape[3] // 3, 3)
    axes = np.ascontiguousarray(harmonics.unit(vectors), np.float32)

    step = grid.zooms.min() / 2
    stride = step * np.linalg.inv(grid.affine[:3, :3])  # from a world direction to a step in voxels
    steps_across_brain = shapes.brain_length(mask, grid.zooms) / step
    shortest = max(int(_SHORTEST * steps_across_brain), 2)
    longest = int(_LONGEST * steps_across_brain) + 2
    limits = shortest, longest, np.cos(np.radians(max_angle))

    def track_batch(number: int) -> Tractogram:
        rng = np.random.default_rng([seed, number])
        chosen = rng.integers(len(voxels), size=_SEEDS_PER_BATCH)
        seeds = voxels[chosen] + rng.uniform(-0.5, 0.5, (_SEEDS_PER_BATCH, 3))
        headings = axes[chosen, _draw_peaks(vectors[chosen], rng)]
        points = np.empty((_SEEDS_PER_BATCH * longest, 3), np.float32)
        lengths = np.zeros(_SEEDS_PER_BATCH, np.int64)
        _follow(rows, axes, stride, seeds, headings, limits, points, lengths)
        unpadded = points[: lengths.sum()].T - 1
        return Tractogram(transform_points(grid.affine, unpadded).T, lengths[lengths > 0])

    batches = [Tractogram(np.zeros((0, 3), np.float32), np.zeros(0, np.int64))]
    most_batches = 1 + count * _SEEDS_PER_STREAMLINE // _SEEDS_PER_BATCH
    for first in range(0, most_batches, _BATCHES_AT_ONCE):
        n_found = sum(len(batch.lengths) for batch in batches)
        if len(voxels) == 0 or n_found >= count:
            break
        batches += parallel_map(track_batch, range(first, first + _BATCHES_AT_ONCE))
    points = np.concatenate([batch.points for batch in batches])
    lengths = np.concatenate([batch.lengths for batch in batches])[:count]
    return Tractogram(points[: lengths.sum()], lengths)


def _draw_peaks(vectors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose one peak in each voxel, with a probability proportional to its amplitude."""
    cumulative = np.cumsum(np.linalg.norm(vectors, axis=2), axis=1)
    drawn = rng.uniform(size=(len(vectors), 1)) * cumulative[:, -1:]
    return np.argmax(cumulative >= drawn, axis=1)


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
    """Track from each seed in both directions, and fill ``points`` and ``lengths``.

    The position (x, y, z) is in voxels, and the direction (u, v, w) is in world axes. A streamline
    that is rejected keeps a length of zero, and the next one overwrites its points.
    """
    shortest, longest, least_cosine = limits
    start = 0
    for n in range(len(seeds)):
        end = start
        for way in (1.0, -1.0):
            x, y, z = seeds[n, 0], seeds[n, 1], seeds[n, 2]
            u, v, w = way * headings[n, 0], way * headings[n, 1], way * headings[n, 2]
            if way < 0 and end > start:
                # Reverse the first half, so that it ends at the seed, where the second half starts.
                _reverse(points, start, end)
                end -= 1
            while end - start < longest:
                u, v, w, support = _heading(rows, axes, x, y, z, u, v, w, least_cosine)
                if support < _LEAST_SUPPORT:
                    break
                points[end, 0], points[end, 1], points[end, 2] = x, y, z
                end += 1
                x += stride[0, 0] * u + stride[0, 1] * v + stride[0, 2] * w
                y += stride[1, 0] * u + stride[1, 1] * v + stride[1, 2] * w
                z += stride[2, 0] * u + stride[2, 1] * v + stride[2, 2] * w
        if shortest <= end - start < longest:
            lengths[n] = end - start
            start = end


@helper
def _reverse(points: np.ndarray, start: int, end: int) -> None:
    for i in range((end - start) // 2):
        left, right = start + i, end - 1 - i
        for k in range(3):
            points[left, k], points[right, k] = points[right, k], points[left, k]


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
    sum_u = sum_v = sum_w = support = 0.0
    for corner in range(8):
        # The three bits of `corner` are its offsets along the three axes.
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
            sum_u += share * axes[row, best, 0]
            sum_v += share * axes[row, best, 1]
            sum_w += share * axes[row, best, 2]
    scale = 1 / np.sqrt(sum_u * sum_u + sum_v * sum_v + sum_w * sum_w + 1e-30)
    return sum_u * scale, sum_v * scale, sum_w * scale, support
