"""How bright each volume and each slice is, in the brain and in the air around it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.preproc.bands import bands

# In voxels: a bound on the work; the smallest core, under which the whole mask is used; and the
# least air that is measured.
_MOST_VOXELS, _LEAST_VOXELS, _LEAST_AIR = 40_000, 200, 300
_LEAST_SLICE = 0.25  # of the largest; a smaller slice changes too much when the head moves
_OUTLIER_SLICE = 0.12  # in logs; anisotropy and motion move a slice's mean by less
# Over the 30th percentile of the background; brighter voxels are scalp or ghosts.
_GHOST_RATIO = 1.4
_TINY = 1e-30


class Levels(NamedTuple):
    """The log of each volume's mean: in the brain, in its fastest third, and in any air."""

    brain: np.ndarray
    fast: np.ndarray
    air: np.ndarray | None

    def corrected(self, kept: np.ndarray, gains: np.ndarray) -> "Levels":
        """Return the levels of some volumes, once their gains have been divided out."""
        air = None if self.air is None else self.air[kept] - np.log(gains)
        return Levels(self.brain[kept] - np.log(gains), self.fast[kept] - np.log(gains), air)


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
        core = shapes.strip_rim(mask, 1.5)
        where = np.nonzero(core if core.sum() >= _LEAST_VOXELS else mask)
        self.voxels = tuple(index[:: 1 + len(index) // _MOST_VOXELS] for index in where)
        counts = np.bincount(self.voxels[slice_axis])
        self.slices = {
            int(index): np.flatnonzero(self.voxels[slice_axis] == index)
            for index in np.flatnonzero(counts >= _LEAST_SLICE * counts.max())
        }


def measure_levels(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, slice_axis: int = 2
) -> Levels:
    """Measure each volume's brightness, passing over slices that dropped out.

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
    signal = np.abs(np.nan_to_num(shapes.samples_at(series, core.voxels), posinf=0, neginf=0))
    means = np.array([signal[own].mean(axis=0) for own in core.slices.values()], float).T + _TINY
    shares = np.array([len(own) for own in core.slices.values()], float)
    brain = np.empty(len(gradients))
    for band in filter(len, bands(gradients)):
        brain[band] = _without_outlier_slices(means[band], shares / shares.sum())
    kept = signal.mean(axis=1) / (signal[:, gradients.is_b0].sum(axis=1) + _TINY)
    fast = signal[kept <= np.percentile(kept, 33)].mean(axis=0, dtype=float)
    contrast = np.log((fast + _TINY) / (signal.mean(axis=0, dtype=float) + _TINY))
    return Levels(brain, brain + contrast, _air(series, mask, int(np.argmax(gradients.is_b0))))


def _without_outlier_slices(means: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the log level of each of volumes × slices."""
    logs = np.log(means)
    profile = np.median(logs - np.median(logs, axis=1, keepdims=True), axis=0)
    departure = logs - profile
    departure = np.abs(departure - np.median(departure, axis=1, keepdims=True))
    usual = departure <= np.maximum(_OUTLIER_SLICE, 2 * np.median(departure, axis=1, keepdims=True))
    expected = np.exp(profile) * shares
    return np.log((usual * means) @ shares / (usual @ expected) * expected.sum())


def _air(series: np.ndarray, mask: np.ndarray, first_b0: int) -> np.ndarray | None:
    outside = np.argwhere(~ndimage.maximum_filter(mask, size=7))
    voxels = tuple(outside[:: 1 + len(outside) // _MOST_VOXELS].T)
    samples = np.abs(np.nan_to_num(shapes.samples_at(series, voxels), posinf=0, neginf=0))
    usable = np.mean(samples > 0, axis=1) > 0.8
    if usable.sum() < _LEAST_AIR:
        return None
    # Scalp and ghosts are found by their neighbours, and only where they stand out. Otherwise the
    # choice would favour low noise in the volume that it was made on.
    around = ndimage.uniform_filter(np.abs(np.nan_to_num(series[..., first_b0])), 5)[voxels]
    usable &= around <= _GHOST_RATIO * np.percentile(around[usable], 30)
    return np.log(samples[usable].mean(axis=0, dtype=float) + _TINY)
