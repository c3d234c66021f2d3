"""Finding a trace image that the gradient table lists as a measurement with a direction."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.checks.sampling import sample_of_brain

_LEAST_VOLUMES = 7  # six directions and their trace
_MOST_VOXELS = 4000  # bounds the time
# A measurement differs from its shell's mean at least by its own noise. A trace image is much
# closer to the mean: under this share of the distance of the next closest volume.
_DISTANCE_RATIO = 0.35


def trace_images(
    series: np.ndarray, gradients: Gradients, runs: np.ndarray, sound: np.ndarray, mask: np.ndarray
) -> dict[int, str]:
    """Return the ``sound`` volumes that are the mean of their shell, each with that reason."""
    signal = sample_of_brain(series, mask, _MOST_VOXELS)
    reasons = {}
    for shell in gradients.shells:
        for run in np.unique(runs[shell.volumes]):
            volumes = shell.volumes[(runs[shell.volumes] == run) & sound[shell.volumes]]
            if len(volumes) < _LEAST_VOLUMES:
                continue
            for index in _means_among(signal[:, volumes]):
                reasons[int(volumes[index])] = "is the mean of its shell, not a measurement."
    return reasons


def _means_among(signal: np.ndarray) -> list[int]:
    """Return the volumes that are the arithmetic or the geometric mean of all the volumes."""
    arithmetic = signal.mean(axis=1)
    geometric = np.exp(np.log(np.maximum(signal, 1e-30)).mean(axis=1))
    found = []
    for mean in (arithmetic, geometric):
        distances = np.median(np.abs(signal - mean[:, None]), axis=0)
        closest, next_closest = np.argsort(distances)[:2]
        if distances[closest] < _DISTANCE_RATIO * distances[next_closest]:
            found.append(closest)
    return found
