"""Three tissue classes at any b, from the mean and the anisotropy of the signal.

Fluid is what has lost its signal where b·D of tissue is 1. The rest is parted by anisotropy, and
each further feature counts for as much as it differs between those two parts in the scan at hand.
"""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.anatomy.segmentation.hmrf import TISSUES, find_rim
from hydiprep.anatomy.segmentation.potts import PottsField
from hydiprep.anatomy.segmentation.tissue_features import (
    TissueFeatures,
    find_tissue,
    fluid_boundary,
    measure_features,
)
from hydiprep.findings import finding
from hydiprep.numerics.chi import RICIAN
from hydiprep.numerics.shapes import strip_rim

FEATURES = ("Anisotropy", "MeanSignal")

# The boundary lies this far from the anisotropy of grey matter to that of white, not half way:
# crossings and fanning make that of white matter about twice as widely spread.
_BOUNDARY = 0.35
# Fluid in a voxel only lowers its mean signal, so pure grey matter lies above its class's median.
_PURE_GM_PERCENTILE = 70
# No feature rules white matter out alone: crossings look isotropic, and fluid lowers the signal.
# Strong anisotropy does rule it in.
_MOST_AGAINST_WM, _MOST_FOR_WM, _MOST_FROM_ANISOTROPY = -2.5, 4.0, 8.0  # log-odds
# Slight motion makes the brain's edge look anisotropic, so there WM needs neighbours of its kind.
_MOST_FOR_WM_AT_EDGE = 0.1
_FLUID_LOG_ODDS = 10.0  # of pure fluid against pure tissue; noise hardly ever confuses the two
# Stronger than for Po, to close the holes that crossings leave. More would close the putamen too.
_COUPLING = 0.5
_FIELD_STEPS = 10  # after which hardly a label changes

_FLUID_ADC = 1.8e-3  # mm²/s: above a newborn's white matter, and below water at 20 °C
# Anisotropies, which are about half of FA.
_LEAST_WM_ANISOTROPY = 0.05  # below unmyelinated white matter
_CORTEX_ANISOTROPY = 0.1  # its upper end: the customary FA of 0.2
_MOST_GM_ANISOTROPY = 0.2  # above the thalamus and the horns of the cord
# In adults the boundary is about this share of the highest anisotropy. Where even that is low, as
# in newborns, the boundary may follow it down.
_LEAST_SHARE_OF_HIGHEST = 0.3
_CLEARLY_RAISED = 1.25  # in whole adult brains, the lower limit moves the boundary by less
_NOISE_CEILING = 1.25  # times its bias, under which noise leaves five in six isotropic voxels
# In units of the noise bias. Noise alone parts into classes half as far apart.
_LEAST_CONTRAST_TO_NOISE = 1.0
_LEAST_S0 = 0.1  # of the usual one; white matter on the dark side of a coil has twice this
_LEAST_VOXELS = 50  # for medians and spreads of two classes
_LEAST_CLASS_SHARE = 0.01  # of the usable voxels; a smaller class is reported as missing


class TissueClasses(NamedTuple):
    """Tissue classes, and the reasons to doubt them.

    Attributes
    ----------
    probabilities : (x, y, z, 3) array
        Of GM, WM and CSF; zero outside the mask.
    warnings : list of str
        Empty if three tissues could be told apart.
    """

    probabilities: np.ndarray
    warnings: list[str]


class _Evidence(NamedTuple):
    """For each voxel, the log-odds of fluid against tissue, and of white matter against grey."""

    fluid: np.ndarray
    white: np.ndarray
    doubt: str | None = None


