"""Taking the errors out of a head's estimated path.

At high b, one volume fixes the head's position to no better than a few tenths of a millimetre.
Part of that is noise. More comes from anisotropy that passes for a shift, and so follows the
gradient's axis, as no real movement does. The true path is taken to be a random walk, plus
independent jerks, plus a shift by eddy currents that follows the gradient's sign. The size of each
part is learnt from the path itself, so a still head's path is flattened and a restless one's kept.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import eval_legendre

_LEAST_VOLUMES = 10  # the mean and the error by axis take six
# The variances that are tried, over that of the noise.
_WALKS = np.append(0, np.geomspace(1e-3, 1e4, 22))
_JERKS = np.append(0, np.geomspace(0.5, 1e4, 12))
_EDDY_SHIFTS = (0.0, 1e3)  # no shift that follows the gradient's sign, or an almost free one
_ERRORS_BY_AXIS = (0.0, 3.0, 20.0)  # the error that anisotropy causes: none, moderate or large
_COST = 3.0  # the log likelihood that each part must gain; chance gives that once in a hundred
_OUTLIER = 4.0  # SDs from what the other volumes suggest


class _Model(NamedTuple):
    """A choice of variances. The path's inverse covariance is modes · diag(weights) · modes'."""

    cost: float
    modes: np.ndarray
    weights: np.ndarray


def smooth_path(
    path: np.ndarray, errors: np.ndarray, times: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return the most likely true path of the head through one shell.

    Parameters
    ----------
    path : ndarray, shape (volumes, parameters)
    errors : ndarray, shape (parameters,)
        The standard error that noise gives each parameter in one volume.
    times : ndarray, shape (volumes,)
        The volumes' places in the series.
    directions : ndarray, shape (volumes, 3)
        Their unit gradients.

    Returns
    -------
    ndarray, shape (volumes, parameters)
        With the same mean.
    """
    calm, result = np.ones(len(path), bool), path.copy()
    while calm.sum() >= _LEAST_VOLUMES and (errors > 0).all():
        error, surprise = _likely_errors(path[calm] / errors, times[calm], directions[calm])
        if surprise.max() < _OUTLIER:
            result[calm] -= (error - error.mean(axis=0)) * errors
            break
        # One sharp movement in a calm series would otherwise be taken for noise.
        calm[calm] = surprise < max(_OUTLIER, 0.8 * surprise.max())
    return result


def _likely_errors(
    path: np.ndarray, times: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors of a path whose noise has an SD of one, and how each volume stands out."""
    cosines = directions @ directions.T
    covariances = [np.eye(len(path)) + size * eval_legendre(2, cosines) for size in _ERRORS_BY_AXIS]
    choices = [_best_models(path, own, times, cosines) for own in covariances]
    # Anisotropy misleads all parameters alike, so they share the choice.
    costs = [sum(model.cost for model in models) for models in choices]
    best = np.argmin(costs + _COST * np.sign(_ERRORS_BY_AXIS))
    pulls, surprises = [], []
    for (_, modes, weights), values in zip(choices[best], path.T, strict=True):
        pulls.append(modes @ (weights * (values @ modes)))
        surprises.append(np.abs(pulls[-1]) / np.sqrt(modes**2 @ weights))
    return covariances[best] @ np.transpose(pulls), np.max(surprises, axis=0)


def _best_models(
    path: np.ndarray, error: np.ndarray, times: np.ndarray, cosines: np.ndarray
) -> list[_Model]:
    """Return each parameter's most likely model, given the covariance of the errors."""
    contrasts = linalg.null_space(np.ones((1, len(path))))  # the mean is free
    walk = contrasts.T @ np.minimum.outer(times, times) @ contrasts
    best = [_Model(np.inf, contrasts, contrasts[0])] * path.shape[1]
    for jerks, shifts in product(_JERKS, _EDDY_SHIFTS):
        rest = contrasts.T @ (error + jerks * np.eye(len(path)) + shifts * cosines) @ contrasts
        # In these modes, the covariance is diagonal for every size of the walk.
        spectrum, modes = linalg.eigh(walk, rest)
        modes, variances = contrasts @ modes, 1 + np.outer(_WALKS, spectrum)
        volumes = np.log(variances).sum(axis=1) + np.linalg.slogdet(rest)[1]
        parts = np.sign(_WALKS + jerks) + np.sign(shifts)
        costs = ((path.T @ modes) ** 2 @ (1 / variances.T) + volumes) / 2 + _COST * parts
        for parameter, own in enumerate(costs):
            if own.min() < best[parameter].cost:
                best[parameter] = _Model(own.min(), modes, 1 / variances[own.argmin()])
    return best
