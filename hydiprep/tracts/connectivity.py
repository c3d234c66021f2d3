"""Which regions the streamlines join."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hydiprep.numerics.grid import Grid
from hydiprep.tracts.tracking import Tractogram

_REACH = 2.0  # voxels: streamlines end in white matter, just short of cortical labels


def connectivity(
    tractogram: Tractogram, image: np.ndarray, values: Sequence[int], gfa: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return symmetric matrices over the labels ``values``: streamlines, and their mean GFA.

    Each end takes the nearest label within two voxels. Where no streamline runs, GFA is NaN.
    """
    size = len(values)
    counts, totals = np.zeros((2, size + 1, size + 1))  # the last row is for ends with no label
    if len(tractogram.lengths) and image.any():
        distance, nearest = ndimage.distance_transform_edt(
            image == 0, grid.zooms, return_indices=True
        )
        grown = np.where(
            distance <= _REACH * grid.zooms.prod() ** (1 / 3), image[tuple(nearest)], 0
        )
        voxels, last = tractogram.voxels(grid), np.cumsum(tractogram.lengths) - 1
        position = {value: row for row, value in enumerate(values)}
        ends = grown.ravel()[voxels[[last - tractogram.lengths + 1, last]]]
        pairs = tuple(
            np.sort([[position.get(value, size) for value in end] for end in ends.tolist()], axis=0)
        )
        np.add.at(counts, pairs, 1)
        np.add.at(
            totals,
            pairs,
            np.bincount(tractogram.owners(), gfa.ravel()[voxels]) / tractogram.lengths,
        )
    counts, totals = ((matrix + np.triu(matrix, 1).T)[:size, :size] for matrix in (counts, totals))
    return counts.astype(int), totals / np.where(counts > 0, counts, np.nan)
