"""Find the voxels that hold only noise in the outer shell: the background, and CSF in the brain.

Voxels are selected on a third of the volumes and measured on the others. If the same volumes
served for both, the selection would favour voxels whose noise happens to be low.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.arrays import TINY, subsample

_MAX_VOXELS = 20_000  # limits the time
_MIN_VOLUMES = 4  # with fewer, a voxel's standard deviation says too little
_OUTER_SHARE = 0.8  # b-values above this share of the highest count as the outer shell

SKEWNESS_QUANTILES = np.array([0.05, 0.5, 0.95])

# The background.
_MIN_AIR_VOXELS = 200  # a smaller sample is not used
_BRAIN_MARGIN = 7  # the width in voxels of the dilation that keeps the sample away from the brain
MIN_NONZERO_SHARE = 0.8  # a voxel with fewer non-zero samples was masked by the scanner
# Air is as bright in b0 as in the outer shell. Scalp and ghosts are brighter by over this ratio.
_GHOST_RATIO = 1.4
_MIN_GHOST_FREE_SHARE = 0.15  # with less, the whole background is taken to hold signal
_FAT_RATIO = 3  # fat stays bright at any b, so voxels this far above the median are left out
_MIN_INTEGER_FLOOR = 2.0  # under this floor, rounding to whole numbers hides the noise

# The fluid.
_MIN_FLUID_VOXELS = 25  # the size of the sample in a small brain
_PUREST_SHARE = 0.004  # of the brain; the ventricles of a young adult are larger, at 1.5%
_FULL_DECAY = 5.0  # the b·D beyond which fluid keeps under 1% of its signal
# The middle volumes lie safely beyond that b·D, and clearly below the highest b.
_MIDDLE_MIN_DECAY = 1.1 * _FULL_DECAY
_MIDDLE_MAX_SHARE = 0.75
# If the power drops by more than this share of the outer shell's, there is too much tissue in the
# voxels to extrapolate to none.
_MAX_POWER_DROP = 0.5
_MAX_POWER_SLOPE = 2  # limits that extrapolation where noise makes its slope unstable

# Diffusivities that tell fluid from tissue.
_MIN_FLUID_TO_TISSUE = 1.8  # the lowest ratio of the two that counts as fluid
_USUAL_FLUID_TO_TISSUE = 4.0
_ROOM_WATER_D = 1.8e-3  # mm²/s; water at room temperature, which is faster than any tissue
_BODY_WATER_D = 3e-3  # mm²/s; water at body temperature, which is the fastest there is
# Below the highest b over this number (about b = 300), flow and noise in b0 look like diffusion.
_MIN_B_DIVISOR = 30
_MAX_MEASURABLE_DECAY = 2  # beyond this b·D, fluid is so near the floor that its D reads too low


@dataclass(frozen=True, eq=False)
class DarkVoxels:
    """Voxels that have no signal in the outer shell.

    Attributes
    ----------
    voxels : ndarray, shape (3, n)
        Their indices.
    samples : ndarray, shape (n, volumes)
        Their values in the outer shell.
    """

    voxels: np.ndarray
    samples: np.ndarray

    def mean_of(self, volume: np.ndarray) -> float:
        """Return the mean of a map over these voxels."""
        return float(volume[tuple(self.voxels)].mean())

    @property
    def mean(self) -> float:
        return float(self.samples.mean())

    @property
    def sd(self) -> float:
        """The standard deviation from volume to volume."""
        return float(np.sqrt(self.samples.var(axis=1, ddof=1).mean()))

    @property
    def mean_over_sd(self) -> float:
        """The ratio of mean to SD within a voxel, which holds even if σ differs between voxels."""
        variance = self.sd**2
        n_volumes = self.samples.shape[1]
        # The square of a sample mean is too high by the variance of that mean.
        squared_mean = np.mean(self.samples.mean(axis=1) ** 2) - variance / n_volumes
        return float(np.sqrt(max(squared_mean, 0) / max(variance, TINY)))

    @property
    def skewness(self) -> float:
        """The `quantile_skewness` of the samples about their voxels' means."""
        departures = self.samples - self.samples.mean(axis=1, keepdims=True)
        return quantile_skewness(np.quantile(departures, SKEWNESS_QUANTILES))

    @property
    def negative_share(self) -> float:
        return float(np.mean(self.samples < 0))


