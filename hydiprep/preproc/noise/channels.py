"""Which distribution the noise has, from the voxels that hold nothing else."""

from typing import NamedTuple

import numpy as np

from hydiprep.numerics import chi
from hydiprep.preproc.noise.correlation import THROUGH_SLICES, variance_lost
from hydiprep.preproc.noise.dark_voxels import Darkest, DarkVoxels

# Gaussian noise makes half of the samples negative, and interpolating magnitudes under 3%.
_NEGATIVE_IN_AIR, _NEGATIVE_IN_BRAIN = 0.25, 0.12
# The numbers of channels that cannot be told from one. Fluid is less sure than air: pulsation
# and anisotropic traces of tissue add to its scatter, and isotropic ones to its mean.
_RICIAN_IN_AIR, _RICIAN_IN_FLUID, _RICIAN_IN_IMPURE_FLUID = (0.8, 1.15), (0.65, 1.3), (0.0, 1.6)
_AGREEMENT = 1.35  # the ratio within which air's and fluid's numbers of channels are the same


class Channels(NamedTuple):
    number: float
    source: str


def measure_channels(
    air: DarkVoxels | None, darkest: Darkest | None, correlation: np.ndarray
) -> Channels:
    """Return the effective number of channels (St-Jean et al. 2020), or one if nothing shows it.

    Air has the most voxels. But scanners may combine channels otherwise where there is no signal,
    so fluid inside the brain overrules it.
    """
    if (air and air.negative_share > _NEGATIVE_IN_AIR) or (
        darkest and darkest.negative_share > _NEGATIVE_IN_BRAIN
    ):
        return Channels(chi.GAUSSIAN, "negative samples")
    in_air = air and Channels(_channels_in(air, correlation, _RICIAN_IN_AIR), "air")
    if not (darkest and darkest.is_fluid):
        return in_air or Channels(chi.RICIAN, "assumed")
    usual = _RICIAN_IN_FLUID if darkest.is_pure else _RICIAN_IN_IMPURE_FLUID
    in_fluid = Channels(_channels_in(darkest, correlation, usual), "fluid")
    if not in_air:
        return in_fluid
    differ = abs(np.log(in_air.number / in_fluid.number)) > np.log(_AGREEMENT)
    return in_fluid if differ and darkest.is_pure else in_air


def _channels_in(dark: DarkVoxels, correlation: np.ndarray, rician: tuple[float, float]) -> float:
    number = chi.channels_from_ratio(dark.mean_over_sd)
    resampled = dark.negative_share > 0 or correlation[:, 0].min() > THROUGH_SLICES
    if resampled and number > chi.RICIAN:
        # Interpolation lowers the scatter and keeps the mean, just as more channels would.
        ratio = dark.mean_over_sd / np.sqrt(variance_lost(correlation))
        number = max(chi.channels_from_ratio(ratio), chi.RICIAN)
    return chi.RICIAN if rician[0] <= number <= rician[1] else round(number, 2)
