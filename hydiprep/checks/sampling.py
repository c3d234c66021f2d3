"""A sample of the brain's voxels, for checks that do not need all of them."""

import numpy as np

from hydiprep.preproc.intensity.levels import Core


def sample_of_brain(series: np.ndarray, mask: np.ndarray, most_voxels: int) -> np.ndarray:
    """Return evenly spaced voxels of the brain's core, as an array of voxels × volumes."""
    x, y, z = Core(mask, 2).voxels
    step = 1 + len(x) // most_voxels
    return series[x[::step], y[::step], z[::step]]