@dataclass(frozen=True, eq=False)
class DarkestVoxels(DarkVoxels):
    """The voxels of the brain whose signal decays most. They are usually CSF.

    Even these may hold a little tissue, which raises their mean above the noise floor. Fluid has
    already lost its signal at the middle b-values, so any further drop in power (the mean squared
    signal) is due to that tissue. The drop is used to correct the floor.

    Attributes
    ----------
    is_fluid : bool
        True if the voxels are free water that has lost its signal in the outer shell.
    middle : ndarray of int
        The volumes below the outer shell in which fluid has no signal either. It may be empty.
    power_drop : float
        The power in the middle volumes, minus that in the outer shell.
    power_slope : float
        The power that tissue leaves in the outer shell, per unit of ``power_drop``.
    """

    is_fluid: bool
    middle: np.ndarray
    power_drop: float = 0.0
    power_slope: float = 0.0

    @property
    def power(self) -> float:
        """The mean squared signal in the outer shell."""
        return float(np.mean(self.samples**2))

    @property
    def tissue_share(self) -> float:
        """The share of the outer shell's power that is signal from tissue."""
        return min(self.power_slope * self.power_drop / max(self.power, TINY), 1)

    @property
    def is_pure(self) -> bool:
        """True if the middle volumes show that the voxels hold almost no tissue."""
        return len(self.middle) > 0 and self.power_drop < _MAX_POWER_DROP * self.power

    @property
    def floor(self) -> float:
        """The noise floor: the mean signal, less the tissue's part if that is known."""
        if not self.is_pure:
            return self.mean
        return self.mean * float(np.sqrt(1 - self.tissue_share))

    @property
    def error(self) -> float:
        """The relative standard error of ``floor``."""
        # The standard error of the mean is doubled, because neighbours may share their noise.
        sampling_error = 2 / (max(self.mean_over_sd, 1) * np.sqrt(self.samples.size))
        # The correction for tissue is about half of its share, and half of that may be wrong.
        correction_error = self.tissue_share / 4
        return float(np.hypot(sampling_error, correction_error))


def quantile_skewness(quantiles: np.ndarray) -> float:
    """Return how much longer the upper tail is than the lower one. Spikes do not move it."""
    low, median, high = quantiles
    return float((high + low - 2 * median) / max(high - low, TINY))


def outer_volumes(gradients: Gradients, min_count: int = 8) -> np.ndarray:
    """Return the volumes near the highest b. Lower ones are added to reach ``min_count``."""
    weighted_bvals = np.sort(gradients.bvals[~gradients.is_b0])
    lowest = min(_OUTER_SHARE * gradients.b_max, weighted_bvals[-min_count:][0])
    return np.flatnonzero(gradients.bvals >= lowest)


def background_voxels(mask: np.ndarray, at_most: int) -> np.ndarray:
    """Return the indices, as (n, 3), of evenly spaced voxels that are well outside the brain."""
    near_brain = ndimage.maximum_filter(mask, size=_BRAIN_MARGIN)
    return subsample(np.argwhere(~near_brain), at_most)


