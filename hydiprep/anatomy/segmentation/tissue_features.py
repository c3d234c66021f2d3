"""The features that tell tissues apart at any b: the mean and the anisotropy of S/S0.

All of them are ratios, so the coil's gain cancels. Volumes are weighted by how far the scan's own
tissue has decayed in them, and not by b. So fixed tissue and other schemes need no special case.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from hydiprep.acquisition import Gradients
from hydiprep.numerics import chi, harmonics
from hydiprep.numerics.exponential import row_dot

# Free water is 3 to 4 times as fast as living tissue, so it keeps about E³ where tissue keeps E.
_FLUID_DIFFUSIVITY_RATIO = 3.0
# The inner signal is taken where b·D is near 1. Fluid has lost its signal there, and grey matter
# is not yet much darker than white. This is the σ of the weights, in ln(b·D).
_INNER_WIDTH = 0.3
# The outer signal is weighted by this power of b·D, so half the decay counts for a sixteenth.
_OUTER_POWER = 4
# Order 4 has 15 coefficients. With hardly more directions, it cannot be told from order 2.
_DIRECTIONS_FOR_ORDER_4 = 20
# At least this share of a brain's tissue is nearly isotropic, so its anisotropy is only noise.
_ISOTROPIC_SHARE = 0.4
_LEAST_FLUID_SHARE = 0.005  # a third of what a young adult's ventricles take
# The search for tissue starts at this percentile of E, because most of a mask may be fluid.
_SURELY_TISSUE_PERCENTILE = 95
_TISSUE_ITERATIONS = 5

# The isotropic decays that are projected out of the signal, as b_max · D.
_ISOTROPIC_DECAYS = np.geomspace(0.3, 30, 12)
# Limits on singular values, as shares of the largest. A weaker isotropic pattern is too small to be
# mistaken for fibres. A weaker angular pattern is so poorly sampled that it would hold only noise.
_WEAKEST_ISOTROPIC = 0.003
_WEAKEST_ANGULAR = 0.1


class TissueFeatures(NamedTuple):
    """The features of each voxel, and what is needed to judge them.

    Attributes
    ----------
    inner, outer : (voxels,) arrays
        The mean of E = S/S0 over directions, where b·D is near 1 and at the highest b.
    anisotropy : (orders, voxels) array
        The standard deviation over directions of the apparent diffusivity, over its mean. Row 0
        is of harmonic order 2, and is about half of FA. Row 1, of order 4, sees crossing fibres;
        it is there if the directions allow. Each voxel's noise bias is replaced by that of the
        median voxel of tissue, so that the dark side of a coil does not look anisotropic.
    anisotropy_noise : float
        That common bias of row 0, which adds in quadrature.
    inner_b : float
        The b of ``inner``, in s/mm².
    """

    inner: np.ndarray
    outer: np.ndarray
    anisotropy: np.ndarray
    anisotropy_noise: float
    inner_b: float


def measure_features(
    attenuation: np.ndarray,
    gradients: Gradients,
    sigma: np.ndarray,
    *,
    sigma_is_known: bool,
    channels: float,
) -> TissueFeatures:
    """Measure the features of each voxel.

    Parameters
    ----------
    attenuation : (voxels, volumes) array
        E = S/S0, finite everywhere.
    gradients : Gradients
        The encoding of those volumes.
    sigma : (voxels,) array
        The noise before any denoising, over S0; positive.
    sigma_is_known : bool
        False if ``sigma`` is right only up to a factor. The noise floor is then not corrected.
    channels : float
        The number of channels of the noise; see `hydiprep.numerics.chi`.

    Returns
    -------
    TissueFeatures
    """
    tissue = find_tissue(attenuation @ _unit_sum(~gradients.is_b0))
    decay = _tissue_decay(attenuation, gradients, tissue)
    distance = np.log(np.maximum(decay, 1e-6)) ** 2 / (2 * _INNER_WIDTH**2)
    inner_weights = _unit_sum(np.exp(distance.min() - distance))
    outer_weights = _unit_sum(decay**_OUTER_POWER)
    means = np.array([inner_weights, outer_weights]) @ attenuation.T
    if sigma_is_known:
        means -= sigma * chi.bias_at(means / sigma, channels)

    # To first order, a relative change of the diffusivity changes E by this much.
    sensitivity = decay * np.exp(-decay)
    bases, residual_basis = _angular_bases(gradients, sensitivity)
    n_patterns = [basis.shape[1] for basis in bases]
    powers = np.array([row_dot(attenuation @ basis) for basis in bases])

    # The noise can exceed neither its level before denoising, nor the residual of the patterns.
    if sigma_is_known:
        most_noise = 1.0
    else:
        most_noise = _residual_share(attenuation[tissue], sigma[tissue], residual_basis)
    noise_share = _noise_share(powers[0, tissue] / sigma[tissue] ** 2, n_patterns[0])
    bias = np.outer(n_patterns, min(noise_share, most_noise) * sigma**2)
    # The noise is overestimated if grey matter is slightly anisotropic. Subtracting all of the bias
    # would then move the boundary of white matter, so the bias is only made uniform.
    common_bias = np.median(bias[:, tissue], axis=1, keepdims=True)
    scale = np.sum(sensitivity**2)
    return TissueFeatures(
        inner=means[0],
        outer=means[1],
        anisotropy=np.sqrt(np.maximum(powers - bias + common_bias, 0) / scale),
        anisotropy_noise=float(np.sqrt(common_bias[0, 0] / scale)),
        inner_b=float(inner_weights @ gradients.bvals),
    )


def fluid_boundary(level: float) -> float:
    """Return the E of a voxel whose signal is half from fluid and half from tissue.

    Parameters
    ----------
    level : float
        The mean E of tissue.
    """
    return float(level + level**_FLUID_DIFFUSIVITY_RATIO) / 2


def find_tissue(mean: np.ndarray) -> np.ndarray:
    """Return which voxels are more tissue than fluid; at least one always is.

    Parameters
    ----------
    mean : (voxels,) array
        E, averaged over directions.
    """
    tissue = _tissue_near(mean, float(np.percentile(mean, _SURELY_TISSUE_PERCENTILE)))
    if tissue.mean() >= 0.5:
        return tissue
    # Most voxels look like fluid. But nothing diffuses much faster than fluid, so if some voxels
    # do, then the majority is tissue, and the search has found an infarct or a tumour.
    much_faster = mean < np.median(mean[~tissue]) / 2
    if np.mean(much_faster) > _LEAST_FLUID_SHARE:
        return _tissue_near(mean, float(np.median(mean)))
    return tissue


def _tissue_near(mean: np.ndarray, level: float) -> np.ndarray:
    """Return the voxels of tissue, starting from a guess of its mean E."""
    for _ in range(_TISSUE_ITERATIONS):
        tissue = mean >= min(fluid_boundary(level), level)
        level = float(np.median(mean[tissue]))
    return tissue


def _unit_sum(weights: np.ndarray) -> np.ndarray:
    return (weights / weights.sum()).astype(np.float32)


def _tissue_decay(attenuation: np.ndarray, gradients: Gradients, tissue: np.ndarray) -> np.ndarray:
    """Return b·D = −ln E of the median voxel of tissue, for each volume."""
    decay = np.zeros(len(gradients))
    for shell in gradients.clusters:
        level = np.median(attenuation[:, shell.volumes].mean(axis=1)[tissue])
        decay[shell.volumes] = -np.log(np.clip(level, 0.01, 0.99))
    return decay


def _angular_bases(
    gradients: Gradients, sensitivity: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return orthonormal bases (volumes × patterns) of order 2 and perhaps 4, and of the rest.

    They are orthogonal to any isotropic decay, whether b is jittered, scattered or on a lattice.
    """
    weighted = ~gradients.is_b0
    decays = np.exp(-np.outer(gradients.bvals / gradients.b_max, _ISOTROPIC_DECAYS))
    decays *= weighted[:, None]
    spanned = _span(decays, _WEAKEST_ISOTROPIC * np.linalg.norm(decays, 2))

    order = 4 if gradients.n_directions() >= _DIRECTIONS_FOR_ORDER_4 else 2
    degrees = harmonics.degrees(order)
    patterns = np.zeros((len(gradients), len(degrees)))
    patterns[weighted] = harmonics.basis(gradients.bvecs[weighted], order)
    patterns *= sensitivity[:, None]
    bases = []
    for degree in range(2, order + 1, 2):
        of_degree = patterns[:, degrees == degree]
        orthogonal_part = of_degree - spanned @ (spanned.T @ of_degree)
        basis = _span(orthogonal_part, _WEAKEST_ANGULAR * np.linalg.norm(of_degree, 2))
        bases.append(basis)
        spanned = np.hstack([spanned, basis])
    # The singular values of a projection are 0 or 1.
    residual_projection = np.diag(weighted) - spanned @ spanned.T
    return bases, _span(residual_projection, 0.5)


def _span(columns: np.ndarray, least_strength: float | np.floating) -> np.ndarray:
    """Return the left singular vectors whose singular values exceed ``least_strength``."""
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, strengths > least_strength].astype(np.float32)


def _noise_share(power: np.ndarray, freedom: int) -> float:
    """Return the share of σ² that denoising and interpolation have left in the angular patterns.

    In isotropic tissue, ``power`` is that share times a χ² variable.
    """
    if not freedom:
        return 0.0
    lower_quartile = 2 * gammaincinv(freedom / 2, 0.25)
    return float(np.quantile(power, 0.25 * _ISOTROPIC_SHARE) / lower_quartile)


def _residual_share(attenuation: np.ndarray, sigma: np.ndarray, rest: np.ndarray) -> float:
    """Return the share of σ² that is left in the patterns ``rest``, which hold no signal."""
    if not rest.shape[1]:
        return np.inf
    return float(np.median(row_dot(attenuation @ rest) / sigma**2)) / rest.shape[1]
