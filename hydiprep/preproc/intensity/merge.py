"""Bring the runs of a scan to one intensity scale, so that they form one series."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics.filters import smooth
from hydiprep.preproc.intensity.brightness import Brightness, explain_brightness
from hydiprep.preproc.intensity.causes import Cause, shell_of, spanned_by_b0s
from hydiprep.preproc.intensity.levels import measure_levels

# The smallest changes of gain that are corrected, in logs. Smaller ones matter little, and may come
# from the head's movement in the coil.
_MIN_STEP = 0.03
_MIN_DRIFT_WITHOUT_B0S = 0.035
_MIN_FOR_SHELL_GAIN = 6  # volumes; with fewer, the anisotropy of their directions passes for gain
_MIN_KNOWN_SHARE = 0.03  # under one voxel in 27; it keeps a gap with no known neighbour at zero


def patch_gaps(series: np.ndarray) -> np.ndarray:
    """Fill NaN and infinite samples from their neighbours, in place. Return a mask of those voxels.

    This only keeps the gaps from spreading in later steps. The voxels stay out of the brain mask.
    """
    patched = np.zeros(series.shape[:3], bool)
    for volume in np.moveaxis(series, 3, 0):
        gaps = ~np.isfinite(volume)
        if gaps.any():
            volume[gaps] = 0
            known_share = ndimage.uniform_filter((~gaps).astype(np.float32))
            local_mean = ndimage.uniform_filter(volume) / np.maximum(known_share, _MIN_KNOWN_SHARE)
            volume[gaps] = local_mean[gaps]
            patched |= gaps
    return patched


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
    `hydiprep.preproc.intensity.brightness`. One bad volume does not affect any gain.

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
    brightness = explain_brightness(levels, gradients, runs)
    sound = np.ones(len(runs), bool)
    for cause in brightness.causes:
        if cause.kind == "volume":
            sound[cause.volumes] = False
    return scales_from(brightness, series, gradients, mask, runs, sound, drift)


def gain_changes(brightness: Brightness, gradients: Gradients, runs: np.ndarray) -> list[Cause]:
    """Return the steps and drifts that are large enough to correct."""
    changes = []
    for cause in brightness.causes:
        if cause.kind not in ("step", "drift", "bend"):
            continue
        min_size = 0.0
        if cause.kind == "step":
            min_size = _MIN_STEP
        elif cause.kind == "drift" and not spanned_by_b0s(gradients, runs == cause.run):
            min_size = _MIN_DRIFT_WITHOUT_B0S
        if abs(cause.size) >= min_size:
            changes.append(cause)
    return changes


def scales_from(
    brightness: Brightness,
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    runs: np.ndarray,
    sound: np.ndarray,
    drift: bool,
) -> np.ndarray:
    """Return each volume's gain: the changes within its run, times the gain of the run.

    ``sound`` is True for the volumes that are not damaged. A run's gain is measured on its sound
    b0s. If it has none, a shell that it shares with another run is used. Failing that, the run
    takes the gain at the end of the run before it.
    """
    scales = np.ones(len(runs))
    for cause in gain_changes(brightness, gradients, runs):
        if drift or cause.kind == "step":
            scales *= np.exp(cause.size * cause.pattern)

    b0s = np.flatnonzero(gradients.is_b0 & sound)
    if len(b0s) == 0:
        b0s = np.flatnonzero(gradients.is_b0)
    first_b0 = b0s[0]
    if runs[-1] <= runs[0]:  # a single run
        return scales / scales[first_b0]

    reference = smooth(series[..., first_b0], 1.0) / scales[first_b0]
    tissue = mask & (reference > 0)

    def remaining_gain(b0: int) -> float:
        # The median ignores the edges that motion and distortion have shifted.
        ratio = smooth(series[..., b0], 1.0)[tissue] / reference[tissue]
        return np.median(ratio) / scales[b0]

    shells = shell_of(gradients)
    for run in np.unique(runs):
        in_run = runs == run
        b0_gains = [remaining_gain(b0) for b0 in b0s.tolist() if in_run[b0]]
        shared_shells = np.intersect1d(shells[in_run & sound], shells[~in_run & sound])
        if b0_gains and min(b0_gains) > 0:
            scales[in_run] *= np.mean(b0_gains)
        elif shared_shells.any() and np.sum(in_run & sound) >= _MIN_FOR_SHELL_GAIN:
            log_gain = brightness.run_gains[run] - brightness.run_gains[runs[first_b0]]
            scales[in_run] *= np.exp(log_gain)
        elif run > runs[0]:
            volume_before = np.argmax(in_run) - 1
            scales[in_run] *= scales[volume_before]
    return scales / scales[first_b0]
