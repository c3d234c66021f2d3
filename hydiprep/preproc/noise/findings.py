"""Report how the uncertainty of the noise model affects Po, as quality figures and findings."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from hydiprep.acquisition import Gradients
from hydiprep.findings import Finding, finding, sidecar_fields
from hydiprep.models import MODELS
from hydiprep.models.qspace.direct import po_alone
from hydiprep.numerics import chi
from hydiprep.numerics.arrays import subsample_mask
from hydiprep.preproc.noise.dark_voxels import SKEWNESS_QUANTILES, find_air, quantile_skewness
from hydiprep.preproc.noise.model import Alternative, NoiseModel

_MAX_VOXELS = 1500  # limits the time, since Po is fitted again for each alternative
_PO_TOLERANCE = 0.03  # a larger error gets a warning, since groups differ by only 5 to 9%
# Even σ from air has this relative error, which matters where tissue is barely above the floor.
_MIN_SIGMA_ERROR = 0.01
_FEWEST_TO_SUSPECT = 2.5  # channels; an offset that mimics fewer is about as small as σ
_SKEWNESS_MARGIN = 0.05  # One channel has a skewness of 0.19, and four have 0.08.
_FLUID_PERCENTILE = 20  # voxels with a lower Po may be CSF, and are left out

# For each alternative, the relative error of Po in tissue of slow and of faster diffusion.
_PoErrors = dict[Alternative, tuple[float, float]]


def describe(
    model: NoiseModel, series: np.ndarray, gradients: Gradients, mask: np.ndarray
) -> dict[str, Any]:
    """Return the fields of the quality file that describe the noise, with their ``Findings``."""
    errors = _po_errors(model, series, gradients, mask)
    return model.describe() | {
        "NoiseFloor": float(np.median(model.floor[mask])),
        "NoiseSigmaRange": np.percentile(model.sigma[mask], [5, 95]).tolist(),
        "NoiseDoubts": _distinct_reasons(model.alternatives),
        "PoErrorRange": _error_range(errors) if errors else None,
        **sidecar_fields([*_offset(model, series, gradients, mask), *_findings(model, errors)]),
    }


def _offset(
    model: NoiseModel, series: np.ndarray, gradients: Gradients, mask: np.ndarray
) -> list[Finding]:
    """Tell a constant that was added to the samples from the high floor of many channels.

    Both raise the background over its scatter. But many channels also make the noise symmetric.
    """
    air = find_air(series, gradients, mask) if model.channels >= _FEWEST_TO_SUSPECT else None
    if air is None:
        return []
    channels = chi.channels_from_ratio(air.mean_over_sd)
    expected = quantile_skewness(np.sqrt(gammaincinv(channels, SKEWNESS_QUANTILES)))
    is_too_skewed = air.skewness > expected + _SKEWNESS_MARGIN
    if is_too_skewed or channels >= chi.MOST_CHANNELS:
        return [finding("background-too-bright", mean=air.mean, sd=air.sd)]
    return []


def _findings(model: NoiseModel, errors: _PoErrors) -> list[Finding]:
    findings = []
    if model.denoised:
        findings.append(finding("already-denoised"))

    serious = [other for other in errors if np.abs(errors[other]).max() > _PO_TOLERANCE]
    if serious:
        reasons = "; ".join(_distinct_reasons(serious))
        low, high = _error_range(errors)
        findings.append(finding("noise-floor-uncertain", reasons=reasons, low=low, high=high))
    elif model.channels_source == "stated":
        for alternative in model.alternatives:
            if alternative.channels != model.channels:
                findings.append(finding("noise-model-contradicted", reason=alternative.reason))
    return findings


def _distinct_reasons(alternatives: Iterable[Alternative]) -> list[str]:
    return list(dict.fromkeys(alternative.reason for alternative in alternatives))


def _error_range(errors: _PoErrors) -> list[float]:
    """Return the lowest and the highest error. The range includes zero, for the model itself."""
    values = np.array([(0, 0), *errors.values()])
    return [float(values.min()), float(values.max())]


def _po_errors(
    model: NoiseModel, series: np.ndarray, gradients: Gradients, mask: np.ndarray
) -> _PoErrors:
    """Return the relative error that Po would have if each alternative were true."""
    if MODELS["qspace"].unmet_requirement(gradients):
        return {}
    voxels = subsample_mask(mask, _MAX_VOXELS)
    signal, sigma = series[voxels], model.sigma[voxels]

    def fit_po(sigma_factor: float, channels: float) -> np.ndarray:
        return po_alone(signal, gradients, sigma_factor * sigma, model.denoised, channels)

    po = fit_po(1, model.channels)
    lowest, middle = np.percentile(po, [_FLUID_PERCENTILE, (100 + _FLUID_PERCENTILE) / 2])
    slow_tissue = po >= middle
    fast_tissue = (po >= lowest) & (po <= middle)

    def relative_error(true_po: np.ndarray, tissue: np.ndarray) -> float:
        return float(np.median(po[tissue]) / max(np.median(true_po[tissue]), 1e-4) - 1)

    reason = "the outer shells are barely above it"
    alternatives = [
        *model.alternatives,
        Alternative(reason, 1 + _MIN_SIGMA_ERROR, model.channels),
        Alternative(reason, 1 - _MIN_SIGMA_ERROR, model.channels),
    ]
    errors = {}
    for alternative in alternatives:
        true_po = fit_po(alternative.sigma_factor, alternative.channels)
        errors[alternative] = (
            relative_error(true_po, slow_tissue),
            relative_error(true_po, fast_tissue),
        )
    return errors
