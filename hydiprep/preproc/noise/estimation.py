"""Finding a scan's noise model, by holding the sources of evidence against each other."""

from dataclasses import dataclass, replace

import numpy as np

from hydiprep.acquisition.gradients import AnyGradients, Gradients, as_gradients
from hydiprep.errors import UsageError
from hydiprep.numerics import chi
from hydiprep.preproc.noise import maps as noise_maps
from hydiprep.preproc.noise.channels import Channels, measure_channels
from hydiprep.preproc.noise.correlation import THROUGH_SLICES, noise_correlation
from hydiprep.preproc.noise.dark_voxels import (
    Darkest,
    DarkVoxels,
    find_air,
    find_darkest,
    outer_volumes,
)
from hydiprep.preproc.noise.model import KINDS, Alternative, NoiseModel, kind_of

_AGREE = 0.08  # two sources within this share of each other say the same
# The 95th over the 5th percentile of a map that differs from flat only by chance.
_FLAT_RANGE = 1.12
_SCATTER_ERROR = 0.02  # of σ from MP-PCA, as measured on simulated heads
_MAP_ERROR = 1.25  # by how much a smooth map may overstate σ where it changes fast
_BETWEEN_FLUID = 0.1  # the error of a floor that is interpolated from ventricles to sulci
_MANY_CHANNELS = 8.0  # what a sum of squares over a head coil usually amounts to
# Raw data scatter as much as their floor says, and interpolated data over half as much.
_DENOISED_RATIO = 1.8
_MOST_ZEROS, _FEW_COUNTS = 0.15, 4.0  # rounding makes fewer zeros, unless σ is under a few counts
_SHARED_SCATTER = 1.3  # dark voxels' scatter over PCA's, above which their noise is mostly shared