def classify_tissues(
    signal: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    zooms: np.ndarray,
    *,
    noise: float | np.ndarray | None = None,
    channels: float = RICIAN,
) -> TissueClasses:
    """Classify a brain into GM, WM and CSF without Po.

    A tissue that cannot be found is left empty, with a warning.

    Parameters
    ----------
    signal : (voxels, volumes) array
        The series inside the mask, as ``series[mask]`` gives it.
    gradients : Gradients
        At least one b0 and six directions, on one shell, on several or on none.
    mask : (x, y, z) bool array
        The brain.
    zooms : (3,) array
        The voxel size in mm.
    noise : float or (voxels,) array, optional
        σ before any denoising, in the signal's units. Without it, the noise is taken to be even
        and its floor stays.
    channels : float
        Of the noise: 1 if Rician, 0 if Gaussian, and else that of a sum of squares.

    Returns
    -------
    TissueClasses
        ``probabilities`` (x, y, z, 3) of GM, WM and CSF, which are zero outside the mask; and
        ``warnings``, which is empty if three tissues could be told apart.
    """
    s0 = signal[:, gradients.is_b0].mean(axis=1)
    usable = _usable_voxels(signal, s0, mask)
    # What has no usable signal is CSF, as it is in `suppress_edge_voxels`.
    fluid, white = np.full(len(s0), np.inf), np.zeros(len(s0))
    doubt: str | None = "no voxel has any signal"
    if usable.any():
        sigma, known = _relative_noise(noise, s0, usable)
        attenuation = signal[usable].astype(np.float32, copy=False)
        attenuation /= s0[usable, None]
        features = measure_features(
            attenuation, gradients, sigma, sigma_is_known=known, channels=channels
        )
        fluid[usable], white[usable], doubt = _weigh_features(features)
    edge = ~strip_rim(mask, 1)[mask]
    white[edge] = np.minimum(white[edge], _MOST_FOR_WM_AT_EDGE)
    posterior = _regularise(fluid, white, mask, zooms)
    probabilities = np.zeros((*mask.shape, 3), np.float32)
    probabilities[mask] = posterior.T
    doubt = doubt or _missing_class(posterior[:, usable])
    warnings: list[str] = []
    if doubt:
        warnings.append(finding("tissues-indistinct", reason=doubt))
    return TissueClasses(probabilities, warnings)


