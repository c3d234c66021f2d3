"""Measure the distribution of the noise, in voxels that have no signal."""

from typing import NamedTuple

import numpy as np

from hydiprep.numerics import chi
from hydiprep.preproc.noise.correlation import is_interpolated, variance_lost
from hydiprep.preproc.noise.dark_voxels import DarkestVoxels, DarkVoxels

# The share of negative samples above which the noise is Gaussian. Gaussian noise makes half of the
# samples negative where there is no signal. Interpolation of magnitudes makes under 3% negative.
_NEGATIVE_IN_AIR = 0.25
_NEGATIVE_IN_BRAIN = 0.12
# The ranges in which a measured number of channels cannot be told from one. Fluid is less precise
# than air: pulsation and anisotropic tissue add to its scatter, and isotropic tissue to its mean.
_RICIAN_IN_AIR = (0.8, 1.15)
_RICIAN_IN_FLUID = (0.65, 1.3)
_RICIAN_IN_IMPURE_FLUID = (0.0, 1.6)
_AGREEMENT = 1.35  # air and fluid agree if their numbers of channels are within this ratio


class Channels(NamedTuple):
    """An effective number of receive channels, and what it was taken from."""

    number: float
    source: str


def measure_channels(
    air: DarkVoxels | None, darkest: DarkestVoxels | None, correlation: np.ndarray
) -> Channels:
    """Return the effective number of channels (St-Jean et al. 2020), or one if nothing shows it.

    Air is preferred, because it has the most voxels. But scanners may combine the channels
    differently where there is no signal, so pure fluid is used if the two disagree.
    """
    air_is_signed = air is not None and air.negative_share > _NEGATIVE_IN_AIR
    brain_is_signed = darkest is not None and darkest.negative_share > _NEGATIVE_IN_BRAIN
    if air_is_signed or brain_is_signed:
        return Channels(chi.GAUSSIAN, "negative samples")

    in_air = None
    if air is not None:
        in_air = Channels(_channels_in(air, correlation, _RICIAN_IN_AIR), "air")
    if darkest is None or not darkest.is_fluid:
        return in_air or Channels(chi.RICIAN, "assumed")

    rician_range = _RICIAN_IN_FLUID if darkest.is_pure else _RICIAN_IN_IMPURE_FLUID
    in_fluid = Channels(_channels_in(darkest, correlation, rician_range), "fluid")
    if in_air is None:
        return in_fluid
    disagree = abs(np.log(in_air.number / in_fluid.number)) > np.log(_AGREEMENT)
    return in_fluid if disagree and darkest.is_pure else in_air


def _channels_in(
    dark: DarkVoxels, correlation: np.ndarray, rician_range: tuple[float, float]
) -> float:
    number = chi.channels_from_ratio(dark.mean_over_sd)
    was_resampled = dark.negative_share > 0 or is_interpolated(correlation)
    if was_resampled and number > chi.RICIAN:
        # Interpolation lowers the scatter and keeps the mean, just as more channels would.
        ratio = dark.mean_over_sd / np.sqrt(variance_lost(correlation))
        number = max(chi.channels_from_ratio(ratio), chi.RICIAN)
    lowest, highest = rician_range
    if lowest <= number <= highest:
        return chi.RICIAN
    return round(number, 2)
