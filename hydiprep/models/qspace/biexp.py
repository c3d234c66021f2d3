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
_GRID_SIZE, _STARTS = 28, 4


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
    b = shell_bvals(gradients) / gradients.b_max
    fastest = _FASTEST_DECAY / b[1]
    offset = float(_has_constant(gradients))
    bounds = np.array([[0, 0, 0, -offset], [1, fastest, fastest, offset]])
    rates = np.append(0, np.geomspace(0.1, fastest, _GRID_SIZE - 1))
    decays = np.exp(-np.outer(rates, b))
    # Centring data and model takes the best constant out of the search.
    centred = decays - offset * decays.mean(axis=1, keepdims=True)
    gram = centred @ centred.T

    def fit(attenuation: np.ndarray, *_: np.ndarray) -> Maps:
        means = geometric_means(attenuation, gradients).astype(float)
        means /= means[:, :1]
        found = np.empty((len(means), 5))
        _fit_voxels(means, b, rates, means @ centred.T, gram, bounds, found)
        fraction, first, second, constant, cost = found.T
        fraction = np.where(first >= second, fraction, 1 - fraction)
        fast, slow = np.maximum(first, second), np.minimum(first, second)
        # A single exponential fits in many ways. Report it as all fast.
        single = (fraction < 1e-6) | (fraction > 1 - 1e-6) | (fast - slow < 1e-3 * fast)
        rate = fraction * fast + (1 - fraction) * slow
        fraction = np.where(single, 1, fraction)
        return {
            "ffast": fraction,
            "fslow": 1 - fraction,
            "dfast": np.where(single, rate, fast) / gradients.b_max,
            "dslow": np.where(single, rate, slow) / gradients.b_max,
            "const": constant,
            "rms": np.sqrt(cost / len(b)),
        }

    return fit_voxels(fit, signal, gradients)


@kernel
def _fit_voxels(
    means: np.ndarray,
    b: np.ndarray,
    rates: np.ndarray,
    projections: np.ndarray,
    gram: np.ndarray,
    bounds: np.ndarray,
    found: np.ndarray,
) -> None:
    work = workspace(4, len(b))
    parameters = np.zeros(4)
    band = _GRID_SIZE // (2 * _STARTS)
    for voxel in range(len(means)):
        found[voxel, 4] = np.inf
        for start in range(_STARTS):
            # Each start searches its own band of fast rates; the last takes all that are left.
            high = _GRID_SIZE - start * band
            low = high - band if start < _STARTS - 1 else 1
            _best_pair(projections[voxel], gram, rates, low, high, parameters)
            cost = minimise(_evaluate, (b, means[voxel]), parameters, bounds, work, 1e-7, 150)
            if start == 0 or cost < found[voxel, 4]:
                found[voxel, 4] = cost
                for p in range(4):
                    found[voxel, p] = parameters[p]


@helper
def _best_pair(
    projection: np.ndarray,
    gram: np.ndarray,
    rates: np.ndarray,
    low: int,
    high: int,
    out: np.ndarray,
) -> None:
    least = np.inf
    for fast in range(low, high):
        for slow in range(fast):
            along = projection[fast] - projection[slow] - gram[fast, slow] + gram[slow, slow]
            apart = gram[fast, fast] - 2 * gram[fast, slow] + gram[slow, slow]
            fraction = min(max(along / apart, 0.005), 0.995)
            cost = (
                gram[slow, slow] - 2 * projection[slow] + fraction * (fraction * apart - 2 * along)
            )
            if cost < least:
                least = cost
                out[0], out[1], out[2], out[3] = fraction, rates[fast], rates[slow], 0.0


@helper
def _evaluate(problem: tuple, parameters: np.ndarray, terms: np.ndarray) -> None:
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
