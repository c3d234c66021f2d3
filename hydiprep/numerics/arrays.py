"""Small operations on arrays that many corrections share."""

import numpy as np

# Keeps a denominator or the argument of a logarithm above zero. It is a normal number in float32.
TINY = 1e-30


def subsample(rows: np.ndarray, at_most: int) -> np.ndarray:
    """Return evenly spaced rows of an array, to limit the time that a computation takes.

    Examples
    --------
    >>> subsample(np.arange(10), at_most=4).tolist()
    [0, 3, 6, 9]
    """
    stride = 1 + len(rows) // at_most
    return rows[::stride]


def subsample_mask(mask: np.ndarray, at_most: int) -> tuple[np.ndarray, ...]:
    """Return the indices of evenly spaced voxels of a mask, in the form of `numpy.nonzero`."""
    return tuple(subsample(index, at_most) for index in np.nonzero(mask))


def finite_or_zero(values: np.ndarray) -> np.ndarray:
    """Return a copy in which NaN and infinite values are zero."""
    return np.nan_to_num(values, posinf=0, neginf=0)
