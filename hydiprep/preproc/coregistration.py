"""Rigid alignment of an image of any contrast, such as a T1w, to the diffusion series.

The image is explained by smooth functions of what the series shows: b0, the weighted signal and
anisotropy. Only local detail is compared, so neither image's coil gain counts, and poor matches,
as in distorted parts, count little.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest

LEAST_EXPLAINED = 0.3  # real heads give 0.5 and more, and a wrong position under 0.2
_SPACINGS = (1 / 20, 1 / 40, 1 / 70)  # of the brain's length; coarse first, for a poor start
# The knots of each contrast's piecewise linear function; and bounds on the work at each level.
_KNOTS, _MOST_POINTS, _MOST_STEPS = 6, 30_000, 20
# Gaussian SDs. In lattice steps: the blur before sampling, and the local mean that is taken off to
# leave the detail. As a share of the brain's length: the blur that gives the coil's gain.
_BLUR, _DETAIL_BLUR, _GAIN_BLUR = 0.6, 2.5, 1 / 12
_GOOD_FIT = 0.6  # a start that explains this much at the second level needs no rival
_SEARCH_STEP = 0.12  # of the brain's length, between further starts


class Coregistration(NamedTuple):
    """``matrix`` takes world points of the series to those of the image.

    ``explained`` is the share of the image's fine detail that the series then accounts for, and
    ``covered`` the share of the brain that lies in the image.
    """

    matrix: np.ndarray
    explained: float
    covered: float


def coregister(
    image: np.ndarray,
    image_grid: Grid,
    contrasts: Sequence[np.ndarray],
    grid: Grid,
    mask: np.ndarray,
    *,
    start: np.ndarray | None = None,
) -> Coregistration:
    """Find where the series' brain lies in another image of the same head.

    Parameters
    ----------
    image : ndarray, shape (i, j, k)
        With or without the skull.
    image_grid : Grid
    contrasts : sequence of ndarray, shape (x, y, z)
        Maps of the series, such as b0, the mean weighted signal and FA.
    grid : Grid
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    start : ndarray, shape (4, 4), optional
        An earlier estimate, which is only refined. By default the headers give the start.

    Returns
    -------
    Coregistration
        ``matrix`` (4, 4) is rigid, and takes world mm of the series to those of the image.
        ``explained`` is the share of the image's fine detail that the series then accounts for,
        and ``covered`` the share of the brain that lies in the image.
    """
    length = shapes.brain_length(mask, grid.zooms)
    tents = _tents(contrasts, mask, _GAIN_BLUR * length / grid.zooms)
    image, image_grid = _reduced(image, image_grid, _SPACINGS[-1] * length)

    def level(share: float) -> _Level:
        return _Level(image, image_grid, tents, grid, mask, share * length, share == _SPACINGS[0])

    if start is None:
        coarse, middle = map(level, _SPACINGS[:2])
        found = middle.align(coarse.align(np.eye(4)).matrix)
        if found.explained < _GOOD_FIT:
            tries = [
                coarse.align(own, 8) for own in _starts(image, image_grid, coarse.centre, length)
            ]
            tries.sort(key=lambda own: -own.explained * own.covered)
            rivals = [found, *(middle.align(own.matrix) for own in tries[:3])]
            found = max(rivals, key=lambda own: own.explained * own.covered)
        start = found.matrix
    return level(_SPACINGS[-1]).align(start)


def outline_fit(
    image: np.ndarray,
    image_grid: Grid,
    contrasts: Sequence[np.ndarray],
    grid: Grid,
    mask: np.ndarray,
    matrix: np.ndarray,
) -> float:
    """Return the share of an image's detail, the brain's outline included, that is explained.

    With the outline it changes smoothly with a distortion, even if the image is flat inside.
    """
    length = shapes.brain_length(mask, grid.zooms)
    tents = _tents(contrasts, mask, _GAIN_BLUR * length / grid.zooms)
    level = _Level(image, image_grid, tents, grid, mask, _SPACINGS[1] * length, with_outline=True)
    return level.align(matrix, most_steps=1).explained


def mirrored(grid: Grid, centre: np.ndarray) -> Grid:
    """Return the grid with left and right swapped about a world point."""
    return Grid(grid.shape, alignment.about(centre, np.diag([-1, 1, 1]), np.zeros(3)) @ grid.affine)


def _starts(image: np.ndarray, grid: Grid, centre: np.ndarray, length: float) -> list[np.ndarray]:
    """Return shifts around the headers' and around the middle of the image's head."""
    head = transform_points(grid.affine, np.argwhere(image > image.mean()).mean(axis=0)) - centre
    steps = _SEARCH_STEP * length * np.array(list(product([0], (-1, 0, 1), (-1, 0, 1, 2))))
    shifts = [*(steps[steps[:, 2] < 1.5 * _SEARCH_STEP * length] / 2), *(head + steps)]
    return [alignment.about(centre, np.eye(3), shift) for shift in shifts]


def _reduced(image: np.ndarray, grid: Grid, spacing: float) -> tuple[np.ndarray, Grid]:
    """Average blocks of voxels that are much finer than the comparison."""
    sizes = np.maximum((spacing / grid.zooms + 0.05).astype(int), 1)
    shape = np.array(image.shape) // sizes
    blocks = image[tuple(map(slice, shape * sizes))].reshape(np.ravel([shape, sizes], "F"))
    to_fine = np.diag([*sizes, 1.0])
    to_fine[:3, 3] = (sizes - 1) / 2
    return blocks.mean(axis=(1, 3, 5)), Grid(tuple(shape.tolist()), grid.affine @ to_fine)


def _local_mean(image: np.ndarray, weights: np.ndarray, blur: np.ndarray | float) -> np.ndarray:
    return smooth(image * weights, blur) / np.maximum(smooth(weights, blur), 1e-6)


def _tents(contrasts: Sequence[np.ndarray], mask: np.ndarray, blur: np.ndarray) -> list[np.ndarray]:
    """Return images whose sums are any piecewise linear function of each contrast."""
    tents, weights = [], mask.astype(np.float32)
    for contrast in contrasts:
        level = _local_mean(contrast, weights, blur)
        even = contrast / np.maximum(level, 0.2 * np.median(level[mask]) + 1e-30)
        knot = np.clip(even / max(np.percentile(even[mask], 99), 1e-30), 0, 1) * (_KNOTS - 1)
        tents += [np.maximum(1 - np.abs(knot - k), 0) for k in range(1, _KNOTS)]
    return tents


class _Level:
    """Both images at one resolution, on a lattice over the series' brain."""

    def __init__(
        self,
        image: np.ndarray,
        image_grid: Grid,
        tents: list[np.ndarray],
        grid: Grid,
        mask: np.ndarray,
        spacing: float,
        with_outline: bool,
    ) -> None:
        around = shapes.surroundings(mask, grid.zooms, 0.03)
        steps = np.maximum(spacing / grid.zooms, 1)
        self._lattice, voxels = grid.lattice(steps, shapes.bounding_box(around))
        # The brain's surface differs most between contrasts, but it guides a poor start.
        region = around if with_outline else shapes.shrink(mask, grid.zooms.max(), grid.zooms)
        self._region = sample_nearest(region if region.any() else mask, voxels)
        self._weights = self._region.astype(np.float32)
        self._points = self._lattice.points()
        chosen = np.flatnonzero(self._region)
        self._used = chosen[:: 1 + len(chosen) // _MOST_POINTS]
        points = self._points.reshape(3, -1)[:, self._used]
        self.centre = points.mean(axis=1, dtype=float)
        self._offsets, self._spacing = points - self.centre[:, None], spacing
        self._length = shapes.brain_length(mask, grid.zooms)
        # The series is already averaged over its own voxels, so the image is blurred to match.
        blur = np.hypot(_BLUR * spacing, 0.29 * np.median(grid.zooms))
        self._image = smooth(image, np.sqrt(np.maximum(blur**2 / image_grid.zooms**2 - 0.25, 0)))
        self._grid = image_grid
        sampled = (sample_linear(smooth(t, _BLUR * spacing / grid.zooms), voxels) for t in tents)
        self._features = np.array([np.ones(len(self._used)), *map(self._detail, sampled)])

    def _detail(self, volume: np.ndarray) -> np.ndarray:
        return (volume - _local_mean(volume, self._weights, _DETAIL_BLUR)).ravel()[self._used]

    def align(self, matrix: np.ndarray, most_steps: int = _MOST_STEPS) -> Coregistration:
        gain_blur, gain = _GAIN_BLUR * self._length / self._lattice.zooms, None
        robust, explained = np.ones(len(self._used)), 0.0
        for _ in range(most_steps):
            voxels = self._grid.voxels_at(transform_points(matrix, self._points))
            seen = inside(voxels.reshape(3, -1)[:, self._used], self._grid.shape, margin=0)
            moved = sample_linear(self._image, voxels)
            if seen.sum() < 10 * len(self._features) or not moved[self._region].std() > 0:
                return Coregistration(matrix, 0.0, float(seen.mean()))
            if gain is None:
                gain = _local_mean(moved, self._weights, gain_blur)
                gain = np.maximum(gain, 0.2 * gain[self._region].mean())
            moved = moved / gain
            slope = alignment.world_gradient(moved, self._lattice.affine).reshape(3, -1)
            jacobian = alignment.rigid_jacobian(slope[:, self._used], self._offsets)
            values = self._detail(moved)
            step, misfit = alignment.step_towards(self._features, values, jacobian, robust * seen)
            robust = 1 / (1 + (misfit / (3 * np.median(np.abs(misfit[seen])) + 1e-12)) ** 2)
            explained = 1 - misfit[seen].var() / max(values[seen].var(), 1e-30)
            matrix = matrix @ alignment.rigid_matrix(step, self.centre)
            if alignment.reach(step, self._length) < 0.01 * self._spacing:
                break
        return Coregistration(matrix, float(explained), float(seen.mean()))
