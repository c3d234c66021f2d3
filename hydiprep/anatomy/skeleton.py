"""The middle of the tracts in a mean FA, and projection on to it (after Smith et al. 2006).

Lengths are shares of the brain's, so that any species is served.
"""

import numpy as np
from scipy import ndimage

from hydiprep.numerics import shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import sample_linear

# In a human brain: the 2 mm over which a tract's direction is judged, and the paper's weighting of
# the search, 20 mm wide at half height.
_BLUR, _SEARCH_SIGMA = 1 / 85, 1 / 20
_MOST_STEPS = 12  # of the search to each side, on a fine grid
_RIM, _LEAST_VOXELS = 1 / 35, 10  # a piece with fewer voxels below the rim is noise
_CUBE = np.ones((3, 3, 3), bool)
_AXES = np.array([step for step in np.ndindex(3, 3, 3) if step > (1, 1, 1)]) - 1


class Skeleton:
    """The ridges of ``mean_fa`` that reach ``threshold``. It is NaN where it is unknown."""

    def __init__(self, mean_fa: np.ndarray, grid: Grid, threshold: float) -> None:
        self.grid, self.mean_fa = grid, mean_fa
        brain = np.isfinite(mean_fa)
        self._length = shapes.brain_length(brain, grid.zooms)
        inner = ndimage.binary_erosion(brain, _CUBE)
        voxels = np.argwhere(inner & (mean_fa >= threshold)).T
        blur = np.maximum(_BLUR * self._length / grid.zooms, 0.7)
        normals = self._across(_blurred(mean_fa, blur), voxels)
        ridges = np.zeros(grid.shape, bool)
        ridges[tuple(voxels)] = self._is_highest(_blurred(mean_fa, blur / 2), voxels, normals)
        # Noise and ringing give the brain's surface a rim of high FA, which is no tract.
        deep = ndimage.distance_transform_edt(inner, grid.zooms) > _RIM * self._length
        pieces = ndimage.label(ridges, _CUBE)[0]
        sizes = np.bincount(pieces.ravel(), deep.ravel())
        self.mask = ridges & (sizes[pieces] >= _LEAST_VOXELS)
        kept = self.mask[tuple(voxels)]
        self._points, self._weights = self._search(voxels[:, kept], normals[:, kept], inner)

    def _across(self, volume: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """Return (3, n) unit vectors, in mm along the grid's axes, in which FA changes most.

        That is by its slope on a tract's flank, and by its bend at the middle.
        """

        def at(step: np.ndarray) -> np.ndarray:
            return volume[tuple(voxels + step[:, None])]

        hessian, steps = np.empty((voxels.shape[1], 3, 3)), np.eye(3, dtype=int)
        for i, j in np.ndindex(3, 3):
            a, b = steps[i], steps[j]
            bend = at(a) + at(-a) - 2 * at(0 * a)
            if i != j:
                bend = (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
            hessian[:, i, j] = bend / (self.grid.zooms[i] * self.grid.zooms[j])
        slopes = np.column_stack([at(step) - at(-step) for step in steps]) / (2 * self.grid.zooms)
        hessian *= 2 * _BLUR * self._length
        change = hessian @ hessian + slopes[:, :, None] * slopes[:, None]
        return np.linalg.eigh(change)[1][:, :, -1].T

    def _is_highest(
        self, volume: np.ndarray, voxels: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Compare each voxel with its two neighbours that lie most nearly across the tract."""
        axes = _AXES * self.grid.zooms
        cosines = np.abs(axes @ normals) / np.linalg.norm(axes, axis=1, keepdims=True)
        steps, own = _AXES[cosines.argmax(axis=0)].T, volume[tuple(voxels)]
        return (own > volume[tuple(voxels + steps)]) & (own >= volume[tuple(voxels - steps)])

    def _search(
        self, voxels: np.ndarray, normals: np.ndarray, inner: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a line of points through each voxel, (3, steps, n), and the weight of each.

        The search ends where it starts to near another part of the skeleton, or the surface.
        """
        zooms, sigma = self.grid.zooms, _SEARCH_SIGMA * self._length
        stride = max(zooms.min(), 1.5 * sigma / _MOST_STEPS)
        middle = int(1.5 * sigma / stride) + 1
        reach = stride * np.arange(-middle, middle + 1)[:, None]
        points = (voxels[:, None] + reach * (normals / zooms[:, None])[:, None]).astype(np.float32)
        clearance = sample_linear(ndimage.distance_transform_edt(inner & ~self.mask, zooms), points)
        weights = np.exp(-0.5 * (reach / sigma) ** 2) * np.ones(voxels.shape[1])
        for side in (slice(middle, None), slice(middle, None, -1)):
            weights[side][1:] *= np.cumprod(np.diff(clearance[side], axis=0) > 0, axis=0)
        return points, weights.astype(np.float32)

    def centres(self, fa: np.ndarray) -> np.ndarray:
        """Return where one scan's tracts have their middle, (3, n); NaN beyond its brain.

        Only a peak draws a voxel aside, or a diseased tract would take the flank of its neighbour.
        """
        line = np.nan_to_num(_sample_known(fa, self._points))
        allowed = (line[1:-1] >= line[:-2]) & (line[1:-1] >= line[2:])
        middle = len(allowed) // 2
        scores = (line * self._weights)[1:-1]
        best = np.where(allowed, scores, 0).argmax(axis=0)
        voxels = np.arange(len(best))
        best[~(allowed[best, voxels] & (scores[best, voxels] > scores[middle]))] = middle
        return np.where(np.isfinite(fa[self.mask]), self._points[:, best + 1, voxels], np.nan)

    @staticmethod
    def project(volume: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return a map's values at a scan's `centres`, and NaN where either is unknown."""
        values = _sample_known(volume, np.nan_to_num(centres))
        return np.where(np.isfinite(centres[0]), values, np.nan)


def _sample_known(volume: np.ndarray, points: np.ndarray) -> np.ndarray:
    known = np.isfinite(volume)
    share = sample_linear(known, points)
    values = sample_linear(np.where(known, volume, 0), points)
    return np.where(share >= 0.5, values / np.maximum(share, 0.5), np.nan)


def _blurred(volume: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Average known voxels alone, so that the edge of a slab makes no ridge."""
    share = smooth(np.isfinite(volume).astype(np.float32), sigma)
    return smooth(np.nan_to_num(volume), sigma) / np.maximum(share, 1e-6)
