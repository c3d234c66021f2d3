"""ComBat (Johnson, Li and Rabinovic 2007; Fortin et al. 2017), with missing values."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from hydiprep.cohort.matrices import independent_indices, is_separable
from hydiprep.errors import UsageError

# A residual SD below this fraction of the values is rounding error, so the feature is constant.
_MIN_RELATIVE_SD = 1e-10
# Likewise, a smaller variance of standardised values is taken as zero.
_MIN_VARIANCE = 1e-20
# The empirical Bayes iteration stops when the variances change less than the tables' seven digits.
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 200


def combat(
    values: np.ndarray,
    sites: Sequence[str],
    covariates: np.ndarray | None = None,
    subjects: Sequence[str] | None = None,
) -> np.ndarray:
    """Remove each site's shift and scale from a table of values, and keep the covariates' effects.

    Parameters
    ----------
    values : ndarray, shape (scans, features)
        NaN where a value is missing. The features should be alike, such as one measure in several
        regions, because a site's effects are shrunk towards their mean over the features.
    sites : sequence of str, length scans
        The site of each scan.
    covariates : ndarray, shape (scans, terms) or (scans,), optional
        Numbers such as age, or columns of 0 and 1 for categories. Add no constant column.
    subjects : sequence of str, length scans, optional
        The subject of each scan. If some subjects have several scans, the effects come from a mixed
        model. Each subject then counts once, and one who was scanned at two sites shows how those
        sites differ.

    Returns
    -------
    ndarray, shape (scans, features)
        In the units of ``values``. NaN stays NaN. A value becomes NaN if it is the only value of
        that feature at its site, or if too few scans have the feature to fit the design.

    Raises
    ------
    UsageError
        If a site has only one scan, or the covariates are confounded with the sites or each other.

    Examples
    --------
    The sites' means are 2 and 12. Both move to the common mean:

    >>> values = np.array([[1.0], [3.0], [11.0], [13.0]])
    >>> harmonised = combat(values, ["a", "a", "b", "b"])
    >>> round(float(harmonised[:2].mean()), 2), round(float(harmonised[2:].mean()), 2)
    (7.0, 7.0)
    """
    values = np.asarray(values, float)
    if covariates is None:
        covariates = np.zeros((len(values), 0))
    else:
        covariates = np.reshape(covariates, (len(values), -1))
    return learn_combat(values, sites, covariates, subjects).apply(values, sites, covariates)


class Combat(NamedTuple):
    """A fitted ComBat model.

    Attributes
    ----------
    sites : list of str
    means : ndarray, shape (features,)
    effects : ndarray, shape (covariates, features)
    spreads : ndarray, shape (features,)
        The pooled SD of the residuals.
    shifts : ndarray, shape (sites, features)
        In units of ``spreads``. NaN where a site has too few values of a feature.
    scales : ndarray, shape (sites, features)
    """

    sites: list[str]
    means: np.ndarray
    effects: np.ndarray
    spreads: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All fields except the sites. The last axis of each is that of the features."""
        return {name: getattr(self, name) for name in self._fields[1:]}

    def apply(self, values: np.ndarray, sites: Sequence[str], covariates: np.ndarray) -> np.ndarray:
        """Harmonise scans of known sites. Each scan's result depends on no other scan."""
        rows = [self.sites.index(str(site)) for site in sites]
        expected = self.means + covariates @ self.effects
        scores = (values - expected) / self.spreads
        return (scores - self.shifts[rows]) / self.scales[rows] * self.spreads + expected


def learn_combat(
    values: np.ndarray,
    sites: Sequence[str],
    covariates: np.ndarray,
    subjects: Sequence[str] | None = None,
) -> Combat:
    """Fit ComBat to a table of values. The arguments are those of `combat`."""
    site_names = np.unique(sites)
    membership = np.array(sites)[:, None] == site_names
    if subjects is None:
        subject_ids = np.arange(len(values))
    else:
        subject_ids = np.unique(subjects, return_inverse=True)[1]
    if membership.sum(axis=0).min() < 2:
        raise UsageError("every site needs at least two scans")
    if not is_separable(membership, covariates):
        raise UsageError("the covariates are confounded with site, or with each other")

    known = np.isfinite(values)
    n_subjects = np.array(
        [_count_subjects(known[at_site], subject_ids[at_site]) for at_site in membership.T]
    )
    site_has_feature = n_subjects >= 2
    known &= membership @ site_has_feature
    means, effects, spreads, shifts = _regress(values, known, membership, covariates, subject_ids)
    varies = spreads > 0
    with np.errstate(all="ignore"):
        scores = (values - means - covariates @ effects) / spreads
        scores = np.where(known & varies, scores, np.nan)
        shifts /= spreads

    # A shift is relative to the sites that have the feature. So only those features share a prior
    # that are present at the same sites.
    scales = np.ones(shifts.shape)
    patterns = np.unique(site_has_feature, axis=1, return_inverse=True)[1].ravel()
    for pattern, site in product(np.unique(patterns), range(len(site_names))):
        features = np.flatnonzero((patterns == pattern) & site_has_feature[site] & varies)
        site_scores = scores[np.ix_(membership[:, site], features)]
        shifts[site, features], scales[site, features] = _empirical_bayes(
            site_scores, shifts[site, features], n_subjects[site, features]
        )

    # A feature that is constant, or that only one site has, passes through unchanged.
    unchanged = (spreads == 0) | (site_has_feature.sum(axis=0) == 1)
    means[unchanged] = effects[:, unchanged] = shifts[:, unchanged] = 0
    spreads[unchanged] = scales[:, unchanged] = 1
    shifts[~site_has_feature] = np.nan
    return Combat([str(name) for name in site_names], means, effects, spreads, shifts, scales)


