"""Fast and slow diffusion, from the geometric means of the shells."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.qspace.shells import geometric_means, shell_bvals
from hydiprep.models.spec import DIFFUSIVITY, RATIO, Maps, Model, Output, too_few_shells
from hydiprep.models.voxels import fit_voxels
from hydiprep.numerics.kernels import helper, kernel
from hydiprep.numerics.solvers import minimise, workspace

_FASTEST_DECAY = 5.0  # b·D on the first shell; anything faster leaves no signal to measure
_SLOWEST_DECAY = 0.1  # b·D on the last shell: the slowest on the starting grid, apart from zero
_GRID_SIZE = 28  # diffusivities on the starting grid
_STARTS = 4
_TOLERANCE = 1e-7
_MOST_STEPS = 150
# A fit is a single exponential if one component has less than this fraction, or if the two
# diffusivities differ by less than this share.
_NEGLIGIBLE_FRACTION = 1e-6
_NEGLIGIBLE_DIFFERENCE = 1e-3


def fit_biexp(signal: np.ndarray, gradients: AnyGradients) -> Maps:
    """Fit f·exp(−b·D₁) + (1 − f)·exp(−b·D₂) + c (Wu and Alexander 2007, Eq. 6).

    0 ≤ f ≤ 1 and 5/b₁ ≥ D₁ ≥ D₂ ≥ 0, where b₁ is the first shell. With three shells c is zero.
    The problem has local minima, so the best pairs from a grid of diffusivities are each refined.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Of three shells or more.

    Returns
    -------
    dict of ndarray
        ``ffast`` and ``fslow``; ``dfast`` and ``dslow`` (mm²/s); ``const``; and ``rms``.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> signal = 700 * np.exp(-gradients.bvals * 0.001) + 300 * np.exp(-gradients.bvals * 0.0002)
    >>> round(float(fit_biexp(signal, gradients)["ffast"]), 2)
    0.7
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    # The parameters are f, D₁, D₂ and c, in units in which the highest b is one.
    b = shell_bvals(gradients) / gradients.b_max
    fastest = _FASTEST_DECAY / b[1]
    most_constant = 1.0 if _has_constant(gradients) else 0.0
    bounds = np.array([[0, 0, 0, -most_constant], [1, fastest, fastest, most_constant]])
    rates = np.append(0, np.geomspace(_SLOWEST_DECAY, fastest, _GRID_SIZE - 1))
    decays = np.exp(-np.outer(rates, b))
    if _has_constant(gradients):
        # With centred decays, the search on the grid does not need to look for the constant.
        decays = decays - decays.mean(axis=1, keepdims=True)
    gram = decays @ decays.T

    def fit(attenuation: np.ndarray, *_: np.ndarray) -> Maps:
        means = geometric_means(attenuation, gradients).astype(float)
        means /= means[:, :1]
        results = np.empty((len(means), 5))
        _fit_voxels(means, b, rates, means @ decays.T, gram, bounds, results)
        fraction, first, second, constant, cost = results.T
        fraction, fast, slow = _fast_and_slow(fraction, first, second)
        return {
            "ffast": fraction,
            "fslow": 1 - fraction,
            "dfast": fast / gradients.b_max,
            "dslow": slow / gradients.b_max,
            "const": constant,
            "rms": np.sqrt(cost / len(b)),
        }

    return fit_voxels(fit, signal, gradients)


