"""The evidence in each voxel for fluid against tissue, and for white against grey matter.

Fluid is what has lost its signal at the b where b·D of tissue is 1. The rest is divided by its
anisotropy. Each further feature is weighted by how much it differs between those two parts in the
scan itself. The anisotropies here are those of `TissueFeatures`, which are about half of FA.
"""

from typing import NamedTuple

import numpy as np

from hydiprep.anatomy.segmentation.tissue_features import (
    TissueFeatures,
    find_tissue,
    fluid_boundary,
)

# The boundary lies this share of the way from the anisotropy of grey matter to that of white
# matter. It is not half way, because crossings and fanning double the spread in white matter.
_BOUNDARY = 0.35
_EXTREME_PERCENTILES = [2, 99.5]  # of anisotropy: the first guesses of the two classes' centres
_BOUNDARY_ITERATIONS = 50
# Fluid in a voxel only lowers its mean signal, so pure grey matter lies above its class's median.
_PURE_GM_PERCENTILE = 70
_LEAST_TISSUE_SHARE = 0.5  # Correcting for dilution by fluid at most doubles the anisotropy.

# Limits on the log-odds of one feature. No feature can exclude white matter by itself, because
# crossings look isotropic and fluid lowers the signal. Strong anisotropy, however, does prove it.
_MOST_AGAINST_WM = -2.5
_MOST_FOR_WM = 4.0
_MOST_FROM_ANISOTROPY = 8.0
_FLUID_LOG_ODDS = 10.0  # of pure fluid against pure tissue; noise hardly ever confuses the two

_FLUID_ADC = 1.8e-3  # mm²/s: above a newborn's white matter, and below water at 20 °C
_LEAST_WM_ANISOTROPY = 0.05  # below unmyelinated white matter
_CORTEX_ANISOTROPY = 0.1  # the upper end for cortex, which is the customary FA of 0.2
_MOST_GM_ANISOTROPY = 0.2  # above the thalamus and the horns of the cord
# In adults the boundary is about this share of the highest anisotropy. Where even the highest is
# low, as in newborns, the boundary may be lower in proportion.
_LEAST_SHARE_OF_HIGHEST = 0.3
# In whole adult brains, the lower limit raises the boundary by less than this factor.
_CLEARLY_RAISED = 1.25
# Five in six isotropic voxels have an anisotropy under this multiple of the noise bias.
_NOISE_CEILING = 1.25
# The classes must be this many noise biases apart. Pure noise gives classes half as far apart.
_LEAST_CONTRAST_TO_NOISE = 1.0
_LEAST_VOXELS = 50  # needed for the medians and the spreads of two classes
_MAD_TO_SD = 1.4826  # for a normal distribution


class Evidence(NamedTuple):
    """The log-odds in each voxel.

    Attributes
    ----------
    fluid : (voxels,) array
        For fluid against tissue.
    white : (voxels,) array
        For white matter against grey matter.
    doubt : str or None
        Why the three tissues cannot be told apart, if they cannot.
    """

    fluid: np.ndarray
    white: np.ndarray
    doubt: str | None = None


def weigh_features(features: TissueFeatures) -> Evidence:
    """Turn the features of each voxel into log-odds."""
    tissue = find_tissue(features.inner)
    tissue_signal = float(np.median(features.inner[tissue]))
    certain = np.full(len(tissue), np.inf)
    if tissue_signal <= np.exp(-features.inner_b * _FLUID_ADC):
        return Evidence(certain, certain, "all diffuses as fast as free water, and is called CSF")

    # Fluid dilutes anisotropy. Uncorrected, white matter beside fluid would be labelled grey.
    tissue_share = np.clip(features.inner / tissue_signal, _LEAST_TISSUE_SHARE, 1)
    anisotropy = features.anisotropy / tissue_share
    order_2 = anisotropy[0]
    bias = features.anisotropy_noise
    boundary, is_raised = _white_boundary(order_2[tissue], bias)
    grey = tissue & (order_2 <= boundary)
    white = tissue & (order_2 > boundary)
    grey_anisotropy = np.median(order_2[grey]) if grey.any() else 0.0
    white_anisotropy = np.median(order_2[white]) if white.any() else 0.0

    fluid = _fluid_log_odds(features.inner, tissue_signal)
    if not grey.any() or grey_anisotropy > np.hypot(_MOST_GM_ANISOTROPY, bias):
        return Evidence(fluid, certain, "all of the tissue is anisotropic, and is called WM")
    if white_anisotropy < np.hypot(_LEAST_WM_ANISOTROPY, bias):
        return Evidence(fluid, -certain, "no tissue is anisotropic, so all of it is called GM")

    # Both tissues exist, so fluid is now told from the darker of the two.
    grey_signal = np.percentile(features.inner[grey], _PURE_GM_PERCENTILE)
    white_signal = np.median(features.inner[white])
    doubt = _doubt_about_contrast(
        float(grey_anisotropy), float(white_anisotropy), bias, is_raised, int(tissue.sum())
    )
    return Evidence(
        fluid=_fluid_log_odds(features.inner, min(grey_signal, white_signal)),
        white=_white_log_odds(anisotropy, boundary, features.outer, grey, white),
        doubt=doubt,
    )


