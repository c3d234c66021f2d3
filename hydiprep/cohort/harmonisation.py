"""ComBat (Johnson, Li and Rabinovic 2007; Fortin et al. 2017), with missing values."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from hydiprep.errors import UsageError


def combat(
    values: np.ndarray, sites: Sequence[str], covariates: np.ndarray | None = None
) -> np.ndarray:
    """Remove each site's shift and scale from a table of values, and keep the covariates' effects.

    Parameters
    ----------
    values : ndarray, shape (scans, features)
        NaN where a value is missing. Features should be alike, such as one measure in several
        regions: a site's effects are shrunk towards their mean over the features.
    sites : sequence of str, length scans
        The site of each scan.
    covariates : ndarray, shape (scans, terms) or (scans,), optional
        Numbers such as age, or columns of 0 and 1 for categories. Add no constant column.

    Returns
    -------
    ndarray, shape (scans, features)
        In the units of ``values``. NaN stays NaN. A value becomes NaN if its site has no second one
        of that feature, or if too few scans have the feature to fit the design.

    Raises
    ------
    UsageError
        If a site has only one scan, or the covariates cannot be told from the sites or each other.

    Examples
    --------
    The sites' means are 2 and 12. Both move to the common mean:

    >>> values = np.array([[1.0], [3.0], [11.0], [13.0]])
    >>> harmonised = combat(values, ["a", "a", "b", "b"])
    >>> round(float(harmonised[:2].mean()), 2), round(float(harmonised[2:].mean()), 2)
    (7.0, 7.0)
    """
    values = np.asarray(values, float)
    membership = np.array(sites)[:, None] == np.unique(sites)
    covariates = values[:, :0] if covariates is None else np.reshape(covariates, (len(values), -1))
    if membership.sum(axis=0).min() < 2:
        raise UsageError("every site needs at least two scans")
    if not is_separable(membership, covariates):
        raise UsageError("the covariates are confounded with site, or with each other")
    known = np.isfinite(values)
    known &= membership @ (membership.T.astype(int) @ known >= 2)
    expected, spread = _standardise(values, known, membership, covariates)
    with np.errstate(all="ignore"):
        scores = np.where(known & (spread > 0), (values - expected) / spread, np.nan)
    # Shifts are relative to the sites that have a feature, so only like features share a prior.
    patterns, kinds = np.unique(membership.T.astype(int) @ known > 0, axis=1, return_inverse=True)
    for kind, site in product(range(patterns.shape[1]), membership.T):
        block = np.ix_(site, kinds.ravel() == kind)
        scores[block] = _adjust(scores[block])
    # A feature that never varies, or that one site alone has, has nothing to remove.
    untouched = (spread == 0) | (patterns.sum(axis=0)[kinds.ravel()] == 1)
    return np.where(known & untouched, values, scores * spread + expected)


def is_separable(membership: np.ndarray, covariates: np.ndarray) -> bool:
    """Whether sites and covariates can be told apart, with a degree of freedom to spare."""
    centred = covariates - covariates.mean(axis=0)
    design = np.hstack([membership, centred / np.maximum(centred.std(axis=0), 1e-300)])
    return len(design) > design.shape[1] == np.linalg.matrix_rank(design, tol=1e-6)


def _standardise(
    values: np.ndarray, known: np.ndarray, membership: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's expectation without its site, and each feature's pooled spread."""
    expected, spread = np.full(values.shape, np.nan), np.full(values.shape[1], np.nan)
    for feature, rows in enumerate(known.T):
        sites = membership[rows][:, membership[rows].any(axis=0)]
        varying = independent_columns(covariates[rows])
        if not rows.any() or not is_separable(sites, varying):
            continue
        observed, design = values[rows, feature], np.hstack([sites, varying])
        effects = np.linalg.lstsq(design, observed)[0]
        expected[rows, feature] = (
            sites.mean(axis=0) @ effects[: sites.shape[1]] + varying @ effects[sites.shape[1] :]
        )
        scatter = np.sqrt(np.mean((observed - design @ effects) ** 2))
        spread[feature] = scatter if scatter > 1e-10 * np.abs(observed).max() else 0
    return expected, spread


def independent_columns(columns: np.ndarray) -> np.ndarray:
    """Drop the columns that say nothing new, as when none of these scans has some level."""
    kept, everyone = columns[:, :0], np.ones((len(columns), 1))
    if not len(columns):
        return kept
    for column in columns.T:
        trial = np.column_stack([kept, column])
        if is_separable(everyone, trial):
            kept = trial
    return kept


def _adjust(scores: np.ndarray) -> np.ndarray:
    """Remove one site's empirical Bayes estimates of shift and scale."""
    count = np.isfinite(scores).sum(axis=0)
    used, count = count >= 2, count[count >= 2]
    if not used.any():
        return scores
    own = scores[:, used]
    shift, variance = np.nanmean(own, axis=0), np.nanvar(own, axis=0, ddof=1)
    if len(shift) > 1 and shift.var() > 1e-20 and variance.var() > 1e-20:
        measured, prior_mean, prior_variance = shift, shift.mean(), shift.var(ddof=1)
        # An inverse gamma prior on the variance, by the method of moments.
        shape = 2 + variance.mean() ** 2 / variance.var(ddof=1)
        rate = variance.mean() * (shape - 1)
        for _ in range(200):
            before = variance
            shift = (count * prior_variance * measured + variance * prior_mean) / (
                count * prior_variance + variance
            )
            variance = (np.nansum((own - shift) ** 2, axis=0) / 2 + rate) / (count / 2 + shape - 1)
            if np.allclose(variance, before, rtol=1e-8, atol=0):
                break
    adjusted = scores.copy()
    adjusted[:, used] = (own - shift) / np.sqrt(np.where(variance > 1e-20, variance, 1))
    return adjusted
