"""A linear model of scans, with a random intercept for each subject that has several.

Within a subject, the scans' sum and their differences are independent. In those terms the mixed
model is a weighted regression with one unknown ratio, of the variance between subjects to that
within. statsmodels' MixedLM gives the same estimates, but takes its p-values from the normal
distribution, which makes them too small in a small cohort.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import helmert
from scipy.optimize import minimize_scalar
from statsmodels.regression.linear_model import WLS

_LOG_RATIOS = -12.0, 12.0  # beyond them, one of the two variances is nothing beside the other
_LEAST_SCATTER = 1e-7  # of the values; the tables hold seven digits


class Estimate(NamedTuple):
    """One coefficient. ``scatter`` is the SD of a scan about the model, between subjects too."""

    effect: float
    se: float
    ci_low: float
    ci_high: float
    t: float
    p: float
    df: float
    scatter: float


class LinearModel:
    """``design`` is scans × terms, of full rank; ``subjects`` names the subject of each scan."""

    def __init__(self, design: np.ndarray, subjects: np.ndarray) -> None:
        scans = [np.flatnonzero(subjects == own) for own in np.unique(subjects)]
        counts = np.array([len(own) for own in scans])
        self._groups = [
            (np.array([own for own in scans if len(own) == count]), helmert(count, full=True))
            for count in np.unique(counts)
        ]
        # Each row's share of the variance between subjects: n for a sum, and 0 for a difference.
        self._loads = np.concatenate(
            [np.tile(np.eye(len(turn))[0] * len(turn), len(rows)) for rows, turn in self._groups]
        )
        self._design = self._turned(design)
        within = self._design[self._loads == 0]
        self.is_mixed = len(within) > 0
        only_between = design.shape[1] - (_rank(within, design) if self.is_mixed else 0)
        # Two degrees of freedom must be left, among the scans and among the subjects.
        self.is_determined = len(scans) > only_between + 1 and len(design) > design.shape[1] + 1

    def _turned(self, values: np.ndarray) -> np.ndarray:
        parts = (np.einsum("ij,sj...->si...", turn, values[rows]) for rows, turn in self._groups)
        return np.concatenate([part.reshape(-1, *values.shape[1:]) for part in parts])

    def fit(self, values: np.ndarray, terms: list[int]) -> list[Estimate] | None:
        """Return the estimates of some terms, or None if the values do not scatter."""
        size = np.abs(values).max()
        if not values.std() > _LEAST_SCATTER * size:
            return None
        turned = self._turned(values / size)
        ratio = self._variance_ratio(turned) if self.is_mixed else 0.0
        weights = 1 / (1 + ratio * self._loads)
        found = WLS(turned, self._design, weights).fit()
        if not found.scale * (1 + ratio) > _LEAST_SCATTER**2:
            return None
        freedom = np.full(len(found.params), found.df_resid)
        if ratio:
            freedom = self._satterthwaite(weights, found.normalized_cov_params)
        scatter, estimates = size * np.sqrt(found.scale * (1 + ratio)), []
        for term in terms:
            effect, se, df = size * found.params[term], size * found.bse[term], freedom[term]
            reach, p = se * stats.t.ppf(0.975, df), 2 * stats.t.sf(abs(effect / se), df)
            estimates.append(
                Estimate(effect, se, effect - reach, effect + reach, effect / se, p, df, scatter)
            )
        return estimates

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return every term's estimate alone, which needs no scatter."""
        turned = self._turned(values)
        plain = np.linalg.lstsq(self._design, turned)[0]
        residual = turned - self._design @ plain
        if not residual.std() > _LEAST_SCATTER * np.abs(values).max():
            return plain
        roots = (1 + self._variance_ratio(residual / residual.std()) * self._loads) ** -0.5
        return np.linalg.lstsq(self._design * roots[:, None], turned * roots)[0]

    def _variance_ratio(self, values: np.ndarray) -> float:
        """Maximise the restricted likelihood. A ratio at its lower end is taken as zero."""
        both = np.column_stack([self._design, values])
        loads = np.unique(self._loads)
        counts = np.array([np.sum(self._loads == load) for load in loads])
        squares = np.array([both[self._loads == k].T @ both[self._loads == k] for k in loads])
        spare = len(values) - self._design.shape[1]

        def deviance(log_ratio: float) -> float:
            variances = 1 + np.exp(log_ratio) * loads
            weighted = np.tensordot(1 / variances, squares, 1)
            of_design = np.linalg.slogdet(weighted[:-1, :-1])[1]
            log_residual = np.linalg.slogdet(weighted)[1] - of_design
            return counts @ np.log(variances) + of_design + spare * log_residual

        best = minimize_scalar(deviance, bounds=_LOG_RATIOS, options={"xatol": 1e-5})
        return float(np.exp(best.x)) if best.fun < deviance(-np.inf) - 1e-8 else 0.0

    def _satterthwaite(self, weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return each term's degrees of freedom, from how surely its variance is known."""
        design, slopes = self._design, np.array([np.ones(len(weights)), self._loads])
        leverage = weights * np.sum(design @ covariance * design, axis=1)
        changes = np.array([covariance @ (design.T * weights**2 * own) @ design for own in slopes])
        information = slopes * weights**2 * (1 - 2 * leverage) @ slopes.T
        information += np.einsum("aij,bji->ab", changes, changes)
        gradient = np.einsum("aij,ji->ai", changes, covariance)
        scale = np.sqrt(np.diag(information))[:, None]
        inverse = np.linalg.pinv(information / (scale * scale.T))
        spread = np.einsum("ai,ab,bi->i", gradient / scale, inverse, gradient / scale)
        return np.clip(np.diag(covariance) ** 2 / spread, 1, len(design) - design.shape[1])


def _rank(rows: np.ndarray, design: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows / np.linalg.norm(design, axis=0), tol=1e-8))
