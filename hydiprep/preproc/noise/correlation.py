"""How noise is shared between neighbouring voxels, by zero filling, filters or interpolation."""

import numpy as np

LAGS = 4  # zero filling by two leaves a correlation of −0.2 at three voxels, and little beyond
INDEPENDENT = np.zeros((3, LAGS))
THROUGH_SLICES = 0.1  # acquired slices share less of their noise than this
_MOST_VOXELS = 20_000  # bounds the time; more voxels are thinned evenly
# Pairs of voxels at one lag. With fewer, its correlation is left at zero; more cost time.
_LEAST_PAIRS, _MOST_PAIRS = 100, 4000
# A weaker correlation is set to zero, so that chance does not enlarge the patches.
_NEGLIGIBLE = 0.05
# Magnitudes at the floor keep only about the square of the correlation that bright ones have.
_BRIGHT_TO_MEAN = 1.3


def noise_correlation(series: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return axes × lags: the correlation of the noise at 1 to `LAGS` voxels along each axis.

    The combinations of volumes that vary least over the brain hold little but noise. They are
    taken within each voxel, so they leave the noise's pattern in space as it is.
    """
    voxels = np.argwhere(mask)
    voxels = voxels[:: 1 + len(voxels) // _MOST_VOXELS]
    samples = series[tuple(voxels.T)]
    sound = np.isfinite(samples).all(axis=1) & samples.any(axis=1)
    voxels, samples = voxels[sound], samples[sound]
    found = INDEPENDENT.copy()
    if len(voxels) < max(_LEAST_PAIRS, 2 * series.shape[3]):
        return found
    quiet = _noise_components(samples)
    # Where the residual is large, it holds signal or motion, which neighbours share too.
    strength = np.linalg.norm((samples - samples.mean(axis=0)) @ quiet, axis=1)
    voxels = voxels[strength <= np.percentile(strength, 75)]
    voxels = voxels[:: 1 + len(voxels) // _MOST_PAIRS]
    here = _unit_noise(series, voxels, quiet)
    for axis, lag in np.ndindex(3, LAGS):
        others = voxels + np.eye(3, dtype=int)[axis] * (lag + 1)
        paired = others[:, axis] < mask.shape[axis]
        paired[paired] = mask[tuple(others[paired].T)]
        if paired.sum() >= _LEAST_PAIRS:
            cosines = np.sum(here[paired] * _unit_noise(series, others[paired], quiet), axis=1)
            found[axis, lag] = np.nanmean(cosines)
    return np.where(np.abs(found) > _NEGLIGIBLE, found, 0)


def independent_share(correlation: np.ndarray, patch: np.ndarray) -> float:
    """Return the share of a patch's voxels that, if independent, would give as wide a spectrum."""
    lags = np.arange(1, LAGS + 1)
    pairs = np.maximum(1 - lags / np.asarray(patch)[:, None], 0)
    brightest = np.minimum(_BRIGHT_TO_MEAN * np.abs(correlation), 1)
    return float(1 / np.prod(1 + 2 * np.sum(pairs * brightest**2, axis=1)))


def variance_lost(correlation: np.ndarray) -> float:
    """Return the factor by which a filter that caused this correlation lowered the variance.

    A filter that keeps the mean keeps the sum of the covariances too.
    """
    return float(np.prod(np.maximum(1 + 2 * correlation.sum(axis=1), 1)))


def _noise_components(samples: np.ndarray) -> np.ndarray:
    """Return volumes × combinations: the weakest third of the principal components."""
    covariance = np.atleast_2d(np.cov(samples.T))
    covariance += 1e-9 * covariance.trace() * np.eye(len(covariance)) / len(covariance) + 1e-30
    # Without this scaling, the weakest components would all lie in the volumes at the floor.
    scales = np.sqrt(np.abs(np.diag(np.linalg.pinv(covariance, hermitian=True))))
    vectors = np.linalg.eigh(covariance * np.outer(scales, scales))[1]
    return scales[:, None] * vectors[:, : max(len(scales) // 3, 1)]


def _unit_noise(series: np.ndarray, voxels: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Return each voxel's noise as a unit vector, so that moving edges do not outweigh the rest."""
    noise = series[tuple(voxels.T)] @ quiet
    noise -= np.nanmedian(noise, axis=0)
    return noise / np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), 1e-30)
