"""Fit a scan's noise model, by comparing the evidence from tissue, air and fluid."""

from dataclasses import replace

import numpy as np

from hydiprep.acquisition.gradients import AnyGradients, Gradients, as_gradients
from hydiprep.errors import UsageError
from hydiprep.numerics import chi
from hydiprep.preproc.noise.alternatives import find_alternatives
from hydiprep.preproc.noise.channels import Channels, measure_channels
from hydiprep.preproc.noise.correlation import noise_correlation
from hydiprep.preproc.noise.dark_voxels import find_air, find_darkest
from hydiprep.preproc.noise.evidence import Evidence, agree
from hydiprep.preproc.noise.maps import fill_in, floor_map, scatter_map
from hydiprep.preproc.noise.model import KINDS, NoiseModel, kind_of

# The 95th over the 5th percentile of a map that differs from a constant only by chance.
_FLAT_RANGE = 1.12
_SCATTER_ERROR = 0.02  # the relative error of σ from MP-PCA, as measured on simulated heads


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

    The scatter in tissue shows how σ varies over the brain, but interpolation and denoising lower
    it. The noise floor survives those steps, but it can be seen only in air and in CSF. The three
    sources are therefore checked against each other.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        As little processed as possible. If it has a background, do not mask it.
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
        True if the series is known to be denoised. Otherwise the data are tested for it.

    Returns
    -------
    NoiseModel
        Its ``sigma`` has the shape (x, y, z), and the image's units.
    """
    gradients = as_gradients(gradients)
    if kind not in ("auto", *KINDS):
        raise UsageError(f"the noise model must be auto, rician, chi or gaussian, not {kind!r}")
    correlation = noise_correlation(series, mask)
    air = find_air(series, gradients, mask)
    darkest = find_darkest(series, gradients, mask)
    measured = measure_channels(air, darkest, correlation)
    stated = _stated_channels(kind, channels)
    chosen = stated or measured

    scatter, method = scatter_map(series, gradients, mask, chosen.number, correlation)
    evidence = Evidence(series, gradients, mask, air, darkest, scatter, method)
    denoised = denoised or evidence.looks_denoised(chosen.number, measured.number, correlation)
    if denoised and measured.number != chi.GAUSSIAN and not evidence.air_is_raw():
        # The channels were measured from the scatter in dark voxels, which denoising has removed.
        measured = Channels(chi.RICIAN, "assumed")
        chosen = stated or measured

    estimates = evidence.estimates(chosen.number, denoised)
    if sigma is None:
        sigma_map, source = _choose_sigma(evidence, estimates, chosen.number, denoised)
    else:
        sigma_map, source = _supplied_sigma(sigma, mask.shape), "supplied"
    model = NoiseModel(
        sigma_map, chosen.number, correlation, denoised, source, chosen.source, estimates
    )
    return replace(model, alternatives=find_alternatives(evidence, model, measured))


def _choose_sigma(
    evidence: Evidence, estimates: dict[str, float], channels: float, denoised: bool
) -> tuple[np.ndarray, str]:
    """Return the map of σ and the name of its source, by the first of five rules that applies."""
    fluid, mask = evidence.fluid, evidence.mask
    by_scatter = evidence.median_scatter
    by_air = estimates.get("air")
    by_fluid = estimates.get("fluid")

    # 1. In denoised data the scatter means nothing, so the floor is mapped in the fluid.
    if denoised and fluid and by_fluid:
        floor = floor_map(evidence.series, evidence.gradients, mask, fluid)
        return floor / np.float32(chi.floor(channels)), "fluid"

    # From here on, the scatter gives the spatial profile of σ, and the rules choose its median.
    uniform = np.ones(mask.shape, np.float32)
    profile = uniform if denoised or not by_scatter else evidence.scatter / by_scatter
    if not evidence.fluid_is_reliable(estimates):
        by_fluid = None

    # 2. Air has the most voxels. Use it if the noise is uniform and the brain confirms its value.
    if by_air and _is_flat(profile[mask]) and agree(by_air, by_fluid or by_scatter):
        return by_air * uniform, "air"

    # 3. Reliable fluid overrules a scatter that disagrees, since interpolation lowers the scatter.
    if by_fluid and not agree(by_fluid, by_scatter):
        return by_fluid * profile, "fluid"

    # 4. If the two agree, take their mean, weighted by their inverse variances.
    if by_fluid and fluid:
        fluid_weight = _SCATTER_ERROR**2 / (_SCATTER_ERROR**2 + fluid.error**2)
        combined = by_scatter + fluid_weight * (by_fluid - by_scatter)
        return combined * profile, evidence.scatter_method

    # 5. Without reliable fluid, take the higher of air and scatter, since both tend to be too low.
    upper_bound = evidence.upper_bound(profile, channels)
    if by_air and by_air > by_scatter:
        return min(by_air, upper_bound) * profile, "air"
    return min(by_scatter, upper_bound) * profile, evidence.scatter_method


def _is_flat(values: np.ndarray) -> bool:
    low, high = np.percentile(values, [5, 95])
    return bool(high < _FLAT_RANGE * low)


def _stated_channels(kind: str, channels: float | None) -> Channels | None:
    """Return the number of channels that the user gave or implied, if any."""
    if channels is not None and kind in ("auto", kind_of(channels)):
        return Channels(float(channels), "stated")
    if kind == "rician":
        return Channels(chi.RICIAN, "stated")
    if kind == "gaussian":
        return Channels(chi.GAUSSIAN, "stated")
    return None


def _supplied_sigma(sigma: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """Return the user's σ as a map, in which unknown voxels take the nearest known value."""
    values = np.broadcast_to(np.asarray(sigma, np.float32), shape)
    known = np.isfinite(values) & (values > 0)
    if not known.any():
        return np.zeros(shape, np.float32)
    return fill_in(values, known)
