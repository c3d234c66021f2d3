"""Which regions the streamlines join."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hydiprep.numerics.grid import Grid
from hydiprep.tracts.tracking import Tractogram

# In voxels. Streamlines end in white matter, just short of the cortical labels.
_REACH = 2.0


def connectivity(
    tractogram: Tractogram, image: np.ndarray, values: Sequence[int], gfa: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return symmetric matrices over the labels ``values``: streamlines, and their mean GFA.

    Each end takes the nearest label within two voxels. Where no streamline runs, GFA is NaN.
    """
    size = len(values)
    # The extra row and column collect the ends that have no label.
    counts = np.zeros((size + 1, size + 1))
    gfa_totals = np.zeros((size + 1, size + 1))
    if len(tractogram.lengths) and image.any():
        voxels = tractogram.voxels(grid)
        last_points = np.cumsum(tractogram.lengths) - 1
        first_points = last_points - tractogram.lengths + 1
        labels = _dilated_labels(image, grid).ravel()
        starts = _rows_of(labels[voxels[first_points]], values)
        ends = _rows_of(labels[voxels[last_points]], values)
        upper_triangle = np.minimum(starts, ends), np.maximum(starts, ends)
        mean_gfa = np.bincount(tractogram.owners(), gfa.ravel()[voxels]) / tractogram.lengths
        np.add.at(counts, upper_triangle, 1)
        np.add.at(gfa_totals, upper_triangle, mean_gfa)
    counts = _symmetric(counts)[:size, :size]
    gfa_totals = _symmetric(gfa_totals)[:size, :size]
    return counts.astype(int), gfa_totals / np.where(counts > 0, counts, np.nan)


def _dilated_labels(image: np.ndarray, grid: Grid) -> np.ndarray:
    """Give each unlabelled voxel the nearest label, if there is one within reach."""
    distance, nearest = ndimage.distance_transform_edt(image == 0, grid.zooms, return_indices=True)
    voxel_size = grid.zooms.prod() ** (1 / 3)
    return np.where(distance <= _REACH * voxel_size, image[tuple(nearest)], 0)


def _rows_of(labels: np.ndarray, values: Sequence[int]) -> np.ndarray:
    """Return each label's position in ``values``, or ``len(values)`` if it is not there."""
    row_of = {value: row for row, value in enumerate(values)}
    return np.array([row_of.get(label, len(values)) for label in labels.tolist()])


def _symmetric(upper: np.ndarray) -> np.ndarray:
    return upper + np.triu(upper, 1).T
