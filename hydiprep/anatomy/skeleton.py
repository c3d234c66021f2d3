"""The skeleton of a mean FA image, and the projection of a scan on it (after Smith et al. 2006).

Lengths are shares of the brain's length, so that they suit any species.
"""

import numpy as np
from scipy import ndimage

from hydiprep.numerics import shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import sample_linear

# The σ of the blur over which a tract's direction is measured. It is 2 mm in a human brain.
_BLUR = 1 / 85
_LEAST_BLUR = 0.7  # voxels, for a coarse grid
# The σ of the search's weights. In a human brain it gives the paper's 20 mm at half height.
_SEARCH_SIGMA = 1 / 20
_SEARCH_REACH = 1.5  # in units of that σ
_MOST_STEPS = 12  # of the search to each side, on a fine grid
# Noise and ringing give the brain's surface a rim of high FA, which is no tract. A piece of the
# skeleton is kept only if enough of its voxels lie deeper than that rim.
_RIM_DEPTH = 1 / 35
_LEAST_DEEP_VOXELS = 10
_LEAST_KNOWN_SHARE = 0.5  # An interpolated value needs this much weight from known voxels.

_CUBE = np.ones((3, 3, 3), bool)
# The 13 axes that join a voxel to its 26 neighbours.
_NEIGHBOUR_AXES = np.array([step for step in np.ndindex(3, 3, 3) if step > (1, 1, 1)]) - 1