def _fast_and_slow(
    fraction: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the two components, and return the fast fraction and the fast and slow rates."""
    fraction = np.where(first >= second, fraction, 1 - fraction)
    fast = np.maximum(first, second)
    slow = np.minimum(first, second)
    # Many parameters describe the same single exponential. It is reported as all fast.
    one_is_absent = (fraction < _NEGLIGIBLE_FRACTION) | (fraction > 1 - _NEGLIGIBLE_FRACTION)
    is_single = one_is_absent | (fast - slow < _NEGLIGIBLE_DIFFERENCE * fast)
    mean_rate = fraction * fast + (1 - fraction) * slow
    fraction = np.where(is_single, 1, fraction)
    return fraction, np.where(is_single, mean_rate, fast), np.where(is_single, mean_rate, slow)


@kernel
def _fit_voxels(
    means: np.ndarray,
    b: np.ndarray,
    rates: np.ndarray,
    projections: np.ndarray,
    gram: np.ndarray,
    bounds: np.ndarray,
    results: np.ndarray,
) -> None:
    """Fill each row of ``results`` with the four parameters and the cost of the best start."""
    work = workspace(4, len(b))
    parameters = np.zeros(4)
    band = _GRID_SIZE // (2 * _STARTS)
    for voxel in range(len(means)):
        results[voxel, 4] = np.inf
        for start in range(_STARTS):
            # Each start searches its own band of fast rates; the last takes all that are left.
            high = _GRID_SIZE - start * band
            low = high - band if start < _STARTS - 1 else 1
            _best_pair(projections[voxel], gram, rates, low, high, parameters)
            problem = (b, means[voxel])
            cost = minimise(_evaluate, problem, parameters, bounds, work, _TOLERANCE, _MOST_STEPS)
            if start == 0 or cost < results[voxel, 4]:
                results[voxel, 4] = cost
                for p in range(4):
                    results[voxel, p] = parameters[p]


@helper
def _best_pair(
    projection: np.ndarray,
    gram: np.ndarray,
    rates: np.ndarray,
    low: int,
    high: int,
    out: np.ndarray,
) -> None:
    """Set ``out`` to the best pair of rates on the grid whose fast rate is in the given band."""
    least = np.inf
    for fast in range(low, high):
        for slow in range(fast):
            along = projection[fast] - projection[slow] - gram[fast, slow] + gram[slow, slow]
            apart = gram[fast, fast] - 2 * gram[fast, slow] + gram[slow, slow]
            # Both components keep a small fraction, so that both rates can still be refined.
            fraction = min(max(along / apart, 0.005), 0.995)
            cost = (
                gram[slow, slow] - 2 * projection[slow] + fraction * (fraction * apart - 2 * along)
            )
            if cost < least:
                least = cost
                out[0], out[1], out[2], out[3] = fraction, rates[fast], rates[slow], 0.0


@helper
def _evaluate(problem: tuple, parameters: np.ndarray, terms: np.ndarray) -> None:
    """Fill ``terms`` with the derivative by each parameter, and then with the residual."""
    b, means = problem
    fraction = parameters[0]
    for i in range(len(b)):
        fast, slow = np.exp(-b[i] * parameters[1]), np.exp(-b[i] * parameters[2])
        terms[0, i] = fast - slow
        terms[1, i] = -b[i] * fraction * fast
        terms[2, i] = -b[i] * (1 - fraction) * slow
        terms[3, i] = 1.0
        terms[4, i] = means[i] - fraction * fast - (1 - fraction) * slow - parameters[3]


def _has_constant(gradients: Gradients) -> bool:
    return len(gradients.shells) > 3


def _details(gradients: Gradients) -> dict[str, Any]:
    return {"ConstantFitted": _has_constant(gradients), "BMax": round(gradients.b_max)}


MODEL = Model(
    name="biexp",
    title="Bi-exponential decay",
    fit=fit_biexp,
    outputs=(
        Output("ffast", RATIO, "Fraction of the fast component"),
        Output("fslow", RATIO, "Fraction of the slow component"),
        Output("dfast", DIFFUSIVITY, "Fast diffusivity"),
        Output("dslow", DIFFUSIVITY, "Slow diffusivity"),
        Output("const", RATIO, "Constant term; zero with three shells"),
        Output("rms", RATIO, "Root-mean-square residual of the shell means over S0"),
    ),
    unmet_requirement=lambda gradients: too_few_shells(gradients, 3),
    details=_details,
    zero_means_unfitted=True,
    method="A bi-exponential decay was fitted to the geometric shell means [@wu2007].",
)
