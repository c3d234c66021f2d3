"""Measure the brightness of each volume, in the brain and in the air around it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.arrays import TINY, finite_or_zero, subsample_mask
from hydiprep.preproc.bands import bands
from hydiprep.preproc.noise.dark_voxels import MIN_NONZERO_SHARE, background_voxels

_MAX_VOXELS = 40_000  # limits the time
_RIM_DEPTH = 1.5  # in voxels; the rim changes most when the head moves
_MIN_CORE_VOXELS = 200  # if fewer are left without the rim, the whole mask is used
_MIN_AIR_VOXELS = 300  # with fewer, the background is not measured
_MIN_SLICE_SHARE = 0.25  # of the largest slice; a smaller one changes too much when the head moves
_OUTLIER_SLICE = 0.12  # in logs; anisotropy and motion change a slice's mean by less
_FAST_PERCENTILE = 33  # the third of the voxels whose signal decays fastest
# Voxels that are brighter than this ratio times this percentile of the background are scalp or
# ghosts.
_GHOST_RATIO = 1.4
_AIR_PERCENTILE = 30


class Levels(NamedTuple):
    """The logarithm of each volume's mean, in three regions.

    Attributes
    ----------
    brain : ndarray, shape (volumes,)
    fast : ndarray, shape (volumes,)
        In the third of the brain whose signal decays fastest.
    air : ndarray, shape (volumes,), or None
        In the background, if the image has one.
    """

    brain: np.ndarray
    fast: np.ndarray
    air: np.ndarray | None

    def corrected(self, kept: np.ndarray, gains: np.ndarray) -> "Levels":
        """Return the levels of some volumes, once their gains have been divided out."""
        log_gains = np.log(gains)
        air = None if self.air is None else self.air[kept] - log_gains
        return Levels(self.brain[kept] - log_gains, self.fast[kept] - log_gains, air)


class Core:
    """A sample of the voxels well inside the brain, where a small movement changes little.

    Attributes
    ----------
    voxels : tuple of three (n,) arrays
        Their indices.
    slices : dict of int to (m,) array
        For each slice that is large enough to judge, which of the voxels lie in it.
    """

    def __init__(self, mask: np.ndarray, slice_axis: int) -> None:
        core = shapes.strip_rim(mask, _RIM_DEPTH)
        if core.sum() < _MIN_CORE_VOXELS:
            core = mask
        self.voxels = subsample_mask(core, _MAX_VOXELS)
        slice_of_voxel = self.voxels[slice_axis]
        counts = np.bincount(slice_of_voxel)
        self.slices: dict[int, np.ndarray] = {}
        for index in np.flatnonzero(counts >= _MIN_SLICE_SHARE * counts.max()):
            self.slices[int(index)] = np.flatnonzero(slice_of_voxel == index)


def measure_levels(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, slice_axis: int = 2
) -> Levels:
    """Measure each volume's brightness, leaving out slices that lost signal.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    slice_axis : int
        The axis across the slices.

    Returns
    -------
    Levels
    """
    core = Core(mask, slice_axis)
    signal = _magnitudes_at(series, core.voxels)
    slices = core.slices.values()
    slice_means = np.array([signal[voxels].mean(axis=0) for voxels in slices], float).T + TINY
    slice_sizes = np.array([len(voxels) for voxels in slices], float)
    slice_weights = slice_sizes / slice_sizes.sum()
    brain = np.empty(len(gradients))
    for band in bands(gradients):
        if len(band):
            brain[band] = _level_without_outliers(slice_means[band], slice_weights)

    attenuation = signal.mean(axis=1) / (signal[:, gradients.is_b0].sum(axis=1) + TINY)
    is_fast = attenuation <= np.percentile(attenuation, _FAST_PERCENTILE)
    fast_mean = signal[is_fast].mean(axis=0, dtype=float)
    overall_mean = signal.mean(axis=0, dtype=float)
    fast = brain + np.log((fast_mean + TINY) / (overall_mean + TINY))

    first_b0 = int(np.argmax(gradients.is_b0))
    return Levels(brain, fast, _air_level(series, mask, first_b0))


def _magnitudes_at(series: np.ndarray, voxels: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.abs(finite_or_zero(shapes.samples_at(series, voxels)))


def _level_without_outliers(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the logarithm of each volume's mean, from the means of volumes × slices."""
    logs = np.log(means)
    # The profile over slices that all these volumes share.
    profile = np.median(logs - np.median(logs, axis=1, keepdims=True), axis=0)
    residuals = logs - profile
    deviations = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
    limit = np.maximum(_OUTLIER_SLICE, 2 * np.median(deviations, axis=1, keepdims=True))
    is_inlier = deviations <= limit

    # Scale the inliers' sum up to the whole volume, by what the profile expects of each slice.
    expected = np.exp(profile) * weights
    measured_sum = (is_inlier * means) @ weights
    expected_sum = is_inlier @ expected
    return np.log(measured_sum / expected_sum * expected.sum())


def _air_level(series: np.ndarray, mask: np.ndarray, first_b0: int) -> np.ndarray | None:
    voxels = tuple(background_voxels(mask, _MAX_VOXELS).T)
    samples = _magnitudes_at(series, voxels)
    usable = np.mean(samples > 0, axis=1) > MIN_NONZERO_SHARE
    if usable.sum() < _MIN_AIR_VOXELS:
        return None
    # Scalp and ghosts are found in a blurred image, and only where they stand out. Otherwise the
    # selection would favour voxels whose noise happens to be low in this b0.
    b0 = np.abs(np.nan_to_num(series[..., first_b0]))
    local_mean = ndimage.uniform_filter(b0, size=5)[voxels]
    usable &= local_mean <= _GHOST_RATIO * np.percentile(local_mean[usable], _AIR_PERCENTILE)
    return np.log(samples[usable].mean(axis=0, dtype=float) + TINY)