def find_air(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> DarkVoxels | None:
    """Return the background, or None if it is missing, set to zero, or full of signal."""
    voxels = background_voxels(mask, _MAX_VOXELS)
    samples = series[tuple(voxels.T)]
    is_finite = np.isfinite(samples).all(axis=1)
    usable = is_finite & (np.mean(samples != 0, axis=1) > MIN_NONZERO_SHARE)
    voxels, samples = voxels[usable], samples[usable]

    for_selection, for_measurement = _split_volumes(outer_volumes(gradients))
    outer_means = np.abs(samples[:, for_selection]).mean(axis=1)
    if len(voxels) < _MIN_AIR_VOXELS or len(for_measurement) < _MIN_VOLUMES:
        return None

    b0_means = np.abs(samples[:, gradients.is_b0]).mean(axis=1)
    is_air = b0_means < _GHOST_RATIO * outer_means
    if is_air.sum() < _MIN_AIR_VOXELS or is_air.mean() < _MIN_GHOST_FREE_SHARE:
        return None
    is_air &= outer_means < _FAT_RATIO * np.median(outer_means[is_air])

    noise = samples[is_air][:, for_measurement].astype(float)
    is_integer = np.all(noise % 1 == 0)
    if is_integer and np.abs(noise).mean() < _MIN_INTEGER_FLOOR:
        return None
    return DarkVoxels(voxels[is_air].T, noise)


def find_darkest(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray
) -> DarkestVoxels | None:
    """Return the brain's most attenuated voxels, or None if voxels or volumes are too few."""
    signal = shapes.voxels_in(series, mask)
    s0 = signal[:, gradients.is_b0].mean(axis=1)
    usable = np.isfinite(signal).all(axis=1) & (s0 > 0)
    voxels, signal, s0 = np.argwhere(mask)[usable], signal[usable], s0[usable]

    bvals = gradients.bvals
    weighted = np.flatnonzero(~gradients.is_b0)
    by_rising_b = weighted[np.argsort(bvals[weighted], kind="stable")]
    for_selection, for_measurement = _split_volumes(by_rising_b)
    outer = np.intersect1d(for_measurement, outer_volumes(gradients))
    count = max(int(_PUREST_SHARE * len(s0)), _MIN_FLUID_VOXELS)
    # The sample must be a small part of the brain, to be darker than the rest.
    if len(s0) < 4 * count or len(outer) < _MIN_VOLUMES:
        return None

    attenuation = signal[:, for_selection].mean(axis=1) / s0
    darkest_first = np.argsort(attenuation, kind="stable")
    purest = signal[darkest_first[:count]]
    indices = voxels[darkest_first[:count]].T
    samples = purest[:, outer].astype(float)

    diffusivity = _fluid_diffusivity(purest, subsample(signal, _MAX_VOXELS), gradients)
    is_fluid = bool(diffusivity * bvals[outer].min() > _FULL_DECAY)
    has_decayed = diffusivity * bvals[for_measurement] > _MIDDLE_MIN_DECAY
    is_below_outer = bvals[for_measurement] < _MIDDLE_MAX_SHARE * gradients.b_max
    middle = for_measurement[has_decayed & is_below_outer]
    if not is_fluid or len(middle) == 0:
        return DarkestVoxels(indices, samples, is_fluid, middle=np.zeros(0, int))

    # A sample five times as large, with a little more tissue, shows what tissue adds.
    next_purest = signal[darkest_first[count : 6 * count]]
    drop, slope = _tissue_contribution(purest, next_purest, middle, outer)
    return DarkestVoxels(indices, samples, is_fluid, middle, drop, slope)


def _split_volumes(volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every third volume, to select voxels with, and the others, to measure them with."""
    return volumes[::3], np.delete(volumes, np.s_[::3])


def _fluid_diffusivity(purest: np.ndarray, brain: np.ndarray, gradients: Gradients) -> float:
    """Return the diffusivity of the purest voxels, or zero if they are no faster than tissue."""
    lowest_b = gradients.b_max / _MIN_B_DIVISOR
    high_enough = [shell for shell in gradients.clusters if shell.b > lowest_b]
    shell = (high_enough or gradients.clusters)[0]

    def apparent_diffusivity(signal: np.ndarray) -> float:
        s0 = signal[:, gradients.is_b0].mean(axis=1)
        attenuation = np.median(signal[:, shell.volumes].mean(axis=1) / s0)
        return float(-np.log(np.clip(attenuation, 1e-3, 1)) / shell.b)

    fluid = apparent_diffusivity(purest)
    tissue = apparent_diffusivity(brain)
    if fluid < min(_MIN_FLUID_TO_TISSUE * tissue, _ROOM_WATER_D):
        return 0.0
    if fluid * shell.b < _MAX_MEASURABLE_DECAY:
        return fluid
    # This shell is already near the floor, so it gives only a lower bound.
    expected = min(_USUAL_FLUID_TO_TISSUE * tissue, _BODY_WATER_D)
    return max(fluid, expected)


def _tissue_contribution(
    purest: np.ndarray, next_purest: np.ndarray, middle: np.ndarray, outer: np.ndarray
) -> tuple[float, float]:
    """Return the ``power_drop`` and the ``power_slope`` of `DarkestVoxels`."""

    def power_and_drop(signal: np.ndarray) -> tuple[float, float]:
        outer_power = np.mean(signal[:, outer] ** 2, dtype=float)
        middle_power = np.mean(signal[:, middle] ** 2, dtype=float)
        return outer_power, middle_power - outer_power

    power, drop = power_and_drop(purest)
    next_power, next_drop = power_and_drop(next_purest)
    slope = (next_power - power) / max(next_drop - drop, TINY)
    return float(max(drop, 0)), float(np.clip(slope, 0, _MAX_POWER_SLOPE))
