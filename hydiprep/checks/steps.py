"""Telling a step in the gain from a movement of the head.

Both change the mean signal within a fixed mask, but only a movement is undone by alignment.
"""

from dataclasses import replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.distortion.field import move_onto
from hydiprep.preproc.intensity.brightness import Brightness
from hydiprep.preproc.intensity.causes import Cause, shell_of

_MOST_VOLUMES = 8  # averaged on each side of the step
# The head moved if alignment brings the scatter of the two sides' ratio under this share of itself.
_SCATTER_LEFT = 0.7
_SCATTER_PERCENTILES = [10, 90]  # the scatter is the range between these, which ignores outliers
_LEAST_STEP = 0.06  # of log signal; moving within the coil changes the brightness by less
_SMOOTHING = 1.0  # keeps noise from dominating the ratio of two images
_MARGIN = 2  # voxels; the brain's edge is left out, as the ratio is unstable there


def without_movements(
    found: Brightness,
    series: np.ndarray,
    gradients: Gradients,
    runs: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
) -> Brightness:
    """Measure each step again with its two sides aligned, and drop those that were a movement."""
    if shapes.too_small(grid.shape):
        return found
    causes = []
    for cause in found.causes:
        size = None
        if cause.kind == "step":
            size = _size_once_aligned(cause, series, gradients, runs, grid, mask)
        if size is None:
            causes.append(cause)
        elif abs(size) > _LEAST_STEP:
            causes.append(replace(cause, size=size))
    return replace(found, causes=causes)


def _size_once_aligned(
    step: Cause,
    series: np.ndarray,
    gradients: Gradients,
    runs: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
) -> float | None:
    """Return the size of a step after alignment, or None if the head did not move there."""
    shells = shell_of(gradients)
    is_after = step.pattern > 0
    is_before = (runs == step.run) & ~is_after
    shared_shells = np.intersect1d(shells[is_before], shells[is_after])
    if not len(shared_shells):
        return None
    in_brightest = shells == shared_shells[0]
    before = series[..., np.flatnonzero(is_before & in_brightest)[-_MOST_VOLUMES:]].mean(axis=3)
    after = series[..., np.flatnonzero(is_after & in_brightest)[:_MOST_VOLUMES]].mean(axis=3)
    core = shapes.shrink(mask, _MARGIN * grid.zooms.max(), grid.zooms)
    if not core.any():
        return None

    moved_back = move_onto(before, [after], grid, mask)[0]
    as_acquired = _log_ratio(after, before)[core]
    aligned = _log_ratio(moved_back, before)[core]
    if _scatter(aligned) < _SCATTER_LEFT * _scatter(as_acquired):
        return float(np.median(aligned))
    return None


def _log_ratio(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    numerator = np.maximum(smooth(image, _SMOOTHING), 1e-30)
    denominator = np.maximum(smooth(reference, _SMOOTHING), 1e-30)
    return np.log(numerator / denominator)


def _scatter(values: np.ndarray) -> float:
    return np.ptp(np.percentile(values, _SCATTER_PERCENTILES))