def _white_boundary(anisotropy: np.ndarray, bias: float) -> tuple[float, bool]:
    """Return the anisotropy above which tissue is WM, and whether a lower limit raised it.

    The boundary is placed between the medians of the two classes that it makes. Where WM is scarce,
    as in a mouse, that would cut the grey matter in two, so there is a lower limit.
    """
    values = np.sort(anisotropy)
    grey, white = np.percentile(values, _EXTREME_PERCENTILES)
    lower_limit = min(np.hypot(_CORTEX_ANISOTROPY, bias), _LEAST_SHARE_OF_HIGHEST * white)
    for _ in range(_BOUNDARY_ITERATIONS):
        boundary = grey + _BOUNDARY * (white - grey)
        n_grey = min(int(np.searchsorted(values, boundary, "right")), len(values) - 1)
        grey = values[n_grey // 2]
        white = values[(n_grey + len(values)) // 2]
    boundary = max(boundary, _NOISE_CEILING * bias)
    is_raised = bool(lower_limit > _CLEARLY_RAISED * boundary)
    return float(max(boundary, lower_limit)), is_raised


def _fluid_log_odds(inner: np.ndarray, tissue_signal: float) -> np.ndarray:
    boundary = fluid_boundary(tissue_signal)
    return _FLUID_LOG_ODDS * (boundary - inner) / max(tissue_signal - boundary, 1e-6)


def _white_log_odds(
    anisotropy: np.ndarray, boundary: float, outer: np.ndarray, grey: np.ndarray, white: np.ndarray
) -> np.ndarray:
    """Sum the log-odds of the features, taking each as two Gaussians of equal variance."""
    order_2 = anisotropy[0]
    slope = _discriminant_slope(order_2, grey, white)
    total = np.clip(slope * (order_2 - boundary), _MOST_AGAINST_WM, _MOST_FROM_ANISOTROPY)

    # Much of the white matter has no anisotropy of order 4, so its absence is no evidence.
    if len(anisotropy) > 1:
        order_4 = anisotropy[1]
        in_grey = np.median(order_4[grey])
        in_white = np.median(order_4[white])
        excess = order_4 - in_grey - _BOUNDARY * (in_white - in_grey)
        total += np.clip(_discriminant_slope(order_4, grey, white) * excess, 0, _MOST_FOR_WM)

    # Fluid causes most of the outer signal's spread in grey matter, so use that in white matter.
    in_grey = np.percentile(outer[grey], _PURE_GM_PERCENTILE)
    in_white = np.median(outer[white])
    slope = max(in_white - in_grey, 0) / _robust_variance(outer[white])
    midpoint = (in_grey + in_white) / 2
    return total + np.clip(slope * (outer - midpoint), _MOST_AGAINST_WM, _MOST_FOR_WM)


def _discriminant_slope(values: np.ndarray, grey: np.ndarray, white: np.ndarray) -> float:
    """Return the log-odds per unit of a feature, which is zero unless it is higher in WM."""
    contrast = max(float(np.median(values[white]) - np.median(values[grey])), 0)
    return 2 * contrast / (_robust_variance(values[grey]) + _robust_variance(values[white]))


def _robust_variance(values: np.ndarray) -> float:
    """Return the variance from the median absolute deviation, which lesions do not move."""
    deviation = float(np.median(np.abs(values - np.median(values))))
    return max(_MAD_TO_SD * deviation, 1e-6) ** 2


def _doubt_about_contrast(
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
