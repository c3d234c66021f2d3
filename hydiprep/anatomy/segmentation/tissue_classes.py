"""Three tissue classes at any b, from the mean and the anisotropy of the signal.

The features of each voxel are measured in `tissue_features`, and turned into log-odds in
`tissue_evidence`. Here, a Potts prior combines those with the classes of the voxel's neighbours.
"""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.anatomy.segmentation.hmrf import TISSUES, find_rim
from hydiprep.anatomy.segmentation.potts import PottsField
from hydiprep.anatomy.segmentation.tissue_evidence import weigh_features
from hydiprep.anatomy.segmentation.tissue_features import measure_features
from hydiprep.findings import Finding, finding
from hydiprep.numerics.chi import RICIAN
from hydiprep.numerics.shapes import strip_rim

FEATURES = ("Anisotropy", "MeanSignal")

# Slight motion makes the brain's edge look anisotropic. With the log-odds capped there, a voxel at
# the edge is labelled WM only if its neighbours are.
_MOST_FOR_WM_AT_EDGE = 0.1
# This is stronger than for Po, to fill the holes that crossings leave in the white matter. A still
# stronger coupling would fill the putamen too.
_COUPLING = 0.5
_FIELD_STEPS = 10  # After these, hardly any label changes.
_LEAST_S0 = 0.1  # of the typical S0; white matter on the dark side of a coil has twice this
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
    warnings: list[Finding]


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
        σ before any denoising, in the signal's units. Without it, the noise is assumed to be
        uniform, and the noise floor is not corrected.
    channels : float
        1 for Rician noise, 0 for Gaussian noise, or the number of channels in a sum of squares.

    Returns
    -------
    TissueClasses
        ``probabilities`` (x, y, z, 3) of GM, WM and CSF, which are zero outside the mask; and
        ``warnings``, which is empty if three tissues could be told apart.
    """
    s0 = signal[:, gradients.is_b0].mean(axis=1)
    usable = _usable_voxels(signal, s0, mask)
    # A voxel without a usable signal is CSF, as it is in `suppress_edge_voxels`.
    fluid = np.full(len(s0), np.inf)
    white = np.zeros(len(s0))
    doubt: str | None = "no voxel has any signal"
    if usable.any():
        sigma, sigma_is_known = _relative_noise(noise, s0, usable)
        attenuation = signal[usable].astype(np.float32, copy=False)
        attenuation /= s0[usable, None]
        features = measure_features(
            attenuation, gradients, sigma, sigma_is_known=sigma_is_known, channels=channels
        )
        evidence = weigh_features(features)
        fluid[usable] = evidence.fluid
        white[usable] = evidence.white
        doubt = evidence.doubt

    edge = ~strip_rim(mask, 1)[mask]
    white[edge] = np.minimum(white[edge], _MOST_FOR_WM_AT_EDGE)
    posterior = _apply_spatial_prior(fluid, white, mask, zooms)
    probabilities = np.zeros((*mask.shape, 3), np.float32)
    probabilities[mask] = posterior.T

    doubt = doubt or _missing_class(posterior[:, usable])
    warnings: list[Finding] = []
    if doubt:
        warnings.append(finding("tissues-indistinct", reason=doubt))
    return TissueClasses(probabilities, warnings)


def _usable_voxels(signal: np.ndarray, s0: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Exclude air, the dim rim, and voxels whose signal does not fall with b."""
    mean = signal.mean(axis=1)
    usable = (mean > 0) & (mean < s0) & np.isfinite(mean)
    if not usable.any():
        return usable
    # The median of S0, weighted by S0, is that of the brain even if the mask is mostly air.
    ordered = np.sort(s0[usable])
    total = np.cumsum(ordered, dtype=float)
    typical_s0 = ordered[np.searchsorted(total, total[-1] / 2)]
    usable &= s0 > _LEAST_S0 * typical_s0
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = np.where(usable, s0, 0)
    _, dim_rim = find_rim(volume, mask)
    return usable & ~dim_rim[mask]


def _relative_noise(
    noise: float | np.ndarray | None, s0: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return σ/S0 of the usable voxels, and whether its level is known."""
    sigma = np.broadcast_to(0.0 if noise is None else noise, s0.shape)[usable]
    given = np.isfinite(sigma) & (sigma > 0)
    if not given.any():
        return np.median(s0[usable]) / s0[usable], False
    return np.where(given, sigma, np.median(sigma[given])) / s0[usable], True


def _missing_class(posterior: np.ndarray) -> str | None:
    shares = np.bincount(posterior.argmax(axis=0), minlength=3) / posterior.shape[1]
    if shares.min() >= _LEAST_CLASS_SHARE:
        return None
    return f"under {_LEAST_CLASS_SHARE:.0%} of the mask is {TISSUES[shares.argmin()]}"


def _apply_spatial_prior(
    fluid: np.ndarray, white: np.ndarray, mask: np.ndarray, zooms: np.ndarray
) -> np.ndarray:
    """Return the probabilities of GM, WM and CSF (3 × voxels), from the two log-odds."""
    # For log-odds x, the log-probability is −log(1 + exp(−x)).
    log_tissue = -np.logaddexp(0, fluid)
    log_grey = log_tissue - np.logaddexp(0, white)
    log_white = log_tissue - np.logaddexp(0, -white)
    log_fluid = -np.logaddexp(0, -fluid)
    log_likelihood = np.array([log_grey, log_white, log_fluid])
    field = PottsField(mask, zooms, _COUPLING)
    for _ in range(_FIELD_STEPS):
        posterior = field.update(log_likelihood)
    return posterior
