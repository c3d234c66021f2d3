"""The rank of design matrices, which harmonisation and the tests both need to check."""

import numpy as np

# Columns of unit SD are taken as dependent if a singular value is smaller. Confounding that is
# exact but for the rounding of a table's numbers must be caught too.
_RANK_TOLERANCE = 1e-6
# A divisor that takes the place of zero, so that a column of zeros stays zero.
TINY = 1e-300


def is_separable(membership: np.ndarray, covariates: np.ndarray) -> bool:
    """Return True if all effects can be estimated, with at least one degree of freedom left.

    Parameters
    ----------
    membership : ndarray, shape (scans, sites)
        An indicator of each site.
    covariates : ndarray, shape (scans, terms)
    """
    centred = covariates - covariates.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), TINY)
    design = np.hstack([membership, scaled])
    n_rows, n_columns = design.shape
    return n_rows > n_columns and np.linalg.matrix_rank(design, tol=_RANK_TOLERANCE) == n_columns


def is_estimable(columns: np.ndarray) -> bool:
    """Return `is_separable` for a model with one intercept in place of the sites."""
    return is_separable(np.ones((len(columns), 1)), columns)


def independent_indices(columns: np.ndarray) -> list[int]:
    """Return the indices of the columns that are independent of a constant and of earlier ones."""
    kept: list[int] = []
    if not len(columns):
        return kept
    for index in range(columns.shape[1]):
        if is_estimable(columns[:, [*kept, index]]):
            kept.append(index)
    return kept


def independent_columns(columns: np.ndarray) -> np.ndarray:
    """Drop the redundant columns, such as that of a level which none of these scans has."""
    return columns[:, independent_indices(columns)]