class Skeleton:
    """The centre surfaces of the tracts, which are the ridges of a mean FA image.

    Parameters
    ----------
    mean_fa : (x, y, z) array
        NaN where it is unknown.
    grid : Grid
        The grid of that image.
    threshold : float
        The lowest mean FA on the skeleton.
    """

    def __init__(self, mean_fa: np.ndarray, grid: Grid, threshold: float) -> None:
        self.grid = grid
        self.mean_fa = mean_fa
        brain = np.isfinite(mean_fa)
        self._length = shapes.brain_length(brain, grid.zooms)
        interior = ndimage.binary_erosion(brain, _CUBE)
        voxels = np.argwhere(interior & (mean_fa >= threshold)).T

        blur = np.maximum(_BLUR * self._length / grid.zooms, _LEAST_BLUR)
        normals = self._tract_normals(_blurred(mean_fa, blur), voxels)
        ridges = np.zeros(grid.shape, bool)
        ridges[tuple(voxels)] = self._is_ridge(_blurred(mean_fa, blur / 2), voxels, normals)

        depth = ndimage.distance_transform_edt(interior, grid.zooms)
        is_deep = depth > _RIM_DEPTH * self._length
        pieces, _ = ndimage.label(ridges, _CUBE)
        deep_voxels = np.bincount(pieces.ravel(), is_deep.ravel())
        self.mask = ridges & (deep_voxels[pieces] >= _LEAST_DEEP_VOXELS)

        kept = self.mask[tuple(voxels)]
        self._points, self._weights = self._search_lines(
            voxels[:, kept], normals[:, kept], interior
        )

    def _tract_normals(self, volume: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """Return the (3, n) unit vectors along which FA changes most, in mm on the grid's axes.

        The gradient shows that direction on a tract's flank, and the Hessian at its centre.
        """
        zooms = self.grid.zooms
        steps = np.eye(3, dtype=int)

        def at(step: np.ndarray) -> np.ndarray:
            return volume[tuple(voxels + step[:, None])]

        hessian = np.empty((voxels.shape[1], 3, 3))
        for i, j in np.ndindex(3, 3):
            a, b = steps[i], steps[j]
            if i == j:
                difference = at(a) + at(-a) - 2 * volume[tuple(voxels)]
            else:
                difference = (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
            hessian[:, i, j] = difference / (zooms[i] * zooms[j])
        hessian *= 2 * _BLUR * self._length  # It now has the units of the gradient.
        gradient = np.column_stack([at(step) - at(-step) for step in steps]) / (2 * zooms)
        change = hessian @ hessian + gradient[:, :, None] * gradient[:, None]
        _, eigenvectors = np.linalg.eigh(change)
        return eigenvectors[:, :, -1].T

    def _is_ridge(self, volume: np.ndarray, voxels: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return which voxels are higher than their two neighbours across the tract."""
        axes = _NEIGHBOUR_AXES * self.grid.zooms
        cosines = np.abs(axes @ normals) / np.linalg.norm(axes, axis=1, keepdims=True)
        steps = _NEIGHBOUR_AXES[cosines.argmax(axis=0)].T
        centre = volume[tuple(voxels)]
        ahead = volume[tuple(voxels + steps)]
        behind = volume[tuple(voxels - steps)]
        return (centre > ahead) & (centre >= behind)

    def _search_lines(
        self, voxels: np.ndarray, normals: np.ndarray, interior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a line of points through each voxel, (3, steps, n), and the weight of each.

        A line ends where it starts to approach another part of the skeleton, or the surface.
        """
        zooms = self.grid.zooms
        sigma = _SEARCH_SIGMA * self._length
        reach = _SEARCH_REACH * sigma
        stride = max(zooms.min(), reach / _MOST_STEPS)
        middle = int(reach / stride) + 1
        offsets = stride * np.arange(-middle, middle + 1)[:, None]
        voxels_per_mm = normals / zooms[:, None]
        points = (voxels[:, None] + offsets * voxels_per_mm[:, None]).astype(np.float32)

        distance_map = ndimage.distance_transform_edt(interior & ~self.mask, zooms)
        clearance = sample_linear(distance_map, points)
        weights = np.exp(-0.5 * (offsets / sigma) ** 2) * np.ones(voxels.shape[1])
        for outwards in (slice(middle, None), slice(middle, None, -1)):
            is_receding = np.diff(clearance[outwards], axis=0) > 0
            weights[outwards][1:] *= np.cumprod(is_receding, axis=0)
        return points, weights.astype(np.float32)

    def centres(self, fa: np.ndarray) -> np.ndarray:
        """Return the centres (3, n) of one scan's tracts, which are NaN outside its brain.

        A centre moves only to a local maximum of FA. Otherwise, a diseased tract would take its
        values from the flank of a healthy neighbour.
        """
        profiles = np.nan_to_num(_sample_known(fa, self._points))
        # The two ends of a line cannot be maxima, so the arrays below leave them out.
        is_peak = (profiles[1:-1] >= profiles[:-2]) & (profiles[1:-1] >= profiles[2:])
        scores = (profiles * self._weights)[1:-1]
        middle = len(is_peak) // 2
        best = np.where(is_peak, scores, 0).argmax(axis=0)
        voxels = np.arange(len(best))
        is_better = is_peak[best, voxels] & (scores[best, voxels] > scores[middle])
        best[~is_better] = middle
        return np.where(np.isfinite(fa[self.mask]), self._points[:, best + 1, voxels], np.nan)

    @staticmethod
    def project(volume: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return a map's values at a scan's `centres`, and NaN where either is unknown."""
        values = _sample_known(volume, np.nan_to_num(centres))
        return np.where(np.isfinite(centres[0]), values, np.nan)


def _sample_known(volume: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate between the finite voxels only."""
    known = np.isfinite(volume)
    share = sample_linear(known, points)
    values = sample_linear(np.where(known, volume, 0), points)
    normalised = values / np.maximum(share, _LEAST_KNOWN_SHARE)
    return np.where(share >= _LEAST_KNOWN_SHARE, normalised, np.nan)


def _blurred(volume: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Blur the finite voxels only, so that the edge of a slab does not become a ridge."""
    share = smooth(np.isfinite(volume).astype(np.float32), sigma)
    return smooth(np.nan_to_num(volume), sigma) / np.maximum(share, 1e-6)
