"""Making the runs of a scan into one series on one intensity scale."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics.filters import smooth
from hydiprep.preproc.intensity.brightness import (
    Brightness,
    Cause,
    explain_brightness,
    shell_of,
    spanned_by_b0s,
)
from hydiprep.preproc.intensity.levels import measure_levels

# In logs. Smaller changes may be the head's movement in the coil, and matter little.
_LEAST_STEP, _LEAST_DRIFT_WITHOUT_B0S = 0.03, 0.035


def patch_gaps(series: np.ndarray) -> np.ndarray:
    """Fill NaN and infinite samples from their neighbours, in place. Return the voxels touched.

    The filling only keeps them from spreading through later steps; they stay out of the mask.
    """
    touched = np.zeros(series.shape[:3], bool)
    for volume in np.moveaxis(series, 3, 0):
        gaps = ~np.isfinite(volume)
        if gaps.any():
            volume[gaps] = 0
            known = ndimage.uniform_filter((~gaps).astype(np.float32))
            volume[gaps] = (ndimage.uniform_filter(volume) / np.maximum(known, 0.03))[gaps]
            touched |= gaps
    return touched


def intensity_scales(
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    run_lengths: Sequence[int],
    *,
    drift: bool = True,
    slice_axis: int = 2,
) -> np.ndarray:
    """Return each volume's gain, relative to the first b0.

    Steps and drift within a run must show in its weighted volumes too; see
    `hydiprep.preproc.intensity.brightness`. One bad volume has no say in any gain.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    run_lengths : sequence of int
        The number of volumes in each run.
    drift : bool
        Whether to fit drift, besides steps and the gains of the runs.
    slice_axis : int
        The axis across the slices, some of which may have lost signal.

    Returns
    -------
    ndarray, shape (volumes,)
        Ratios, with no unit. Divide the series by them.
    """
    runs = np.repeat(np.arange(len(run_lengths)), run_lengths)
    levels = measure_levels(series, gradients, mask, slice_axis)
    found = explain_brightness(levels, gradients, runs)
    sound = np.ones(len(runs), bool)
    for cause in found.causes:
        sound[cause.volumes] &= cause.kind != "volume"
    return scales_from(found, series, gradients, mask, runs, sound, drift)


def gain_changes(found: Brightness, gradients: Gradients, runs: np.ndarray) -> list[Cause]:
    """Return the steps and drifts that are large enough to correct."""
    changes = []
    for cause in found.causes:
        least = {"step": _LEAST_STEP, "drift": 0.0, "bend": 0.0}.get(cause.kind, np.inf)
        if cause.kind == "drift" and not spanned_by_b0s(gradients, runs == cause.run):
            least = _LEAST_DRIFT_WITHOUT_B0S
        if abs(cause.size) >= least:
            changes.append(cause)
    return changes


def scales_from(
    found: Brightness,
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    runs: np.ndarray,
    sound: np.ndarray,
    drift: bool,
) -> np.ndarray:
    """Return each volume's gain: the changes within its run, times the gain of the run.

    A run's gain is that of its ``sound`` b0s. Without one, it is that of a shell which it shares
    with another run, or else that at the end of the run before it.
    """
    scales, shells = np.ones(len(runs)), shell_of(gradients)
    for cause in gain_changes(found, gradients, runs):
        if drift or cause.kind == "step":
            scales *= np.exp(cause.size * cause.pattern)
    b0s = np.flatnonzero(gradients.is_b0 & sound)
    b0s = b0s if len(b0s) else np.flatnonzero(gradients.is_b0)
    reference = smooth(series[..., b0s[0]], 1.0) / scales[b0s[0]]
    tissue = mask & (reference > 0)
    if runs[-1] <= runs[0]:  # a single run
        return scales / scales[b0s[0]]
    for run in np.unique(runs):
        own = runs == run
        # The median ratio is blind to the edges that motion and distortion shift.
        ratios = [
            np.median(smooth(series[..., b0], 1.0)[tissue] / reference[tissue]) / scales[b0]
            for b0 in b0s[own[b0s]]
        ]
        if ratios and min(ratios) > 0:
            scales[own] *= np.mean(ratios)
        elif np.intersect1d(shells[own & sound], shells[~own & sound]).any():
            scales[own] *= np.exp(found.run_gains[run] - found.run_gains[runs[b0s[0]]])
        elif run > runs[0]:
            scales[own] *= scales[np.argmax(own) - 1]
    return scales / scales[b0s[0]]
