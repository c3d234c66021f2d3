"""The three sources of evidence about σ, and what each of them gives.

- The **scatter** of the signal in tissue shows how σ varies over the brain. Interpolation and
  denoising lower it.
- The **air** around the head shows the noise floor, which those steps keep. But scanners often
  suppress the background, and parallel imaging amplifies the noise less there than in the brain.
- The **fluid** (CSF) shows the floor inside the brain. But it has few voxels, and they may hold
  some tissue.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import chi
from hydiprep.preproc.noise.correlation import is_interpolated
from hydiprep.preproc.noise.dark_voxels import DarkestVoxels, DarkVoxels, outer_volumes
from hydiprep.preproc.noise.maps import masked_mean

_AGREEMENT = 0.08  # two estimates of σ agree if they differ by no more than this share
_SIGNIFICANT_ERRORS = 3  # a difference of over this many standard errors is not chance

# Signs of denoising.
# The σ that the floor implies, over that from the scatter. Raw data give 1, and interpolated data
# less than this.
_DENOISED_RATIO = 1.8
# The scatter in dark voxels, over that from MP-PCA. Above it, neighbours share most of their noise.
_SHARED_NOISE_RATIO = 1.3
# No coil gives a higher ratio of mean to SD. The margin of a tenth allows for chance.
_MAX_MEAN_OVER_SD = 1.1 * chi.ratio_at_floor(chi.MOST_CHANNELS)
_RAW_AIR_RATIO = 2 * _DENOISED_RATIO  # air that scatters this much more than tissue is not denoised

# The upper bound on σ.
_MAP_ERROR = 1.25  # the factor by which a smooth map may overstate σ where it changes fast
_Z_OF_5TH_PERCENTILE = 1.65  # of a normal distribution
_MIN_DARKEST_SHARE = 0.3  # of the floor; keeps the bound finite if there are very few volumes


def agree(estimate: float, reference: float) -> bool:
    """Return True if an estimate of σ is close to a reference."""
    return abs(estimate - reference) <= _AGREEMENT * reference


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a series shows about its noise.

    Attributes
    ----------
    series, gradients, mask
        As in `fit_noise_model`.
    air, darkest : DarkVoxels or None
        The background and the darkest voxels of the brain, if they were found.
    scatter : ndarray, shape (x, y, z)
        σ in each voxel, from the scatter in tissue.
    scatter_method : {"MP-PCA", "residuals"}
        How ``scatter`` was measured.
    """

    series: np.ndarray
    gradients: Gradients
    mask: np.ndarray
    air: DarkVoxels | None
    darkest: DarkestVoxels | None
    scatter: np.ndarray
    scatter_method: str

    @cached_property
    def median_scatter(self) -> float:
        """The median of ``scatter`` over the brain."""
        return float(np.median(self.scatter[self.mask]))

    @property
    def fluid(self) -> DarkestVoxels | None:
        """The darkest voxels of the brain, if they are fluid."""
        if self.darkest is not None and self.darkest.is_fluid:
            return self.darkest
        return None

    def looks_denoised(
        self, channels: float, measured_channels: float, correlation: np.ndarray
    ) -> bool:
        """Return True if the signal scatters far less than its noise floor implies."""
        if self.scatter_method != "MP-PCA":
            return False
        for dark in (self.fluid, self.air):
            if dark is None:
                continue
            sigma = dark.mean_of(self.scatter)
            expected_sd = sigma * np.sqrt(chi.variance_at(np.zeros(1), channels)[0])
            # The noise that a denoiser leaves is shared by a whole patch, so MP-PCA misses it.
            is_shared = dark.sd > _SHARED_NOISE_RATIO * expected_sd
            if measured_channels == chi.GAUSSIAN:  # there is no floor to compare with
                return bool(is_shared and is_interpolated(correlation))
            if dark.mean_over_sd > _MAX_MEAN_OVER_SD:
                return True
            floor_per_sigma = chi.floor(max(measured_channels, 1))
            if is_shared and dark.mean > _DENOISED_RATIO * floor_per_sigma * sigma:
                return True
        return False

    def air_is_raw(self) -> bool:
        """Return True if only the brain was denoised, so that air still shows the kind of noise."""
        if self.air is None or self.fluid is not None:
            return False
        return self.air.sd > _RAW_AIR_RATIO * self.median_scatter

    def estimates(self, channels: float, denoised: bool) -> dict[str, float]:
        """Return the median σ over the brain, according to each source that is available."""
        estimates = {self.scatter_method: self.median_scatter}
        if channels == chi.GAUSSIAN:
            if self.air is not None:
                estimates["air"] = self.air.sd
            return estimates

        if self.air is not None:
            estimates["air"] = self.air.mean / chi.floor(channels)
        if self.fluid is not None:
            # The scatter shows how σ in the ventricles relates to the brain's median.
            scatter_in_fluid = self.fluid.mean_of(self.scatter)
            brain_over_fluid = 1.0
            if scatter_in_fluid and not denoised:
                brain_over_fluid = self.median_scatter / scatter_in_fluid
            estimates["fluid"] = brain_over_fluid * self.fluid.floor / chi.floor(channels)
        return estimates

    def fluid_is_reliable(self, estimates: dict[str, float]) -> bool:
        """Return True if the CSF estimate of σ is reliable.

        The fluid must be pure. If air and tissue agree with each other, the fluid must also agree
        with them, or else differ by more than its own error could explain.
        """
        if self.fluid is None or not self.fluid.is_pure:
            return False
        by_air = estimates.get("air")
        by_fluid = estimates.get("fluid")
        if not by_air or not by_fluid or not agree(by_air, self.median_scatter):
            return True
        differs_clearly = abs(by_fluid / by_air - 1) > _SIGNIFICANT_ERRORS * self.fluid.error
        return agree(by_fluid, by_air) or differs_clearly

    def upper_bound(self, profile: np.ndarray, channels: float) -> float:
        """Return the highest median σ at which no tissue would be darker than the noise floor.

        ``profile`` is the map of σ, divided by its median.
        """
        if channels == chi.GAUSSIAN:
            return np.inf
        outer = outer_volumes(self.gradients)
        means = masked_mean(self.series, self.mask, outer)
        relative_means = means / np.maximum(profile[self.mask], 1e-6)
        darkest, median = np.nanpercentile(relative_means, [5, 50])

        # Even in pure noise, chance puts the 5th percentile at only this share of the floor.
        mean_over_error = chi.ratio_at_floor(channels) * np.sqrt(len(outer))
        darkest_share = max(1 - _Z_OF_5TH_PERCENTILE / mean_over_error, _MIN_DARKEST_SHARE)
        allowance = 1.0 if np.ptp(profile) == 0 else _MAP_ERROR
        highest_floor = min(allowance * darkest / darkest_share, median)
        return float(max(highest_floor, 0) / chi.floor(channels))
