"""The scanner's trace image, where a table passes it off as a measurement with a direction."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.preproc.intensity.levels import Core

_LEAST_VOLUMES, _MOST_VOXELS = 7, 4000  # six directions and their trace; a bound on the work
# Of the next closest volume's distance; a measurement has at least its own noise.
_DISTANCE_RATIO = 0.35


def trace_images(
    series: np.ndarray, gradients: Gradients, runs: np.ndarray, sound: np.ndarray, mask: np.ndarray
) -> dict[int, str]:
    """Return the ``sound`` volumes that are the mean of their shell, with that reason."""
    voxels = Core(mask, 2).voxels
    signal = series[tuple(index[:: 1 + len(index) // _MOST_VOXELS] for index in voxels)]
    found = {}
    for shell in gradients.shells:
        for run in np.unique(runs[shell.volumes]):
            volumes = shell.volumes[(runs[shell.volumes] == run) & sound[shell.volumes]]
            if len(volumes) < _LEAST_VOLUMES:
                continue
            own = signal[:, volumes]
            for mean in (own.mean(axis=1), np.exp(np.log(np.maximum(own, 1e-30)).mean(axis=1))):
                distances = np.median(np.abs(own - mean[:, None]), axis=0)
                closest, second = np.argsort(distances)[:2]
                if distances[closest] < _DISTANCE_RATIO * distances[second]:
                    found[int(volumes[closest])] = "is the mean of its shell, not a measurement."
    return found
