"""List the other noise models that the data do not rule out. They bound the error of Po."""

import numpy as np

from hydiprep.numerics import chi
from hydiprep.preproc.noise.channels import Channels
from hydiprep.preproc.noise.evidence import Evidence, agree
from hydiprep.preproc.noise.model import Alternative, NoiseModel, kind_of

_CHANNELS_TOLERANCE = 0.2  # a stated number of channels within this share of the measured is right
_ARRAY_COIL_CHANNELS = 8.0  # what a sum of squares over a head coil usually amounts to
_INTERPOLATED_FLOOR_ERROR = 0.1  # of a floor that is interpolated between ventricles and sulci
# Rounding to whole numbers gives a smaller share of zeros, unless σ is under a few counts.
_MAX_ZERO_SHARE = 0.15
_FEW_COUNTS = 4.0
_CLIPPED_SIGMA_FACTORS = (0.5, 1.3)  # the range of σ that is tried if the floor was cut off


def find_alternatives(
    evidence: Evidence, model: NoiseModel, measured: Channels
) -> tuple[Alternative, ...]:
    """Return the other models that the data allow, or that they favour over a stated one."""
    sigma = float(np.median(model.sigma[evidence.mask]))
    if not sigma:
        return ()
    alternatives = _if_stated_kind_is_wrong(evidence, model, measured, sigma)
    if model.channels == chi.GAUSSIAN:
        return tuple(alternatives)

    max_factor = evidence.upper_bound(model.sigma / sigma, model.channels) / sigma
    alternatives += _if_another_source_is_right(evidence, model, sigma, max_factor)
    alternatives += _if_floor_was_clipped(evidence, model, sigma)
    alternatives += _if_floor_is_uneven(model)
    alternatives += _if_floor_is_unseen(evidence, model, max_factor)
    return tuple(alternatives)


def _if_stated_kind_is_wrong(
    evidence: Evidence, model: NoiseModel, measured: Channels, sigma: float
) -> list[Alternative]:
    if model.channels_source != "stated" or measured.source == "assumed":
        return []
    if abs(measured.number - model.channels) <= _CHANNELS_TOLERANCE * measured.number:
        return []
    reason = f"the noise is stated to be {model.kind}, but looks {kind_of(measured.number)}"
    estimates = evidence.estimates(measured.number, model.denoised)
    other_sigma = estimates.get(measured.source, evidence.median_scatter)
    return [Alternative(reason, other_sigma / sigma, measured.number)]


def _if_another_source_is_right(
    evidence: Evidence, model: NoiseModel, sigma: float, max_factor: float
) -> list[Alternative]:
    fluid_is_reliable = evidence.fluid_is_reliable(model.estimates)
    alternatives = []
    for source, estimate in model.estimates.items():
        ratio = estimate / sigma
        if source != model.source and _contradicts(model, source, ratio, fluid_is_reliable):
            reason = f"σ is {sigma:.3g} by {model.source}, but {estimate:.3g} by {source}"
            alternatives.append(Alternative(reason, min(ratio, max_factor), model.channels))
    return alternatives


def _contradicts(model: NoiseModel, source: str, ratio: float, fluid_is_reliable: bool) -> bool:
    """Return True if a source gives ``ratio`` times the model's σ, for no harmless reason."""
    if agree(ratio, 1):
        return False
    if source == "air":  # it reads too low if the background was suppressed
        return ratio > 1 and not fluid_is_reliable
    if source == "fluid":
        return fluid_is_reliable or model.source == "supplied"
    # The scatter reads too low in data that were smoothed.
    was_smoothed = model.denoised or model.correlation[:, 0].max() > 0
    return not (ratio < 1 and was_smoothed)


def _if_floor_was_clipped(evidence: Evidence, model: NoiseModel, sigma: float) -> list[Alternative]:
    if evidence.fluid is None:
        return []
    zero_share = np.mean(evidence.fluid.samples == 0)
    if zero_share > _MAX_ZERO_SHARE and sigma > _FEW_COUNTS:
        reason = "many samples are exactly zero, as if the floor had been cut off or subtracted"
        return [Alternative(reason, factor, model.channels) for factor in _CLIPPED_SIGMA_FACTORS]
    return []


def _if_floor_is_uneven(model: NoiseModel) -> list[Alternative]:
    if model.denoised and model.source == "fluid" and np.ptp(model.sigma) > 0:
        reason = "the data are denoised, and the floor is uneven but shows only in fluid"
        return [
            Alternative(reason, 1 + _INTERPOLATED_FLOOR_ERROR, model.channels),
            Alternative(reason, 1 - _INTERPOLATED_FLOOR_ERROR, model.channels),
        ]
    return []


def _if_floor_is_unseen(
    evidence: Evidence, model: NoiseModel, max_factor: float
) -> list[Alternative]:
    """Allow for a higher floor if no voxel shows its height, or the number of channels."""
    if model.denoised and model.source == evidence.scatter_method:
        reason = "the data are denoised, and neither air nor fluid shows the floor"
        return [Alternative(reason, max_factor, model.channels)]
    if model.channels_source != "assumed":
        return []
    # With more channels, a smaller σ gives the same floor.
    factor = chi.floor(model.channels) / chi.floor(_ARRAY_COIL_CHANNELS)
    if not model.denoised:
        # The scatter has measured σ, so keep it, as far as the darkest tissue allows.
        factor = min(1, max_factor * factor)
    reason = "nothing shows whether the coil's channels were summed in squares"
    return [Alternative(reason, factor, _ARRAY_COIL_CHANNELS)]
