"""Telling a step in the gain from a movement, which also changes the mean within a fixed mask."""

from dataclasses import replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.distortion.field import move_onto
from hydiprep.preproc.intensity.brightness import Brightness
from hydiprep.preproc.intensity.causes import Cause, shell_of

_MOST_VOLUMES = 8  # on each side of the step
_MOVED = 0.7  # alignment takes the scatter of the two sides' ratio under this share of what it was
_LEAST_STEP = 0.06  # in logs; after a movement, the coil alone changes the brightness by less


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
        size = (
            _once_aligned(cause, series, gradients, runs, grid, mask)
            if cause.kind == "step"
            else None
        )
        if size is None or abs(size) > _LEAST_STEP:
            causes.append(cause if size is None else replace(cause, size=size))
    return replace(found, causes=causes)


def _once_aligned(
    step: Cause,
    series: np.ndarray,
    gradients: Gradients,
    runs: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
) -> float | None:
    """Return the step's size, or None if the head did not move there."""
    shells, after = shell_of(gradients), step.pattern > 0
    before = (runs == step.run) & ~after
    shared = np.intersect1d(shells[before], shells[after])
    if not len(shared):
        return None
    own = shells == shared[0]  # the brightest
    first = series[..., np.flatnonzero(before & own)[-_MOST_VOLUMES:]].mean(axis=3)
    second = series[..., np.flatnonzero(after & own)[:_MOST_VOLUMES]].mean(axis=3)
    core = shapes.shrink(mask, 2 * grid.zooms.max(), grid.zooms)
    if not core.any():
        return None
    unmoved, aligned = (
        np.log(np.maximum(smooth(image, 1.0), 1e-30) / np.maximum(smooth(first, 1.0), 1e-30))[core]
        for image in (second, move_onto(first, [second], grid, mask)[0])
    )
    spreads = [np.ptp(np.percentile(ratios, [10, 90])) for ratios in (unmoved, aligned)]
    return float(np.median(aligned)) if spreads[1] < _MOVED * spreads[0] else None
