"""What tells tissues apart at any b: the mean and the anisotropy of the signal over S0.

All are ratios, so the coil's gain cancels. Volumes are weighted by how far the scan's own tissue
has decayed in them, never by b, so fixed tissue and any sampling of q-space need no special case.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from hydiprep.acquisition import Gradients
from hydiprep.numerics import chi, harmonics
from hydiprep.numerics.exponential import row_dot

# Free water is 3 to 4 times as fast as living tissue, so it keeps about E³ where tissue keeps E.
_FLUID_DIFFUSIVITY_RATIO = 3.0
# The inner signal is taken where b·D is 1 within this many natural logs: fluid has gone there,
# and grey matter is not yet much darker than white.
_INNER_WIDTH = 0.3
_OUTER_POWER = 4  # of b·D, as the outer signal's weight: half the decay counts for a sixteenth
# Order 4 has 15 coefficients. With few directions more, it cannot be told from order 2.
_DIRECTIONS_FOR_ORDER_4 = 20
# At least this share of a brain's tissue is as good as isotropic, and so shows the noise alone.
_ISOTROPIC_SHARE = 0.4
_LEAST_FLUID_SHARE = 0.005  # a third of what a young adult's ventricles take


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
        False if ``sigma`` is right only up to a factor. The noise floor then stays.
    channels : float
        Of the noise; see `hydiprep.numerics.chi`.

    Returns
    -------
    TissueFeatures
    """
    tissue = find_tissue(attenuation @ _unit_sum(~gradients.is_b0))
    decay = _tissue_decay(attenuation, gradients, tissue)
    distance = np.log(np.maximum(decay, 1e-6)) ** 2 / (2 * _INNER_WIDTH**2)
    weights = np.array(
        [_unit_sum(np.exp(distance.min() - distance)), _unit_sum(decay**_OUTER_POWER)]
    )
    means = weights @ attenuation.T
    if sigma_is_known:
        means -= sigma * chi.bias_at(means / sigma, channels)
    # To first order, a relative change of the diffusivity changes E by this much.
    sensitivity = decay * np.exp(-decay)
    bases, rest = _angular_bases(gradients, sensitivity)
    powers = np.array([row_dot(attenuation @ basis) for basis in bases])
    # Noise is no stronger than it was before denoising, nor than what the patterns leave over.
    share = min(
        _noise_share(powers[0, tissue] / sigma[tissue] ** 2, bases[0].shape[1]),
        1.0 if sigma_is_known else _residual_share(attenuation[tissue], sigma[tissue], rest),
    )
    noise = np.outer([basis.shape[1] for basis in bases], share * sigma**2)
    # The share errs high where grey matter has some anisotropy of its own. Taking off all of the
    # bias would then move the boundary of white matter; making it even does not.
    common = np.median(noise[:, tissue], axis=1, keepdims=True)
    scale = np.sum(sensitivity**2)
    return TissueFeatures(
        inner=means[0],
        outer=means[1],
        anisotropy=np.sqrt(np.maximum(powers - noise + common, 0) / scale),
        anisotropy_noise=float(np.sqrt(common[0, 0] / scale)),
        inner_b=float(weights[0] @ gradients.bvals),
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
    # The search starts high, because most of a mask may be fluid.
    tissue = _tissue_near(mean, float(np.percentile(mean, 95)))
    if tissue.mean() < 0.5 and np.mean(mean < np.median(mean[~tissue]) / 2) > _LEAST_FLUID_SHARE:
        # Nothing is much faster than fluid. So the bulk is tissue, beside an infarct or a tumour.
        return _tissue_near(mean, float(np.median(mean)))
    return tissue


def _tissue_near(mean: np.ndarray, level: float) -> np.ndarray:
    for _ in range(5):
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
    """Return volumes × orthonormal patterns: for order 2 and perhaps 4, and for all the rest.

    No isotropic decay has a part in them, whether b is jittered, scattered or on a lattice.
    """
    weighted = ~gradients.is_b0
    decays = np.exp(-np.outer(gradients.bvals / gradients.b_max, np.geomspace(0.3, 30, 12)))
    decays *= weighted[:, None]
    taken = _span(decays, 0.003 * np.linalg.norm(decays, 2))  # leaves too little to pass for fibres
    order = 4 if gradients.n_directions() >= _DIRECTIONS_FOR_ORDER_4 else 2
    patterns = np.zeros((len(gradients), len(harmonics.degrees(order))))
    patterns[weighted] = harmonics.basis(gradients.bvecs[weighted], order)
    patterns *= sensitivity[:, None]
    bases = []
    for degree in range(2, order + 1, 2):
        own = patterns[:, harmonics.degrees(order) == degree]
        # Patterns that the directions hardly sample would hold nothing but noise.
        bases.append(_span(own - taken @ (taken.T @ own), 0.1 * np.linalg.norm(own, 2)))
        taken = np.hstack([taken, bases[-1]])
    return bases, _span(np.diag(weighted) - taken @ taken.T, 0.5)


def _span(columns: np.ndarray, least_strength: float | np.floating) -> np.ndarray:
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
    if not rest.shape[1]:
        return np.inf
    return float(np.median(row_dot(attenuation @ rest) / sigma**2)) / rest.shape[1]
