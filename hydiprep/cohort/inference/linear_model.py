"""A linear model of scans, with a random intercept for each subject that has several.

The sum of a subject's scans and the differences between them are independent of each other. After
a rotation into sums and differences, the mixed model is therefore a weighted regression with one
unknown: the ratio of the variance between subjects to the variance within them.

The MixedLM of statsmodels gives the same estimates. It is not used because it takes its p-values
from the normal distribution, which makes them too small in a small cohort.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import helmert
from scipy.optimize import minimize_scalar
from statsmodels.regression.linear_model import WLS

# The range in which the logarithm of the variance ratio is sought. Beyond it, one of the two
# variances is negligible beside the other.
_LOG_RATIO_BOUNDS = -12.0, 12.0
_LOG_RATIO_TOLERANCE = 1e-5
# A smaller gain in deviance, or a smaller singular value of unit columns, is rounding error.
_ROUNDING = 1e-8
# An SD below this fraction of the values is rounding error too, since the tables hold seven digits.
_MIN_RELATIVE_SD = 1e-7
# The upper end of a two-sided 95% confidence interval.
_UPPER_QUANTILE = 0.975


class Estimate(NamedTuple):
    """One coefficient. ``total_sd`` is the residual SD, within and between subjects together."""

    effect: float
    se: float
    ci_low: float
    ci_high: float
    t: float
    p: float
    df: float
    total_sd: float


class LinearModel:
    """One design, which can be fitted to many sets of values.

    Parameters
    ----------
    design : ndarray, shape (scans, terms)
        Of full rank.
    subjects : ndarray, shape (scans,)
        The subject of each scan.

    Attributes
    ----------
    is_mixed : bool
        Whether any subject has several scans.
    is_determined : bool
        Whether two degrees of freedom are left, both among the scans and among the subjects.
    """

    def __init__(self, design: np.ndarray, subjects: np.ndarray) -> None:
        scans_by_subject = [np.flatnonzero(subjects == name) for name in np.unique(subjects)]
        # Subjects with the same number of scans share a rotation, which is a Helmert matrix.
        self._groups = []
        loadings = []
        for n_scans in sorted({len(scans) for scans in scans_by_subject}):
            rows = np.array([scans for scans in scans_by_subject if len(scans) == n_scans])
            self._groups.append((rows, helmert(n_scans, full=True)))
            loadings += [n_scans, *[0] * (n_scans - 1)] * len(rows)
        # How much of the variance between subjects each rotated row has: n times it for the sum of
        # n scans, and none for a difference.
        self._loadings = np.array(loadings, float)
        self._design = self._rotate(design)

        n_rows, n_terms = design.shape
        differences = self._design[self._loadings == 0]
        self.is_mixed = len(differences) > 0
        n_between_terms = n_terms
        if self.is_mixed:
            scaled = differences / np.linalg.norm(design, axis=0)
            n_between_terms -= int(np.linalg.matrix_rank(scaled, tol=_ROUNDING))
        self.is_determined = len(scans_by_subject) > n_between_terms + 1 and n_rows > n_terms + 1

    def fit(self, values: np.ndarray, terms: list[int]) -> list[Estimate] | None:
        """Return the estimates of some terms, or None if the values have no residual variance."""
        size = np.abs(values).max()
        if not values.std() > _MIN_RELATIVE_SD * size:
            return None
        rotated = self._rotate(values / size)
        ratio = self._variance_ratio(rotated) if self.is_mixed else 0.0
        weights = 1 / (1 + ratio * self._loadings)
        result = WLS(rotated, self._design, weights).fit()
        total_variance = result.scale * (1 + ratio)
        if not total_variance > _MIN_RELATIVE_SD**2:
            return None
        if ratio:
            dfs = self._satterthwaite(weights, result.normalized_cov_params)
        else:
            dfs = np.full(len(result.params), result.df_resid)

        total_sd = size * np.sqrt(total_variance)
        estimates = []
        for term in terms:
            effect = size * result.params[term]
            se = size * result.bse[term]
            t, df = effect / se, dfs[term]
            p = 2 * stats.t.sf(abs(t), df)
            margin = se * stats.t.ppf(_UPPER_QUANTILE, df)
            estimates.append(
                Estimate(effect, se, effect - margin, effect + margin, t, p, df, total_sd)
            )
        return estimates

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficient of every term. This works even if the model fits exactly."""
        rotated = self._rotate(values)
        ordinary = np.linalg.lstsq(self._design, rotated)[0]
        residuals = rotated - self._design @ ordinary
        if not residuals.std() > _MIN_RELATIVE_SD * np.abs(values).max():
            return ordinary
        ratio = self._variance_ratio(residuals / residuals.std())
        root_weights = (1 + ratio * self._loadings) ** -0.5
        return np.linalg.lstsq(self._design * root_weights[:, None], rotated * root_weights)[0]

    def _rotate(self, values: np.ndarray) -> np.ndarray:
        """Replace the rows of each subject's scans by their sum and their differences."""
        parts = []
        for rows, rotation in self._groups:
            rotated = np.einsum("ij,sj...->si...", rotation, values[rows])
            parts.append(rotated.reshape(-1, *values.shape[1:]))
        return np.concatenate(parts)

    def _variance_ratio(self, values: np.ndarray) -> float:
        """Return the ratio that maximises the restricted likelihood (REML), which may be zero."""
        augmented = np.column_stack([self._design, values])
        loadings, counts = np.unique(self._loadings, return_counts=True)
        # Rows with the same loading have the same weight, so their products are summed only once.
        row_sets = [self._loadings == loading for loading in loadings]
        products = np.array([augmented[rows].T @ augmented[rows] for rows in row_sets])
        residual_df = len(values) - self._design.shape[1]

        def deviance(log_ratio: float) -> float:
            variances = 1 + np.exp(log_ratio) * loadings
            weighted = np.tensordot(1 / variances, products, 1)
            log_det_design = np.linalg.slogdet(weighted[:-1, :-1])[1]
            log_residual = np.linalg.slogdet(weighted)[1] - log_det_design
            return counts @ np.log(variances) + log_det_design + residual_df * log_residual

        best = minimize_scalar(
            deviance, bounds=_LOG_RATIO_BOUNDS, options={"xatol": _LOG_RATIO_TOLERANCE}
        )
        if best.fun < deviance(-np.inf) - _ROUNDING:
            return float(np.exp(best.x))
        return 0.0

    def _satterthwaite(self, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return each term's degrees of freedom, from the uncertainty of its variance."""
        design = self._design
        # The derivatives of each row's variance, by the variances within and between subjects.
        slopes = np.array([np.ones(len(weights)), self._loadings])
        leverage = weights * np.sum(design @ covariance * design, axis=1)
        changes = np.array(
            [covariance @ (design.T * weights**2 * slope) @ design for slope in slopes]
        )
        # Twice the Fisher information of those two variances.
        information = slopes * weights**2 * (1 - 2 * leverage) @ slopes.T
        information += np.einsum("aij,bji->ab", changes, changes)
        # The derivatives of each term's variance by them.
        gradient = np.einsum("aij,ji->ai", changes, covariance)
        # Scale the information to a unit diagonal, so that its inverse is accurate.
        scale = np.sqrt(np.diag(information))[:, None]
        inverse = np.linalg.pinv(information / (scale * scale.T))
        uncertainty = np.einsum("ai,ab,bi->i", gradient / scale, inverse, gradient / scale)
        return np.clip(np.diag(covariance) ** 2 / uncertainty, 1, len(design) - design.shape[1])
