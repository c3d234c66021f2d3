"""The slope at b = 0 of a decay that is sampled only further out.

A few shells do not determine that slope, so it is estimated as what tissues with such a profile
have on average. The profile is split into a single exponential, of rate ρ, and the residuals r:

    slope = ρ · (1 + Σᵢ rᵢ · (uᵢ(ρ) + r₁ · vᵢ(ρ)))

A single exponential leaves no residuals, and so is exact. The functions u and v are piecewise
linear in log ρ. They are fitted once for a protocol, by least squares, to noisy tissues drawn from
`hydiprep.numerics.mixtures`.
"""

import numpy as np
from scipy.special import ndtri

from hydiprep.numerics import mixtures
from hydiprep.numerics.kernels import kernel

_TISSUES = 16384  # a tenth of a second's work; far fewer leave their own scatter in u and v
# The fit is made for one usual SNR, so that a slope does not depend on the estimated noise.
_SNR = 25.0
# Errors that no averaging removes, as shares of S0: drift and what is left of the noise floor, and
# along one axis also the harmonics' ringing.
_MEAN_ERROR, _AXIS_ERROR = 0.004, 0.01
# A region's mean loses the noise and keeps the bias, so variance counts for less than squared bias.
# Its weight goes as a power of the number of b0s: with few it would otherwise swamp the bias.
_VARIANCE_WEIGHT, _VARIANCE_POWER = 0.17, 0.5
_KNOT_STEP = 0.25  # in log ρ; closer knots leave fewer tissues to determine each
_SMOOTHING, _RIDGE = 1e-4, 1e-6  # they decide only at rates that few tissues of the prior have
_RATE_RANGE = 0.02, 6.0  # b·ρ at the last and the first shell; noise hides any rate beyond
_LEAST_RATIO = 0.5  # of the slope to ρ. No mixture has under 1, but noise must scatter both ways.


class SlopeEstimator:
    """Estimates −E′(0)/E(0) from profiles at fixed b-values.

    Parameters
    ----------
    bvals : array (n,)
        Rising from zero, in any unit.
    prior : mixtures.Decays
        The tissues to expect.
    noise : array (tissues, n)
        A draw of noise for each of their profiles.
    variance_weight : float
        What the estimate's variance costs, where its squared bias costs 1.
    """

    def __init__(
        self, bvals: np.ndarray, prior: mixtures.Decays, noise: np.ndarray, variance_weight: float
    ) -> None:
        self._bvals = bvals[1:]
        # Each shell then adds about as much to ρ, as long as it has signal.
        self._weights = 1 / (self._bvals + bvals[-1] / 100)
        slowest, fastest = _RATE_RANGE[0] / bvals[-1], _RATE_RANGE[1] / bvals[1]
        self._log_rates = np.linspace(np.log(fastest), np.log(slowest), 1024)
        self._sums = np.exp(-np.outer(np.exp(self._log_rates), self._bvals)) @ self._weights
        self._n_knots = int(np.log(fastest / slowest) / _KNOT_STEP) + 2
        self._table = self._fit(prior, noise, variance_weight)

    def __call__(self, profiles: np.ndarray) -> np.ndarray:
        """Return the slope of each of voxels × b-values."""
        rate, knot, terms = self._expand(profiles)
        slope = rate + np.einsum("vt,vt->v", terms, self._table[knot])
        # What is too fast for the first shell cannot be told from the noise of b0.
        highest = np.maximum(rate, mixtures.VISIBLE / self._bvals[0])
        return np.clip(slope, _LEAST_RATIO * rate, highest)

    def _expand(self, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ρ, the knot before it, and what multiplies u and v at that knot and the next."""
        decay = profiles[:, 1:] / profiles[:, :1]
        log_rate = np.interp(decay @ self._weights, self._sums, self._log_rates)
        rate = np.exp(log_rate)[:, None]
        residuals = decay - np.exp(-rate * self._bvals)
        terms = rate * np.hstack([residuals, residuals * residuals[:, :1]])
        position = np.nan_to_num(self._log_rates[0] - log_rate) / _KNOT_STEP
        knot = position.astype(np.intp)
        onwards = (position - knot)[:, None]
        return rate[:, 0], knot, np.hstack([terms * (1 - onwards), terms * onwards])

    def _fit(self, prior: mixtures.Decays, noise: np.ndarray, variance_weight: float) -> np.ndarray:
        """Return u and v of each pair of knots, for the least squared bias plus weighted variance.

        With the noise added and subtracted, half the sum of the two relative errors is the bias,
        and half their difference is the scatter.
        """
        pair = [self._expand(prior.profiles + sign * noise) for sign in (1, -1)]
        rates, knots, terms = (np.array(part) for part in zip(*pair, strict=True))
        width = terms.shape[2] // 2
        normal, vector = np.zeros((self._n_knots * width,) * 2), np.zeros(self._n_knots * width)
        costs = np.array([[1, 1], [1, 1]]) + variance_weight * np.array([[1, -1], [-1, 1]])
        errors = costs @ (1 - rates / prior.slopes)
        _accumulate(terms / prior.slopes[:, None], knots * width, errors, costs, normal, vector)
        steps = np.diff(np.eye(self._n_knots), axis=0)
        penalty = _SMOOTHING * steps.T @ steps + _RIDGE * np.eye(self._n_knots)
        normal += np.kron(penalty, np.eye(width))
        table = np.linalg.solve(normal, vector).reshape(-1, width)
        return np.hstack([table[:-1], table[1:]])


def slope_estimators(
    bvals: np.ndarray, mean_noise: np.ndarray, axis_noise: np.ndarray, order: int
) -> list[SlopeEstimator]:
    """Return the estimators of the mean, the axial and the radial diffusivity.

    Parameters
    ----------
    bvals : array (n,)
        Rising from zero.
    mean_noise, axis_noise : array (n, n)
        The covariance of the spherical mean's profile and of a profile along one axis, if each
        sample has a variance of 1.
    order : int
        The highest degree of spherical harmonics in the profiles along an axis.

    Returns
    -------
    list of SlopeEstimator
    """
    draws = mixtures.even_draws(_TISSUES, mixtures.DIMENSIONS + len(bvals))
    priors = mixtures.prior_decays(bvals, draws[: mixtures.DIMENSIONS], order)
    normal = ndtri(draws[mixtures.DIMENSIONS :])
    weight = _VARIANCE_WEIGHT / mean_noise[0, 0] ** _VARIANCE_POWER
    of_mean, of_axis = (
        (np.linalg.cholesky(noise / _SNR**2 + error**2 * np.eye(len(bvals))) @ normal).T
        for noise, error in ((mean_noise, _MEAN_ERROR), (axis_noise, _AXIS_ERROR))
    )
    pairs = zip(priors, (of_mean, of_axis, of_axis), strict=True)
    return [SlopeEstimator(bvals, prior, noise, weight) for prior, noise in pairs]


@kernel
def _accumulate(
    terms: np.ndarray,
    starts: np.ndarray,
    errors: np.ndarray,
    costs: np.ndarray,
    normal: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Add up the normal equations, in which a profile touches only the terms of two knots."""
    width = terms.shape[2]
    for tissue in range(terms.shape[1]):
        for first in range(2):
            for i in range(width):
                row, term = starts[first, tissue] + i, terms[first, tissue, i]
                vector[row] += term * errors[first, tissue]
                for second in range(2):
                    start, scale = np.uint64(starts[second, tissue]), term * costs[first, second]
                    for j in range(width):
                        normal[row, start + np.uint64(j)] += scale * terms[second, tissue, j]
