"""Voxels that hold nothing but noise in the outer shell: air, and fluid inside the brain."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes

# In voxels: the smallest samples of air and of fluid that are used, and a bound on the work.
_LEAST_AIR, _LEAST_FLUID, _MOST_VOXELS = 200, 25, 20_000
_PUREST_SHARE = 0.004  # of a brain: well under the ventricles of a young adult, which are 1.5%
_GHOST_RATIO = 1.4  # air is no brighter in b0 than in the outer shell; scalp and ghosts are
_FULL_DECAY = 5.0  # the b·D beyond which fluid keeps under 1% of its signal
_FLUID_TO_TISSUE, _USUAL_FLUID_TO_TISSUE = 1.8, 4.0  # the least, and the usual, ratio of their D
_ROOM_WATER_D, _BODY_WATER_D = 1.8e-3, 3e-3  # mm²/s: faster than any tissue; the fastest there is
_MOST_FALL = 0.5  # of the outer shell's power; past this, extrapolating to no tissue is a guess
_LEAST_COUNTS = 2.0  # under this floor, rounding to whole numbers hides the noise


@dataclass(frozen=True, eq=False)
class DarkVoxels:
    """Voxels (3 × n), and their samples (n × volumes) of the outer shell."""

    voxels: np.ndarray
    samples: np.ndarray

    def at(self, volume: np.ndarray) -> np.ndarray:
        return volume[tuple(self.voxels)]

    @property
    def mean(self) -> float:
        return float(self.samples.mean())

    @property
    def sd(self) -> float:
        """The scatter from volume to volume."""
        return float(np.sqrt(self.samples.var(axis=1, ddof=1).mean()))

    @property
    def mean_over_sd(self) -> float:
        """That of one voxel's samples, however the level varies between voxels."""
        variance = self.sd**2
        square = np.mean(self.samples.mean(axis=1) ** 2) - variance / self.samples.shape[1]
        return float(np.sqrt(max(square, 0) / max(variance, 1e-30)))

    @property
    def negative_share(self) -> float:
        return float(np.mean(self.samples < 0))


@dataclass(frozen=True, eq=False)
class Darkest(DarkVoxels):
    """The voxels of a brain whose signal decays most.

    ``is_fluid`` says whether they are free water that has lost its signal. If it has done so in
    some ``middle`` volumes too, the fall in power from those to the outer shell shows what trace
    of tissue there is: ``slope`` times that ``fall`` is left in the outer shell.
    """

    is_fluid: bool
    middle: np.ndarray
    fall: float = 0.0
    slope: float = 0.0

    @property
    def tissue_share(self) -> float:
        """The share of the outer shell's power that is signal."""
        return min(self.slope * self.fall / max(float(np.mean(self.samples**2)), 1e-30), 1)

    @property
    def is_pure(self) -> bool:
        """Whether they are shown to hold next to no tissue."""
        power = float(np.mean(self.samples**2))
        return bool(len(self.middle)) and self.fall < _MOST_FALL * power

    @property
    def floor(self) -> float:
        if not self.is_pure:
            return self.mean
        return self.mean * float(np.sqrt(1 - self.tissue_share))

    @property
    def error(self) -> float:
        """The relative standard error of ``floor``, allowing for neighbours that share noise."""
        chance = 2 / (max(self.mean_over_sd, 1) * np.sqrt(self.samples.size))
        return float(np.hypot(chance, self.tissue_share / 4))


def outer_volumes(gradients: Gradients, least: int = 8) -> np.ndarray:
    """Return the volumes near the highest b, and at least ``least`` weighted ones if there are."""
    weighted = np.sort(gradients.bvals[~gradients.is_b0])
    lowest = min(0.8 * gradients.b_max, weighted[-least:][0])
    return np.flatnonzero(gradients.bvals >= lowest)


