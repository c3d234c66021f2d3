"""Moments of a magnitude image, in units of one channel's standard deviation σ.

A sum of squares over N complex channels has a non-central chi distribution with 2N degrees of
freedom (Constantinides et al. 1997). N = 1 is Rician, and N = ½ the absolute value of a real
image. Correlated channels behave as fewer, so N need not be whole. N = 0 stands for Gaussian
noise, which has no floor.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammaln, i0e

from hydiprep.numerics.kernels import helper, kernel

# Numbers of channels. A measured number is kept between the fewest and the most.
GAUSSIAN, FEWEST_CHANNELS, RICIAN, MOST_CHANNELS = 0.0, 0.5, 1.0, 128.0
# The tables cover means up to 128 σ, in steps of σ/128. A higher mean takes the last entry.
_TABLE_END, _TABLE_SIZE = 128.0, 16385
_GRID = np.linspace(0, _TABLE_END, _TABLE_SIZE)


def floor(channels: float) -> float:
    """Return the mean where there is no signal."""
    return float(np.sqrt(2) * np.exp(gammaln(channels + 0.5) - gammaln(channels)))


def mean_magnitude(amplitude: np.ndarray, channels: float) -> np.ndarray:
    if channels == GAUSSIAN:
        return amplitude
    # √x = ∫ (1 − exp(−tx)) t^(−3/2) dt / 2√π, and the mean of exp(−tx) has a closed form. The
    # usual hypergeometric function loses all precision in SciPy for many channels.
    step = 0.5
    t = np.exp(np.arange(-64, 56, step))
    exponent = channels * np.log1p(2 * t) + np.multiply.outer(amplitude**2, t / (1 + 2 * t))
    return -np.expm1(-exponent) @ t**-0.5 * step / (2 * np.sqrt(np.pi))


def ratio_at_floor(channels: float) -> float:
    """Return the mean over the standard deviation where there is no signal."""
    return floor(channels) / float(np.sqrt(2 * channels - floor(channels) ** 2))


def channels_from_ratio(mean_over_sd: float) -> float:
    """Return the N at which pure noise has this ratio of its mean to its standard deviation."""
    candidates = np.geomspace(FEWEST_CHANNELS, MOST_CHANNELS, 400)
    return float(np.interp(mean_over_sd, list(map(ratio_at_floor, candidates)), candidates))


def bias_at(mean: np.ndarray, channels: float) -> np.ndarray:
    """Return by how much a mean magnitude exceeds the amplitude behind it."""
    return _lookup(_tables(channels)[0], mean)


def variance_at(mean: np.ndarray, channels: float) -> np.ndarray:
    """Return the variance of magnitudes that have this mean (Koay and Basser 2006)."""
    return _lookup(variance_table(channels), mean)


def variance_table(channels: float) -> np.ndarray:
    """Return `variance_at` as a table, for kernels to `look_up`."""
    return _tables(channels)[1]


def thresholding_loss_at(mean: np.ndarray, channels: float) -> np.ndarray:
    """Return by how much a mean exceeds that of the same signal's thresholded Rician magnitudes.

    The threshold is twice the Rician floor, and magnitudes under it count as zero.
    """
    return _lookup(_tables(channels)[2], mean)


@lru_cache(maxsize=32)
def _tables(channels: float) -> np.ndarray:
    nodes = _TABLE_END * np.linspace(0, 1, 1500) ** 2
    means = mean_magnitude(nodes, channels)
    # Near the floor it is the squared amplitude that follows the mean linearly.
    amplitude = np.sqrt(np.interp(_GRID**2, means**2, nodes**2))
    mean = np.maximum(_GRID, floor(channels))
    variance = 2 * channels + nodes**2 - means**2 if channels else np.ones(len(nodes))
    threshold = 2 * floor(RICIAN)
    low = (np.arange(128)[:, None] + 0.5) * (threshold / 128)
    density = low * np.exp(-((low - nodes) ** 2) / 2) * i0e(low * nodes)
    kept = mean_magnitude(nodes, RICIAN) - threshold * np.mean(low * density, axis=0)
    columns = (
        mean - amplitude,
        np.interp(amplitude, nodes, variance),
        mean - np.interp(amplitude, nodes, kept),
    )
    return np.array(columns, np.float32)


def _lookup(table: np.ndarray, mean: np.ndarray) -> np.ndarray:
    values = np.array(mean, np.float32, order="C")
    _interpolate(table, values.reshape(-1))
    return values


@kernel
def _interpolate(table: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = look_up(table, values[i])


@helper
def look_up(table: np.ndarray, mean: float) -> float:
    position = mean * ((_TABLE_SIZE - 1) / _TABLE_END)
    position = min(position, _TABLE_SIZE - 1.001) if position > 0 else 0.0
    below = int(position)
    return table[below] + (position - below) * (table[below + 1] - table[below])
