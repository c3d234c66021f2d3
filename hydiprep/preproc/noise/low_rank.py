"""Marchenko-Pastur PCA of one patch. It is one kernel, so that threads do not wait for the GIL."""

import numpy as np

from hydiprep.numerics import chi
from hydiprep.numerics.components import decompose, leading_vectors
from hydiprep.numerics.kernels import helper, kernel

_NULL = 1e-3  # of the middle eigenvalue


@kernel
def denoise_patch(
    samples: np.ndarray, guess: float, share: float, variances: np.ndarray
) -> tuple[np.ndarray, int, float]:
    """Return voxels × volumes denoised, their rank and σ, given σ of the patch before, or zero.

    ``share`` is that of the voxels which count as independent, and ``variances`` is
    `chi.variance_table`. Volumes near the floor have about half the variance of the others. Unless
    that is evened out, the noise of the bright ones passes for signal and σ comes out too low.
    """
    n_voxels, n_volumes = samples.shape
    mean, spread = np.zeros(n_volumes, np.float32), np.ones(n_volumes, np.float32)
    for i in range(n_voxels):
        for k in range(n_volumes):
            mean[k] += samples[i, k]
    for k in range(n_volumes):
        mean[k] /= n_voxels
        if guess:
            spread[k] = np.sqrt(chi.look_up(variances, mean[k] / guess))
    clean, scale = _standardised(samples, mean, spread)
    values, form = decompose(clean.T @ clean)
    rank, variance = _noise_band(values, n_voxels, share)
    kept = leading_vectors(values, form, rank)
    clean = clean @ kept.T @ kept
    for i in range(n_voxels):
        for k in range(n_volumes):
            clean[i, k] = clean[i, k] * (scale * spread[k]) + mean[k]
    variance *= np.float64(scale) ** 2
    return clean, rank, _sigma(clean, variance, guess, spread, variances) if variance > 0 else 0.0


@helper
def _standardised(
    samples: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.float32]:
    """Centre and even out the volumes, and scale them so that no square overflows."""
    result, largest = np.empty_like(samples), np.zeros_like(mean)
    for i in range(len(samples)):
        for k in range(len(mean)):
            result[i, k] = (samples[i, k] - mean[k]) / spread[k]
            largest[k] = max(largest[k], abs(result[i, k]))
    scale = largest.max() or np.float32(1)
    for i in range(len(samples)):
        for k in range(len(mean)):
            result[i, k] /= scale
    return result, scale


@helper
def _noise_band(rising: np.ndarray, n_voxels: int, share: float) -> tuple[int, float]:
    """Return the fewest components whose removal leaves a band as narrow as noise's, and its σ²."""
    independent = round(share * n_voxels) - 1
    if independent > 1.2 * len(rising):
        # The band's foot is well above zero. Under it lie volumes that are flat, or made of others.
        middle = len(rising) // 2
        rising = rising[np.sum(rising[:middle] < _NULL * rising[middle]) :]
    size = len(rising)
    small, large = min(independent, size), max(independent, size)
    lowest, total = 0.0, 0.0
    rank, variance = 0, 0.0
    for index in range(size):
        value, left = share * max(rising[index], 0.0), index + 1 - (size - small)
        total += value
        if left == 1:
            lowest = value
        area = left * (large - small + left)
        if left > 0 and (value - lowest) / (4 * np.sqrt(area)) <= total / area:
            rank, variance = small - left, total / area
    return rank, variance


@helper
def _sigma(
    clean: np.ndarray, variance: float, guess: float, spread: np.ndarray, variances: np.ndarray
) -> float:
    """Return the σ under which magnitudes of these means have this variance."""
    sigma, voxels = guess or np.sqrt(variance), range(0, len(clean), 1 + len(clean) // 16)
    for _ in range(12):
        total = 0.0
        for i in voxels:
            for k in range(len(spread)):
                total += chi.look_up(variances, clean[i, k] / sigma) / spread[k] ** 2
        before, sigma = sigma, np.sqrt(variance * len(voxels) * len(spread) / total)
        if abs(sigma / before - 1) < 0.002:
            break
    return sigma
