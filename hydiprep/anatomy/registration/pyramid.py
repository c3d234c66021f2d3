"""A scan and a template at several resolutions, for registration from coarse to fine.

A resolution is a voxel size as a share of the brain's length, so it suits any species.
"""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from hydiprep.anatomy.registration.affine import AffineFit, Channels
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, transform_points

# In a human brain, these resolutions are voxels of about 10, 6, 4 and 2.5 mm.
_SEARCH = 1 / 18
COARSE = 1 / 30
MEDIUM = 1 / 45
FINE = 1 / 70

_SEARCH_STEPS = 12  # Gauss-Newton steps from each starting position
_REFINING_STEPS = 10  # Gauss-Newton steps at each later resolution
_CROP_MARGIN = 0.06  # around the scan's brain, as a share of its length


class Pyramid:
    """A scan and a template, each with its brain mask. Each resolution is computed once."""

    def __init__(
        self, scan: Channels, mask: np.ndarray, template: Channels, template_mask: np.ndarray
    ) -> None:
        self._scan = scan
        self._template = template
        self._scan_length = shapes.brain_length(mask, scan.grid.zooms)
        self._template_length = shapes.brain_length(template_mask, template.grid.zooms)
        self._scan_centre = _centre_of(mask, scan.grid)
        self._template_centre = _centre_of(template_mask, template.grid)
        self._box = shapes.bounding_box(shapes.surroundings(mask, scan.grid.zooms, _CROP_MARGIN))
        self._levels: dict[float, tuple[Channels, Channels]] = {}

    def level(self, resolution: float) -> tuple[Channels, Channels]:
        """Return the scan and the template at one resolution."""
        if resolution not in self._levels:
            scan = self._scan.coarsened(resolution * self._scan_length, self._box)
            template = self._template.coarsened(resolution * self._template_length)
            self._levels[resolution] = scan, template
        return self._levels[resolution]

    def candidates(self, rotations: Rotation, lifts: tuple[float, ...]) -> list[np.ndarray]:
        """Fit a rough affine from each starting position, and return them with the best first.

        The centre of a slab is not the centre of the brain. Each of the ``lifts`` therefore starts
        it higher in the template, by that share of the template's length.
        """
        starts = []
        for rotation, lift in product(rotations.as_matrix(), lifts):
            linear = rotation * self._template_length / self._scan_length
            upwards = [0, 0, lift * self._template_length]
            translation = self._template_centre - self._scan_centre + upwards
            starts.append(alignment.about(self._scan_centre, linear, translation))
        fit = AffineFit(*self.level(_SEARCH))
        results = parallel_map(lambda start: fit.refine(start, _SEARCH_STEPS), starts)
        by_correlation = sorted(results, key=lambda result: -result[1])
        return [matrix for matrix, _ in by_correlation]

    def refine(self, matrix: np.ndarray, resolution: float) -> np.ndarray:
        """Improve an affine at one resolution."""
        matrix, _ = AffineFit(*self.level(resolution)).refine(matrix, _REFINING_STEPS)
        return matrix


def _centre_of(mask: np.ndarray, grid: Grid) -> np.ndarray:
    return transform_points(grid.affine, np.argwhere(mask).mean(axis=0))