def estimate_noise(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> tuple[float, str]:
    """Return one σ for the whole brain, taking the noise to be Rician.

    `fit_noise_model` also finds the kind of noise, and its level in each voxel.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    mask : ndarray of bool, shape (x, y, z)
        The brain.

    Returns
    -------
    sigma : float
        In the image's units.
    source : {"air", "MP-PCA", "fluid", "residuals"}
        What σ was taken from.
    """
    model = fit_noise_model(series, gradients, mask, kind="rician")
    return float(np.median(model.sigma[mask])), model.source


def fit_noise_model(
    series: np.ndarray,
    gradients: AnyGradients,
    mask: np.ndarray,
    *,
    kind: str = "auto",
    channels: float | None = None,
    sigma: np.ndarray | float | None = None,
    denoised: bool = False,
) -> NoiseModel:
    """Find the kind, the level and the correlation of the noise.

    The scatter in tissue shows how σ varies, but falls with interpolation and denoising. Air and
    fluid show the floor, which those keep, but only in some places.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        As raw as it can be had, and not masked if the background is there.
    gradients : Gradients or dipy.core.gradients.GradientTable
    mask : ndarray of bool, shape (x, y, z)
        The brain, with its ventricles.
    kind : {"auto", "rician", "chi", "gaussian"}
        Overrules what the data show. For ``"chi"``, the number of channels is still measured.
    channels : float, optional
        The effective number of channels, if it is known; see `NoiseModel`. It is ignored if it
        contradicts ``kind``.
    sigma : float or ndarray, shape (x, y, z), optional
        σ of one channel in the image's units, if it is known. Zeros in a map count as unknown.
    denoised : bool
        True if the series is known to be denoised. Otherwise that is found out.

    Returns
    -------
    NoiseModel
        Its ``sigma`` has the shape (x, y, z), and the image's units.
    """
    gradients = as_gradients(gradients)
    if kind not in ("auto", *KINDS):
        raise UsageError(f"the noise model must be auto, rician, chi or gaussian, not {kind!r}")
    correlation = noise_correlation(series, mask)
    air, darkest = find_air(series, gradients, mask), find_darkest(series, gradients, mask)
    measured = measure_channels(air, darkest, correlation)
    stated = _stated_channels(kind, channels)
    chosen = stated or measured
    scatter, method = noise_maps.scatter_map(series, gradients, mask, chosen.number, correlation)
    evidence = _Evidence(series, gradients, mask, air, darkest, scatter, method)
    denoised = denoised or evidence.looks_denoised(chosen.number, measured.number, correlation)
    if denoised and measured.number != chi.GAUSSIAN and not evidence.air_is_raw():
        measured = Channels(chi.RICIAN, "assumed")
        chosen = stated or measured
    estimates = evidence.estimates(chosen.number, denoised)
    found, source = evidence.best_map(estimates, chosen.number, denoised)
    model = NoiseModel(
        found, chosen.number, correlation, denoised, source, chosen.source, estimates
    )
    if sigma is not None:
        model = replace(model, sigma=_completed(sigma, mask), source="supplied")
    return replace(model, alternatives=tuple(evidence.alternatives(model, measured, kind)))


def _stated_channels(kind: str, channels: float | None) -> Channels | None:
    if channels is not None and kind in ("auto", kind_of(channels)):
        return Channels(float(channels), "stated")
    number = {"rician": chi.RICIAN, "gaussian": chi.GAUSSIAN}.get(kind)
    return None if number is None else Channels(number, "stated")


def _completed(sigma: np.ndarray | float, mask: np.ndarray) -> np.ndarray:
    values = np.broadcast_to(np.asarray(sigma, np.float32), mask.shape)
    known = np.isfinite(values) & (values > 0)
    return noise_maps.fill_in(values, known) if known.any() else np.zeros(mask.shape, np.float32)


@dataclass(frozen=True, eq=False)
class _Evidence:
    series: np.ndarray
    gradients: Gradients
    mask: np.ndarray
    air: DarkVoxels | None
    darkest: Darkest | None
    scatter: np.ndarray
    method: str  # of the scatter

    @property
    def _level(self) -> float:
        return float(np.median(self.scatter[self.mask]))

    @property
    def _fluid(self) -> Darkest | None:
        return self.darkest if self.darkest and self.darkest.is_fluid else None

    def looks_denoised(self, channels: float, measured: float, correlation: np.ndarray) -> bool:
        """Whether the brain scatters far less than its dark voxels say it should."""
        if self.method != "MP-PCA":
            return False
        for dark in filter(None, (self._fluid, self.air)):
            scatter = float(dark.at(self.scatter).mean())
            at_floor = scatter * np.sqrt(chi.variance_at(np.zeros(1), channels)[0])
            # What a denoiser leaves is shared by a whole patch, so PCA takes it for signal.
            shared = dark.sd > _SHARED_SCATTER * at_floor
            if measured == chi.GAUSSIAN:
                return bool(shared and correlation[:, 0].min() > THROUGH_SLICES)
            if dark.mean_over_sd > 1.1 * chi.ratio_at_floor(chi.MOST_CHANNELS):
                return True
            if shared and dark.mean > _DENOISED_RATIO * chi.floor(max(measured, 1)) * scatter:
                return True
        return False

    def air_is_raw(self) -> bool:
        """Whether denoising kept to the brain, so that air still shows the kind of noise."""
        return bool(
            self.air and self.air.sd > 2 * _DENOISED_RATIO * self._level and not self._fluid
        )

    def estimates(self, channels: float, denoised: bool) -> dict[str, float]:
        """Return the median σ over the brain by each source."""
        found = {self.method: self._level}
        if channels == chi.GAUSSIAN:
            return found | ({"air": self.air.sd} if self.air else {})
        if self.air:
            found["air"] = self.air.mean / chi.floor(channels)
        if fluid := self._fluid:
            there = float(fluid.at(self.scatter).mean())
            relative = 1.0 if denoised or not there else self._level / there
            found["fluid"] = relative * fluid.floor / chi.floor(channels)
        return found

    def best_map(
        self, estimates: dict[str, float], channels: float, denoised: bool
    ) -> tuple[np.ndarray, str]:
        level, air, fluid = self._level, estimates.get("air"), estimates.get("fluid")
        even = np.ones(self.mask.shape, np.float32)
        if denoised and self._fluid and fluid:
            floor = noise_maps.floor_map(self.series, self.gradients, self.mask, self._fluid)
            return floor / np.float32(chi.floor(channels)), "fluid"
        shape = even if denoised or not level else self.scatter / level
        low, high = np.percentile(shape[self.mask], [5, 95])
        sure = fluid if self._fluid_is_sure(estimates) else None
        if air and high < _FLAT_RANGE * low and _agree(air, sure or level):
            return air * even, "air"
        if sure and not _agree(sure, level):
            return sure * shape, "fluid"
        if sure and self._fluid:
            trust = _SCATTER_ERROR**2 / (_SCATTER_ERROR**2 + self._fluid.error**2)
            return (level + trust * (sure - level)) * shape, self.method
        # Scanners suppress the background and parallel imaging spares it, so air only errs low.
        best, source = (air, "air") if air and air > level else (level, self.method)
        return min(best, self._ceiling(shape, channels)) * shape, source

    def _fluid_is_sure(self, estimates: dict[str, float]) -> bool:
        """Whether fluid is pure, and is not outvoted on a difference that may be its own error."""
        if not (self._fluid and self._fluid.is_pure):
            return False
        air, fluid = estimates.get("air"), estimates.get("fluid")
        if not (air and fluid and _agree(air, self._level)):
            return True
        return _agree(fluid, air) or abs(fluid / air - 1) > 3 * self._fluid.error

    def _ceiling(self, shape: np.ndarray, channels: float) -> float:
        """Return the highest median σ at which no tissue would be darker than the floor."""
        if channels == chi.GAUSSIAN:
            return np.inf
        outer = outer_volumes(self.gradients)
        means = noise_maps.masked_mean(self.series, self.mask, outer)
        darkest, middle = np.nanpercentile(means / np.maximum(shape[self.mask], 1e-6), [5, 50])
        # The 5th percentile of pure noise lies 1.65 standard errors under its mean.
        expected = 1 - 1.65 / (chi.ratio_at_floor(channels) * np.sqrt(len(outer)))
        slack = 1.0 if np.ptp(shape) == 0 else _MAP_ERROR
        highest = min(slack * darkest / max(expected, 0.3), middle)
        return float(max(highest, 0) / chi.floor(channels))

    def alternatives(self, model: NoiseModel, measured: Channels, kind: str) -> list[Alternative]:
        """Return the other readings that the data allow, or that they favour over a stated one."""
        level, channels = float(np.median(model.sigma[self.mask])), model.channels
        if not level:
            return []
        found = []
        if measured.source != "assumed" and model.channels_source == "stated":
            found += self._as_measured(model, measured, level)
        if channels == chi.GAUSSIAN:
            return found
        ceiling = self._ceiling(model.sigma / level, channels) / level
        sure = self._fluid_is_sure(model.estimates)
        for source, estimate in model.estimates.items():
            if source != model.source and self._is_conflict(source, estimate / level, model, sure):
                reason = f"σ is {level:.3g} by {model.source}, but {estimate:.3g} by {source}"
                found.append(Alternative(reason, min(estimate / level, ceiling), channels))
        if self._fluid and np.mean(self._fluid.samples == 0) > _MOST_ZEROS and level > _FEW_COUNTS:
            reason = "many samples are exactly zero, as if the floor had been cut off or subtracted"
            found += [Alternative(reason, factor, channels) for factor in (0.5, 1.3)]
        if model.denoised and model.source == "fluid" and np.ptp(model.sigma) > 0:
            reason = "the data are denoised, and the floor is uneven but shows only in fluid"
            found += [Alternative(reason, 1 + sign * _BETWEEN_FLUID, channels) for sign in (1, -1)]
        if model.denoised and model.source == self.method:
            reason = "the data are denoised, and neither air nor fluid shows the floor"
            found.append(Alternative(reason, ceiling, channels))
        elif model.channels_source == "assumed":
            same_floor = chi.floor(channels) / chi.floor(_MANY_CHANNELS)
            factor = same_floor if model.denoised else min(1, ceiling * same_floor)
            reason = "nothing shows whether the coil's channels were summed in squares"
            found.append(Alternative(reason, factor, _MANY_CHANNELS))
        return found

    def _is_conflict(self, source: str, ratio: float, model: NoiseModel, sure: bool) -> bool:
        """Whether a source's disagreement has no harmless explanation."""
        if _agree(ratio, 1):
            return False
        if source == "air":
            return ratio > 1 and not sure
        if source == "fluid":
            return sure or model.source == "supplied"
        smoothed = ratio < 1 and (model.denoised or model.correlation[:, 0].max() > 0)
        return not smoothed

    def _as_measured(
        self, model: NoiseModel, measured: Channels, level: float
    ) -> list[Alternative]:
        if abs(measured.number - model.channels) <= 0.2 * measured.number:
            return []
        reason = f"the noise is stated to be {model.kind}, but looks {kind_of(measured.number)}"
        estimates = self.estimates(measured.number, model.denoised)
        sigma = estimates.get(measured.source, self._level)
        return [Alternative(reason, sigma / level, measured.number)]


def _agree(first: float, second: float) -> bool:
    return abs(first - second) <= _AGREE * second
