"""Align each band of b-values, as a whole, to the bands below it."""

from dataclasses import replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest
from hydiprep.preproc.bands import align_bands, band_name, bands
from hydiprep.preproc.geometry import Geometry, Probe
from hydiprep.preproc.motion.comparison import head_lattice
from hydiprep.preproc.motion.pose import RIGID, Motion

_EDGE_MARGIN = -0.4  # in voxels; a point must lie this far inside the image to count as in view
_MIN_SHARE_IN_VIEW = 0.9  # of a band's volumes; a point that fewer of them see is not compared
# The share of a band's detail that the lower bands must explain. Real heads give 0.4 and more, and
# noise gives 0.02 to 0.1.
_MIN_EXPLAINED = 0.12


def join_bands(
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    motion: Motion,
    geometry: Geometry,
    spacing: float,
    coarse: bool,
) -> Motion:
    """Return the motion with each band's mean image moved onto the bands below it.

    The means are formed under ``geometry``, on a lattice whose ``spacing`` is in mm.
    """
    usable_bands = [band for band in bands(gradients) if not motion.failed[band].all()]
    if len(usable_bands) < 2:
        return motion
    grid = geometry.grid
    lattice, voxels = head_lattice(grid, mask, spacing)
    probe = Probe(voxels.reshape(3, -1), geometry.field)

    def average(band: np.ndarray) -> np.ndarray:
        """Return two images: the band's mean, and the share of its volumes that are in view."""
        volumes = band[~motion.failed[band]]
        sums = np.zeros((2, probe.points.shape[1]), np.float32)
        for volume in volumes:
            points = probe.locate(geometry, volume)
            sums[0] += sample_linear(series[..., volume], points) * probe.stretch(geometry, volume)
            sums[1] += inside(points, grid.shape, _EDGE_MARGIN)
        return sums.reshape(2, *lattice.shape) / len(volumes)

    means, shares_in_view = zip(*parallel_map(average, usable_bands), strict=True)
    brain = sample_nearest(mask, voxels)
    in_view = np.min(shares_in_view, axis=0) > _MIN_SHARE_IN_VIEW
    shifts, explained = align_bands(list(means), lattice, brain, in_view, motion.centre, coarse)

    parameters = motion.parameters.copy()
    withheld = list(motion.withheld)
    for number, band in enumerate(usable_bands):
        if explained[number] > _MIN_EXPLAINED:
            parameters[band, RIGID] += shifts[number]
        else:
            # The best guess is that the head lay, on average, where it did in the band below.
            position_below = parameters[usable_bands[number - 1], RIGID].mean(axis=0)
            parameters[band, RIGID] += position_below - parameters[band, RIGID].mean(axis=0)
            name = band_name(band, gradients)
            withheld.append(f"{name} has too little detail to align to lower b")
    return replace(motion, parameters=parameters, withheld=tuple(withheld))