def _count_subjects(known: np.ndarray, subject_ids: np.ndarray) -> np.ndarray:
    """Return how many subjects have a value of each feature."""
    subject_has_feature = np.zeros((subject_ids.max() + 1, known.shape[1]), bool)
    np.logical_or.at(subject_has_feature, subject_ids, known)
    return subject_has_feature.sum(axis=0)


class _Regression:
    """The regression on site and covariates, for the scans that have some feature.

    ``sites`` and ``terms`` are the indices of the sites and covariates that these scans can show.
    """

    def __init__(
        self, membership: np.ndarray, covariates: np.ndarray, subject_ids: np.ndarray
    ) -> None:
        self.sites = np.flatnonzero(membership.any(axis=0))
        self.terms = independent_indices(covariates)
        membership, covariates = membership[:, self.sites], covariates[:, self.terms]
        self.design = np.hstack([membership, covariates])
        self.is_possible = len(subject_ids) > 0 and is_separable(membership, covariates)
        self._mixed_model = None
        if self.is_possible and len(set(subject_ids)) < len(subject_ids):
            # Imported only when needed, because statsmodels takes a second to load.
            from hydiprep.cohort.inference.linear_model import LinearModel

            self._mixed_model = LinearModel(self.design, subject_ids)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the sites, followed by those of the covariates."""
        if self._mixed_model:
            return self._mixed_model.coefficients(values)
        return np.linalg.lstsq(self.design, values)[0]


def _regress(
    values: np.ndarray,
    known: np.ndarray,
    membership: np.ndarray,
    covariates: np.ndarray,
    subject_ids: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each feature's mean, covariate effects, pooled SD and site shifts."""
    n_features = values.shape[1]
    means = np.full(n_features, np.nan)
    spreads = np.full(n_features, np.nan)
    effects = np.zeros((covariates.shape[1], n_features))
    shifts = np.full((membership.shape[1], n_features), np.nan)
    # Features that are known in the same scans share one regression.
    regressions: dict[bytes, _Regression] = {}
    for feature, rows in enumerate(known.T):
        pattern = rows.tobytes()
        if pattern not in regressions:
            regressions[pattern] = _Regression(
                membership[rows], covariates[rows], subject_ids[rows]
            )
        regression = regressions[pattern]
        if not regression.is_possible:
            continue
        observed = values[rows, feature]
        coefficients = regression.coefficients(observed)
        n_sites = len(regression.sites)
        site_means = coefficients[:n_sites]
        site_fractions = regression.design[:, :n_sites].mean(axis=0)
        means[feature] = site_fractions @ site_means
        shifts[regression.sites, feature] = site_means - means[feature]
        effects[regression.terms, feature] = coefficients[n_sites:]
        sd = np.sqrt(np.mean((observed - regression.design @ coefficients) ** 2))
        spreads[feature] = sd if sd > _MIN_RELATIVE_SD * np.abs(observed).max() else 0
    return means, effects, spreads, shifts


def _empirical_bayes(
    scores: np.ndarray, measured_shift: np.ndarray, n_subjects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shift and scale of each feature at one site, shrunk towards those of the others.

    ``scores`` holds the site's standardised values, as scans × features. A subject counts once,
    however many scans it has.
    """
    if not scores.shape[1]:
        return measured_shift, np.ones(0)

    def sum_of_squares(shift: np.ndarray) -> np.ndarray:
        return n_subjects * np.nanmean((scores - shift) ** 2, axis=0)

    shift = measured_shift
    variance = sum_of_squares(shift) / (n_subjects - 1)
    has_prior = len(shift) > 1 and shift.var() > _MIN_VARIANCE and variance.var() > _MIN_VARIANCE
    if has_prior:
        # A normal prior on the shift and an inverse gamma prior on the variance, both by the
        # method of moments.
        prior_mean, prior_variance = shift.mean(), shift.var(ddof=1)
        shape = 2 + variance.mean() ** 2 / variance.var(ddof=1)
        rate = variance.mean() * (shape - 1)
        weight = n_subjects * prior_variance
        for _ in range(_MAX_ITERATIONS):
            previous = variance
            shift = (weight * measured_shift + variance * prior_mean) / (weight + variance)
            variance = (sum_of_squares(shift) / 2 + rate) / (n_subjects / 2 + shape - 1)
            if np.allclose(variance, previous, rtol=_TOLERANCE, atol=0):
                break
    return shift, np.sqrt(np.where(variance > _MIN_VARIANCE, variance, 1))