def find_air(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> DarkVoxels | None:
    """Return the background, or None where it is missing, zeroed or full of signal."""
    voxels = np.argwhere(~ndimage.maximum_filter(mask, size=7))
    voxels = voxels[:: 1 + len(voxels) // _MOST_VOXELS]
    samples, outer = series[tuple(voxels.T)], outer_volumes(gradients)
    usable = np.isfinite(samples).all(axis=1) & (np.mean(samples != 0, axis=1) > 0.8)
    voxels, samples = voxels[usable], samples[usable]
    # Judged on other volumes than those that are kept, so that the choice does not bias them.
    judges, kept = np.abs(samples[:, outer[::3]]).mean(axis=1), np.delete(outer, np.s_[::3])
    if len(voxels) < _LEAST_AIR or len(kept) < 4:
        return None
    clean = np.abs(samples[:, gradients.is_b0]).mean(axis=1) < _GHOST_RATIO * judges
    if clean.sum() < _LEAST_AIR or clean.mean() < 0.15:
        return None
    clean &= judges < 3 * np.median(judges[clean])  # fat stays bright at any b
    air = DarkVoxels(voxels[clean].T, samples[clean][:, kept].astype(float))
    rounded = np.all(air.samples % 1 == 0) and np.abs(air.samples).mean() < _LEAST_COUNTS
    return None if rounded else air


def find_darkest(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> Darkest | None:
    """Return the darkest voxels of the outer shell, or None if there are too few of either."""
    voxels, signal = np.argwhere(mask), shapes.voxels_in(series, mask)
    s0 = signal[:, gradients.is_b0].mean(axis=1)
    usable = np.isfinite(signal).all(axis=1) & (s0 > 0)
    voxels, signal, s0 = voxels[usable], signal[usable], s0[usable]
    weighted = np.flatnonzero(~gradients.is_b0)
    weighted = weighted[np.argsort(gradients.bvals[weighted], kind="stable")]
    judges, kept = weighted[::3], np.delete(weighted, np.s_[::3])
    outer = np.intersect1d(kept, outer_volumes(gradients))
    count = max(int(_PUREST_SHARE * len(s0)), _LEAST_FLUID)
    if len(s0) < 4 * count or len(outer) < 4:
        return None
    order = np.argsort(signal[:, judges].mean(axis=1) / s0, kind="stable")
    purest, next_purest = signal[order[:count]], signal[order[count : 6 * count]]
    rate = _fluid_diffusivity(purest, signal[:: 1 + len(signal) // _MOST_VOXELS], gradients)
    bvals = gradients.bvals
    is_fluid = bool(rate * bvals[outer].min() > _FULL_DECAY)
    middle = kept[(rate * bvals[kept] > 1.1 * _FULL_DECAY) & (bvals[kept] < 0.75 * gradients.b_max)]
    chosen = voxels[order[:count]].T, purest[:, outer].astype(float)
    if not (is_fluid and len(middle)):
        return Darkest(*chosen, is_fluid, middle[:0])
    return Darkest(*chosen, is_fluid, middle, *_trace_of_tissue(purest, next_purest, middle, outer))


def _fluid_diffusivity(purest: np.ndarray, brain: np.ndarray, gradients: Gradients) -> float:
    """Return the diffusivity of the purest voxels, or zero if they are no faster than tissue."""
    # Below b = 300 or so, flow and noise in b0 would pass for diffusion.
    shells = gradients.clusters
    first = next((shell for shell in shells if shell.b > gradients.b_max / 30), shells[0])

    def apparent(signal: np.ndarray) -> float:
        ratios = signal[:, first.volumes].mean(axis=1) / signal[:, gradients.is_b0].mean(axis=1)
        return float(-np.log(np.clip(np.median(ratios), 1e-3, 1)) / first.b)

    fluid, tissue = apparent(purest), apparent(brain)
    if fluid < min(_FLUID_TO_TISSUE * tissue, _ROOM_WATER_D):
        return 0.0
    if fluid * first.b < 2:
        return fluid
    # The first shell is itself near the floor, and shows only that fluid is at least this fast.
    return max(fluid, min(_USUAL_FLUID_TO_TISSUE * tissue, _BODY_WATER_D))


def _trace_of_tissue(
    purest: np.ndarray, next_purest: np.ndarray, middle: np.ndarray, outer: np.ndarray
) -> tuple[float, float]:
    """Return `Darkest`'s fall, and its slope from how both grow with a little more tissue."""

    def power_and_fall(signal: np.ndarray) -> tuple[float, float]:
        power = np.mean(signal[:, outer] ** 2, dtype=float)
        return power, np.mean(signal[:, middle] ** 2, dtype=float) - power

    (power, fall), (next_power, next_fall) = power_and_fall(purest), power_and_fall(next_purest)
    slope = np.clip((next_power - power) / max(next_fall - fall, 1e-30), 0, 2)
    return float(max(fall, 0)), float(slope)