def _usable_voxels(signal: np.ndarray, s0: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Leave out air, the dim rim, and voxels that the weighting does not darken."""
    mean = signal.mean(axis=1)
    usable = (mean > 0) & (mean < s0) & np.isfinite(mean)
    if not usable.any():
        return usable
    # Weighted by itself, S0 is that of the brain even if the mask is mostly air.
    ordered = np.sort(s0[usable])
    total = np.cumsum(ordered, dtype=float)
    usable &= s0 > _LEAST_S0 * ordered[np.searchsorted(total, total[-1] / 2)]
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = np.where(usable, s0, 0)
    return usable & ~find_rim(volume, mask)[1][mask]


def _relative_noise(
    noise: float | np.ndarray | None, s0: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return σ/S0 of the usable voxels, and whether its level is known."""
    sigma = np.broadcast_to(0.0 if noise is None else noise, s0.shape)[usable]
    given = np.isfinite(sigma) & (sigma > 0)
    if not given.any():
        return np.median(s0[usable]) / s0[usable], False
    return np.where(given, sigma, np.median(sigma[given])) / s0[usable], True


def _weigh_features(features: TissueFeatures) -> _Evidence:
    tissue = find_tissue(features.inner)
    level = float(np.median(features.inner[tissue]))
    certain = np.full(len(tissue), np.inf)
    if level <= np.exp(-features.inner_b * _FLUID_ADC):
        return _Evidence(certain, certain, "all diffuses as fast as free water, and is called CSF")
    # Fluid dilutes anisotropy. Without this, white matter would have a grey lining towards it.
    anisotropy = features.anisotropy / np.clip(features.inner / level, 0.5, 1)
    bias, fluid = features.anisotropy_noise, _fluid_log_odds(features.inner, level)
    boundary, is_raised = _white_boundary(anisotropy[0, tissue], bias)
    grey, white = tissue & (anisotropy[0] <= boundary), tissue & (anisotropy[0] > boundary)
    low, high = (np.median(anisotropy[0, part]) if part.any() else 0.0 for part in (grey, white))
    if not grey.any() or low > np.hypot(_MOST_GM_ANISOTROPY, bias):
        return _Evidence(fluid, certain, "all of the tissue is anisotropic, and is called WM")
    if high < np.hypot(_LEAST_WM_ANISOTROPY, bias):
        return _Evidence(fluid, -certain, "no tissue is anisotropic, so all of it is called GM")
    pure_grey = np.percentile(features.inner[grey], _PURE_GM_PERCENTILE)
    return _Evidence(
        _fluid_log_odds(features.inner, min(pure_grey, np.median(features.inner[white]))),
        _white_log_odds(anisotropy, boundary, features.outer, grey, white),
        _weak_contrast(float(low), float(high), bias, is_raised, int(tissue.sum())),
    )


def _white_boundary(anisotropy: np.ndarray, bias: float) -> tuple[float, bool]:
    """Return the anisotropy above which tissue is WM, and whether its lower limit set it.

    The two classes are centred on their medians. Where WM is scarce, as in a mouse, that alone
    would cut the grey matter in two.
    """
    values = np.sort(anisotropy)
    low, high = np.percentile(values, [2, 99.5])
    least = min(np.hypot(_CORTEX_ANISOTROPY, bias), _LEAST_SHARE_OF_HIGHEST * high)
    for _ in range(50):
        boundary = low + _BOUNDARY * (high - low)
        count = min(int(np.searchsorted(values, boundary, "right")), len(values) - 1)
        low, high = values[count // 2], values[(count + len(values)) // 2]
    found = max(boundary, _NOISE_CEILING * bias)
    return float(max(found, least)), bool(least > _CLEARLY_RAISED * found)


def _fluid_log_odds(inner: np.ndarray, level: float) -> np.ndarray:
    boundary = fluid_boundary(level)
    return _FLUID_LOG_ODDS * (boundary - inner) / max(level - boundary, 1e-6)


def _white_log_odds(
    anisotropy: np.ndarray, boundary: float, outer: np.ndarray, grey: np.ndarray, white: np.ndarray
) -> np.ndarray:
    """Sum the features' log-odds, each as between two Gaussians of one variance."""
    slope = _discriminant_slope(anisotropy[0], grey, white)
    total = np.clip(slope * (anisotropy[0] - boundary), _MOST_AGAINST_WM, _MOST_FROM_ANISOTROPY)
    for order_4 in anisotropy[1:]:  # which much of the white matter lacks, so it only speaks for
        low, high = np.median(order_4[grey]), np.median(order_4[white])
        excess = order_4 - low - _BOUNDARY * (high - low)
        total += np.clip(_discriminant_slope(order_4, grey, white) * excess, 0, _MOST_FOR_WM)
    # The spread in grey matter is mostly fluid's doing, so that in white matter serves for both.
    low, high = np.percentile(outer[grey], _PURE_GM_PERCENTILE), np.median(outer[white])
    slope = max(high - low, 0) / _variance(outer[white])
    return total + np.clip(slope * (outer - (low + high) / 2), _MOST_AGAINST_WM, _MOST_FOR_WM)


def _discriminant_slope(values: np.ndarray, grey: np.ndarray, white: np.ndarray) -> float:
    """Return the log-odds per unit of a feature. One that is no higher in WM says nothing."""
    contrast = max(float(np.median(values[white]) - np.median(values[grey])), 0)
    return 2 * contrast / (_variance(values[grey]) + _variance(values[white]))


def _variance(values: np.ndarray) -> float:
    """Return the variance from the median absolute deviation, which lesions do not move."""
    return max(1.4826 * float(np.median(np.abs(values - np.median(values)))), 1e-6) ** 2


def _weak_contrast(
    grey: float, white: float, bias: float, is_raised: bool, n_voxels: int
) -> str | None:
    """Say what is wrong, given the classes' median anisotropies and the noise bias in both."""
    if n_voxels < _LEAST_VOXELS:
        return f"there are only {n_voxels} voxels of tissue"
    if white - grey < _LEAST_CONTRAST_TO_NOISE * bias:
        return "noise hides the anisotropy of white matter"
    if is_raised or white < np.hypot(_CORTEX_ANISOTROPY, bias):
        return "white matter is scarce, immature or blurred: little is more anisotropic than cortex"
    return None


def _missing_class(posterior: np.ndarray) -> str | None:
    shares = np.bincount(posterior.argmax(axis=0), minlength=3) / posterior.shape[1]
    if shares.min() >= _LEAST_CLASS_SHARE:
        return None
    return f"under {_LEAST_CLASS_SHARE:.0%} of the mask is {TISSUES[shares.argmin()]}"


def _regularise(
    fluid: np.ndarray, white: np.ndarray, mask: np.ndarray, zooms: np.ndarray
) -> np.ndarray:
    """Return 3 × voxels: the probabilities of GM, WM and CSF, with the neighbours' say."""
    not_fluid = np.logaddexp(0, fluid)
    log_likelihood = -np.array(
        [
            not_fluid + np.logaddexp(0, white),
            not_fluid + np.logaddexp(0, -white),
            np.logaddexp(0, -fluid),
        ]
    )
    field = PottsField(mask, zooms, _COUPLING)
    for _ in range(_FIELD_STEPS):
        posterior = field.update(log_likelihood)
    return posterior
