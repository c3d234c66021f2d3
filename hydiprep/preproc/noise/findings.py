"""What a noise model means for Po, as quality figures and warnings."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.findings import finding, sidecar_fields
from hydiprep.models import MODELS
from hydiprep.models.qspace.direct import po_alone
from hydiprep.preproc.noise.model import Alternative, NoiseModel

_MOST_VOXELS = 1500  # bounds the time, since Po is fitted again for each alternative
_PO_TOLERANCE = 0.03  # differences between groups are 5 to 9%
# Even σ from air is only this sure, which matters where tissue is barely above the floor.
_LEAST_ERROR = 0.01
_FLUID_SHARE = 20  # the percentile of Po under which a brain's voxels may be CSF


def describe(
    model: NoiseModel, series: np.ndarray, gradients: Gradients, mask: np.ndarray
) -> dict[str, Any]:
    """Return the noise's fields of the quality file, with their ``Findings``."""
    errors = _po_errors(model, series, gradients, mask)
    warnings = []
    if model.denoised:
        warnings.append(finding("already-denoised"))
    serious = [own for own, bounds in errors.items() if np.abs(bounds).max() > _PO_TOLERANCE]
    bounds = np.array([(0, 0), *errors.values()])
    low, high = bounds.min(), bounds.max()
    if serious:
        reasons = "; ".join(dict.fromkeys(alternative.reason for alternative in serious))
        warnings.append(finding("noise-floor-uncertain", reasons=reasons, low=low, high=high))
    elif model.channels_source == "stated":
        for alternative in model.alternatives:
            if alternative.channels != model.channels:
                warnings.append(finding("noise-model-contradicted", reason=alternative.reason))
    return model.describe() | {
        "NoiseFloor": float(np.median(model.floor[mask])),
        "NoiseSigmaRange": np.percentile(model.sigma[mask], [5, 95]).tolist(),
        "NoiseDoubts": list(dict.fromkeys(own.reason for own in model.alternatives)),
        "PoErrorRange": [float(low), float(high)] if errors else None,
        **sidecar_fields(warnings),
    }


def _po_errors(
    model: NoiseModel, series: np.ndarray, gradients: Gradients, mask: np.ndarray
) -> dict[Alternative, tuple[float, float]]:
    """Return Po's relative error, were each alternative true, in slow and in faster tissue."""
    if MODELS["qspace"].unmet_requirement(gradients):
        return {}
    stride = 1 + int(mask.sum()) // _MOST_VOXELS
    voxels = tuple(index[::stride] for index in np.nonzero(mask))
    signal, sigma = series[voxels], model.sigma[voxels]

    def po(factor: float, channels: float) -> np.ndarray:
        return po_alone(signal, gradients, factor * sigma, model.denoised, channels)

    used = po(1, model.channels)
    fluid, middle = np.percentile(used, [_FLUID_SHARE, (100 + _FLUID_SHARE) / 2])
    classes = used >= middle, (used >= fluid) & (used <= middle)
    close = "the outer shells are barely above it"
    errors = {}
    for alternative in (
        *model.alternatives,
        *(Alternative(close, 1 + sign * _LEAST_ERROR, model.channels) for sign in (1, -1)),
    ):
        true = po(alternative.sigma_factor, alternative.channels)
        slow, fast = (np.median(used[own]) / max(np.median(true[own]), 1e-4) - 1 for own in classes)
        errors[alternative] = float(slow), float(fast)
    return errors
