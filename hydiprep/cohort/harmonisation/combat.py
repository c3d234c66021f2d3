"""ComBat (Johnson, Li and Rabinovic 2007; Fortin et al. 2017), with missing values."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from hydiprep.errors import UsageError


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
        NaN where a value is missing. Features should be alike, such as one measure in several
        regions: a site's effects are shrunk towards their mean over the features.
    sites : sequence of str, length scans
        The site of each scan.
    covariates : ndarray, shape (scans, terms) or (scans,), optional
        Numbers such as age, or columns of 0 and 1 for categories. Add no constant column.
    subjects : sequence of str, length scans, optional
        The subject of each scan. If some have several, the effects come from a mixed model, so a
        subject counts once, and one who was scanned at two sites shows how those differ.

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
    covariates = values[:, :0] if covariates is None else np.reshape(covariates, (len(values), -1))
    return learn_combat(values, sites, covariates, subjects).apply(values, sites, covariates)


class Combat(NamedTuple):
    """What was learnt of some features. A site's shift is NaN for those that it could not show."""

    sites: list[str]
    means: np.ndarray  # features
    effects: np.ndarray  # covariates × features
    spreads: np.ndarray  # features
    shifts: np.ndarray  # sites × features, in spreads
    scales: np.ndarray  # sites × features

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
    """Learn from scans × features; see `combat`."""
    names = np.unique(sites)
    membership = np.array(sites)[:, None] == names
    owners = (
        np.arange(len(values)) if subjects is None else np.unique(subjects, return_inverse=True)[1]
    )
    if membership.sum(axis=0).min() < 2:
        raise UsageError("every site needs at least two scans")
    if not is_separable(membership, covariates):
        raise UsageError("the covariates are confounded with site, or with each other")
    known = np.isfinite(values)
    counts = np.array([_count_subjects(known[site], owners[site]) for site in membership.T])
    present = counts >= 2
    known &= membership @ present
    means, effects, spreads, shifts = _standardise(values, known, membership, covariates, owners)
    # A feature that never varies, or that one site alone has, has nothing to remove.
    untouched = (spreads == 0) | (present.sum(axis=0) == 1)
    with np.errstate(all="ignore"):
        scores = np.where(
            known & (spreads > 0), (values - means - covariates @ effects) / spreads, np.nan
        )
        shifts /= spreads
    scales = np.ones(shifts.shape)
    # Shifts are relative to the sites that have a feature, so only like features share a prior.
    kinds = np.unique(present, axis=1, return_inverse=True)[1].ravel()
    for kind, site in product(np.unique(kinds), range(len(names))):
        own = np.flatnonzero((kinds == kind) & present[site] & (spreads > 0))
        block = scores[np.ix_(membership[:, site], own)]
        shifts[site, own], scales[site, own] = _shrink(block, shifts[site, own], counts[site, own])
    means[untouched], effects[:, untouched], spreads[untouched] = 0, 0, 1
    shifts[:, untouched], scales[:, untouched] = 0, 1
    shifts[~present] = np.nan
    return Combat(list(map(str, names)), means, effects, spreads, shifts, scales)


def _count_subjects(known: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Return how many subjects have each feature."""
    has = np.zeros((owners.max() + 1, known.shape[1]), bool)
    np.logical_or.at(has, owners, known)
    return has.sum(axis=0)


def is_separable(membership: np.ndarray, covariates: np.ndarray) -> bool:
    """Whether sites and covariates can be told apart, with a degree of freedom to spare."""
    centred = covariates - covariates.mean(axis=0)
    design = np.hstack([membership, centred / np.maximum(centred.std(axis=0), 1e-300)])
    return len(design) > design.shape[1] == np.linalg.matrix_rank(design, tol=1e-6)


def _standardise(
    values: np.ndarray,
    known: np.ndarray,
    membership: np.ndarray,
    covariates: np.ndarray,
    owners: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each feature's mean, covariates' effects, pooled spread and sites' shifts."""
    means, spreads = np.full((2, values.shape[1]), np.nan)
    effects = np.zeros((covariates.shape[1], values.shape[1]))
    shifts = np.full((membership.shape[1], values.shape[1]), np.nan)
    fits: dict[bytes, Any] = {}
    for feature, rows in enumerate(known.T):
        if rows.tobytes() not in fits:
            fits[rows.tobytes()] = _prepare_fit(membership[rows], covariates[rows], owners[rows])
        if not (prepared := fits[rows.tobytes()]):
            continue
        sites, varying, design, solve = prepared
        observed = values[rows, feature]
        found = solve(observed)
        of_sites, effects[varying, feature] = found[: len(sites)], found[len(sites) :]
        means[feature] = design[:, : len(sites)].mean(axis=0) @ of_sites
        shifts[sites, feature] = of_sites - means[feature]
        scatter = np.sqrt(np.mean((observed - design @ found) ** 2))
        spreads[feature] = scatter if scatter > 1e-10 * np.abs(observed).max() else 0
    return means, effects, spreads, shifts


def _prepare_fit(membership: np.ndarray, covariates: np.ndarray, owners: np.ndarray) -> Any:
    """Return the sites and covariates that some scans show, their design, and its solver."""
    sites, varying = np.flatnonzero(membership.any(axis=0)), _independent(covariates)
    if not len(owners) or not is_separable(membership[:, sites], covariates[:, varying]):
        return None
    design = np.hstack([membership[:, sites], covariates[:, varying]])
    if len(set(owners)) == len(owners):
        return sites, varying, design, lambda values: np.linalg.lstsq(design, values)[0]
    from hydiprep.cohort.inference.linear_model import (
        LinearModel,  # statsmodels takes a second to load
    )

    return sites, varying, design, LinearModel(design, owners).coefficients


def independent_columns(columns: np.ndarray) -> np.ndarray:
    """Drop the columns that say nothing new, as when none of these scans has some level."""
    return columns[:, _independent(columns)]


def _independent(columns: np.ndarray) -> list[int]:
    kept: list[int] = []
    for column in range(columns.shape[1] if len(columns) else 0):
        if is_separable(np.ones((len(columns), 1)), columns[:, [*kept, column]]):
            kept.append(column)
    return kept


def _shrink(
    scores: np.ndarray, measured: np.ndarray, subjects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one site's empirical Bayes shift and scale. A subject counts once, with any scans."""
    if not scores.shape[1]:
        return measured, np.ones(0)

    def squares(shift: np.ndarray) -> np.ndarray:
        return subjects * np.nanmean((scores - shift) ** 2, axis=0)

    shift, variance = measured, squares(measured) / (subjects - 1)
    if len(shift) > 1 and shift.var() > 1e-20 and variance.var() > 1e-20:
        prior_mean, prior_variance = shift.mean(), shift.var(ddof=1)
        # An inverse gamma prior on the variance, by the method of moments.
        shape = 2 + variance.mean() ** 2 / variance.var(ddof=1)
        rate = variance.mean() * (shape - 1)
        for _ in range(200):
            before = variance
            shift = (subjects * prior_variance * measured + variance * prior_mean) / (
                subjects * prior_variance + variance
            )
            variance = (squares(shift) / 2 + rate) / (subjects / 2 + shape - 1)
            if np.allclose(variance, before, rtol=1e-8, atol=0):
                break
    return shift, np.sqrt(np.where(variance > 1e-20, variance, 1))
