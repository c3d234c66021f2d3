"""Smooth fields over a brain, such as a coil's gain, as polynomials in space."""

import numpy as np
from numpy.polynomial import polynomial

from hydiprep.numerics import shapes

_MOST_POINTS = 20_000  # bounds the time; more points are thinned evenly
_ROUNDS = 6  # of reweighting; the first is plain least squares, which outliers still pull
# Holds at zero the terms that the points do not determine, such as those across a thin slab.
_RIDGE = 1e-4


def fit_field(
    values: np.ndarray,
    where: np.ndarray,
    zooms: np.ndarray,
    degree: int,
    covariates: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Return, in every voxel, the polynomial that best explains ``values`` at ``where``.

    ``covariates`` (terms × points) explain a part of the values that is not to be in the field.
    Outliers count little. Away from the points, the field keeps within its range on them.
    """
    voxels = np.argwhere(where)
    half_length = shapes.brain_length(where, zooms) / 2
    axes = [
        (np.arange(length) - centre) * zoom / half_length
        for length, centre, zoom in zip(where.shape, voxels.mean(axis=0), zooms, strict=True)
    ]
    some = np.s_[:: 1 + len(voxels) // _MOST_POINTS]
    x, y, z = (axis[index] for axis, index in zip(axes, voxels[some].T, strict=True))
    used = np.indices((degree + 1,) * 3).sum(axis=0) <= degree
    design = polynomial.polyvander3d(x, y, z, [degree] * 3)[:, used.ravel()]
    if covariates is not None:
        design = np.hstack([design, covariates.T[some]])
    prior = np.ones(len(design)) if weights is None else weights[some]
    coefficients = np.zeros(used.shape)
    coefficients[used] = _robust_fit(design, values[some], prior)[: used.sum()]
    field = polynomial.polygrid3d(axes[0], axes[1], axes[2], coefficients)
    return np.clip(field, field[where].min(), field[where].max()).astype(np.float32)


def _robust_fit(design: np.ndarray, values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Least squares with Cauchy weights. The first column, the constant, is not held back."""
    ridge = _RIDGE * np.diag(np.arange(design.shape[1]) > 0)
    weights = prior
    for _ in range(_ROUNDS):
        weighted = design.T * (weights / weights.sum())
        solution = np.linalg.solve(weighted @ design + ridge, weighted @ values)
        misfit = values - design @ solution
        weights = prior / (1 + (misfit / (3 * np.median(np.abs(misfit)) + 1e-9)) ** 2)
    return solution
