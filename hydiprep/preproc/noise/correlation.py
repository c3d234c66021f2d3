"""Measure the correlation of the noise between neighbouring voxels.

Zero filling, filters and interpolation all cause such a correlation.
"""

import numpy as np

from hydiprep.numerics.arrays import TINY, subsample

LAGS = 4  # zero filling by two leaves a correlation of −0.2 at three voxels, and little beyond
INDEPENDENT = np.zeros((3, LAGS))
_MAX_BETWEEN_SLICES = 0.1  # the noise of acquired slices is less correlated than this
_MAX_VOXELS = 20_000  # limits the time of the principal components
_MAX_PAIRS = 4000  # of voxels at one lag; limits the time
_MIN_PAIRS = 100  # with fewer, the correlation at that lag is left at zero
# Voxels whose residual is above this percentile hold signal or motion, which neighbours share too.
_QUIET_PERCENTILE = 75
# A weaker correlation is set to zero, so that chance does not enlarge the denoising patches.
_NEGLIGIBLE = 0.05
# The correlation in bright volumes, over the measured mean. Magnitudes at the noise floor keep only
# about the square of the correlation that bright ones have.
_BRIGHT_TO_MEAN = 1.3


def noise_correlation(series: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the correlation of the noise at 1 to `LAGS` voxels, as an array of axes × lags.

    The combinations of volumes that vary least over the brain hold almost only noise. They are
    formed within each voxel, so they do not change the spatial pattern of the noise.
    """
    voxels = subsample(np.argwhere(mask), _MAX_VOXELS)
    samples = series[tuple(voxels.T)]
    usable = np.isfinite(samples).all(axis=1) & samples.any(axis=1)
    voxels, samples = voxels[usable], samples[usable]
    correlation = INDEPENDENT.copy()
    if len(voxels) < max(_MIN_PAIRS, 2 * series.shape[3]):
        return correlation

    components = _noise_components(samples)
    residual = np.linalg.norm((samples - samples.mean(axis=0)) @ components, axis=1)
    is_quiet = residual <= np.percentile(residual, _QUIET_PERCENTILE)
    voxels = subsample(voxels[is_quiet], _MAX_PAIRS)
    noise = _unit_noise(series, voxels, components)
    for axis, lag in np.ndindex(3, LAGS):
        neighbours = voxels.copy()
        neighbours[:, axis] += lag + 1
        paired = neighbours[:, axis] < mask.shape[axis]
        paired[paired] = mask[tuple(neighbours[paired].T)]
        if paired.sum() >= _MIN_PAIRS:
            neighbour_noise = _unit_noise(series, neighbours[paired], components)
            cosines = np.sum(noise[paired] * neighbour_noise, axis=1)
            correlation[axis, lag] = np.nanmean(cosines)
    return np.where(np.abs(correlation) > _NEGLIGIBLE, correlation, 0)


def is_interpolated(correlation: np.ndarray) -> bool:
    """Return True if the noise is correlated along all three axes, and so between slices too."""
    return bool(correlation[:, 0].min() > _MAX_BETWEEN_SLICES)


def independent_share(correlation: np.ndarray, patch: np.ndarray) -> float:
    """Return the share of a patch's voxels that count as independent.

    That many independent voxels would spread the eigenvalues of the noise as widely as the whole
    patch does.
    """
    lags = np.arange(1, LAGS + 1)
    pair_share = np.maximum(1 - lags / np.asarray(patch)[:, None], 0)
    brightest = np.minimum(_BRIGHT_TO_MEAN * np.abs(correlation), 1)
    return float(1 / np.prod(1 + 2 * np.sum(pair_share * brightest**2, axis=1)))


def variance_lost(correlation: np.ndarray) -> float:
    """Return the factor by which a filter that caused this correlation lowered the variance.

    A filter that keeps the mean keeps the sum of the covariances too.
    """
    return float(np.prod(np.maximum(1 + 2 * correlation.sum(axis=1), 1)))


def _noise_components(samples: np.ndarray) -> np.ndarray:
    """Return volumes × combinations: the weakest third of the principal components."""
    covariance = np.atleast_2d(np.cov(samples.T))
    covariance += 1e-9 * covariance.trace() * np.eye(len(covariance)) / len(covariance) + TINY
    # Without this scaling, the weakest components would all lie in the volumes at the floor.
    precision = np.linalg.pinv(covariance, hermitian=True)
    scales = np.sqrt(np.abs(np.diag(precision)))
    vectors = np.linalg.eigh(covariance * np.outer(scales, scales))[1]
    count = max(len(scales) // 3, 1)
    return scales[:, None] * vectors[:, :count]


def _unit_noise(series: np.ndarray, voxels: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Return each voxel's noise as a unit vector, so that moving edges do not outweigh the rest."""
    noise = series[tuple(voxels.T)] @ components
    noise -= np.nanmedian(noise, axis=0)
    return noise / np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), TINY)
