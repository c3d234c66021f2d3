"""NODDI's signal (Zhang et al. 2012), and its fit to a block of voxels under the noise floor."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_ORIENTATIONS, SignalInterpolator
from hydiprep.models.qspace.shells import shell_membership
from hydiprep.numerics import chi, harmonics
from hydiprep.numerics.eigen import set_frame, symmetric_eigen
from hydiprep.numerics.kernels import helper, kernel
from hydiprep.numerics.solvers import minimise, workspace

# The sticks' signal is tabled by |cos θ| and by √ODI, and read to 0.001 of S0 between the nodes.
_COSINES, _ROOTS = 129, 65
_LEAST_ROOT = 0.04  # an ODI of 0.0016, or a spread of 3°
_DEGREES = np.arange(0, 81, 2)  # enough for parallel sticks at b·D = 70
_B_STEP = 0.004  # b-values this close, in logs, share a table
_MEAN_STEPS, _MEAN_END = 8, 64  # the mean magnitude is tabled in σ/8, out to 64 σ
_TOLERANCE, _MOST_STEPS = 1e-3, 40  # a step that gains less moves no parameter by 0.1 of its SD
# The unknowns. The amounts are shares of the measured S0, so their sum is free too.
TISSUE, WATER, NDI, ROOT, FIRST_TILT, SECOND_TILT, IMMOBILE = range(7)


class Solution(NamedTuple):
    """Voxels × unknowns, their axes, and their sums of squares."""

    parameters: np.ndarray
    axes: np.ndarray
    costs: np.ndarray


class NoddiSolver:
    """Least squares between the magnitudes and their expected values.

    Only the noise's mean enters, so the fit holds after denoising and interpolation too.
    """

    def __init__(
        self, gradients: Gradients, dpar: float, diso: float, immobile: bool, channels: float
    ) -> None:
        steps = np.rint(np.log(np.maximum(gradients.bvals, 1e-9)) / _B_STEP)
        _, which, counts = np.unique(steps, return_inverse=True, return_counts=True)
        decays = dpar * np.bincount(which, gradients.bvals) / counts
        means, squares = _watson_moments()
        self._protocol = (
            _stick_tables(decays, means).ravel(),
            (which * _COSINES * _ROOTS).astype(np.uint32),
            squares,
            (gradients.bvals * dpar).astype(np.float32),
            np.exp(-gradients.bvals * diso).astype(np.float32),
            _floor_table(channels),
        )
        self._bvecs = np.ascontiguousarray(gradients.bvecs.T, np.float32)
        bounds = [[0, 0, 0, _LEAST_ROOT, -2, -2, 0], [3, 3, 1, 1, 2, 2, 3]]
        self._bounds = np.array(bounds, float)[:, : IMMOBILE + immobile].copy()
        self._start = _Start(gradients, dpar, diso, immobile)

    def __call__(self, attenuation: np.ndarray, sigma: np.ndarray) -> Solution:
        """Fit voxels × volumes, with each voxel's σ over S0; zero if there is no floor."""
        parameters, axes = self._start(attenuation)
        costs = np.empty(len(attenuation))
        sigma = np.maximum(sigma, 1e-6).astype(np.float32)
        arguments = attenuation, sigma, self._bvecs, self._protocol, self._bounds
        _fit_voxels(*arguments, parameters, axes, costs)
        return Solution(parameters, axes, costs)


class _Start:
    """A first guess: the fractions from the shell means, and the axis from the second order."""

    def __init__(self, gradients: Gradients, dpar: float, diso: float, immobile: bool) -> None:
        members = shell_membership(gradients)
        self._to_means = members / np.sqrt(members.sum(axis=0))
        ndi, water, dot = (
            grid.ravel()
            for grid in np.meshgrid(
                np.linspace(0.05, 0.95, 10),
                (0, 0.1, 0.25, 0.5, 0.75, 0.95),
                (0, 0.15)[: 1 + immobile],
            )
        )
        tissue = (1 - water) * (1 - dot)
        columns = [tissue, water, ndi, np.full(len(ndi), 0.5), 0 * ndi, 0 * ndi, (1 - water) * dot]
        self._guesses = np.column_stack(columns[: IMMOBILE + immobile])
        b = gradients.bvals
        sticks = np.exp(-np.outer(b * dpar, (np.arange(32) + 0.5) ** 2 / 32**2)).mean(axis=1)
        hindered = np.exp(-np.outer(dpar * (1 - 2 * ndi / 3), b))
        signals = (tissue * ndi)[:, None] * sticks + (tissue * (1 - ndi))[:, None] * hindered
        signals += np.outer(water, np.exp(-b * diso)) + columns[-1][:, None]
        self._atoms = harmonics.unit(signals @ self._to_means).T.astype(np.float32)
        planes = SignalInterpolator(gradients, FOR_ORIENTATIONS).plane_integrals(gradients.b_max)
        self._to_tensor = (harmonics.second_order_tensor() @ planes[1:6]).T.astype(np.float32)

    def __call__(self, attenuation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = (attenuation @ self._to_means @ self._atoms).argmax(axis=1)
        return self._guesses[best], symmetric_eigen(attenuation @ self._to_tensor)[1]


@cache
def _watson_moments() -> tuple[np.ndarray, np.ndarray]:
    """Return the Watson means of each Legendre polynomial, and of cos², at each node of √ODI."""
    cosines, weights = legendre.leggauss(512)
    odi = np.maximum(np.linspace(0, 1, _ROOTS), _LEAST_ROOT / 2) ** 2
    density = weights * np.exp((cosines**2 - 1) / np.tan(np.pi / 2 * odi)[:, None])
    density /= density.sum(axis=1, keepdims=True)
    return density @ legendre.legvander(cosines, _DEGREES[-1])[:, _DEGREES], density @ cosines**2


def _stick_tables(decays: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return b·d∥ × cosines × roots. Dispersion scales each Legendre term of a stick's signal."""
    terms = harmonics.funk_hecke(lambda t: np.exp(-np.outer(decays, t**2)), _DEGREES[-1])
    terms *= (2 * _DEGREES + 1) / (4 * np.pi)
    polynomials = legendre.legvander(np.linspace(0, 1, _COSINES), _DEGREES[-1])[:, _DEGREES]
    return ((terms[:, None] * polynomials) @ means.T).astype(np.float32)


def _floor_table(channels: float) -> np.ndarray:
    """Return the squared mean magnitude less the squared amplitude, which changes only slowly."""
    amplitudes = np.arange(_MEAN_STEPS * _MEAN_END + 2) / _MEAN_STEPS
    return (chi.mean_magnitude(amplitudes, channels) ** 2 - amplitudes**2).astype(np.float32)


@kernel
def _fit_voxels(
    samples: np.ndarray,
    sigma: np.ndarray,
    bvecs: np.ndarray,
    protocol: tuple,
    bounds: np.ndarray,
    parameters: np.ndarray,
    axes: np.ndarray,
    costs: np.ndarray,
) -> None:
    work = workspace(bounds.shape[1], samples.shape[1], np.float32)
    frame, scratch = np.zeros((3, 3)), np.zeros((11, samples.shape[1]), np.float32)
    for voxel in range(len(samples)):
        set_frame(axes[voxel], frame)
        for k in range(3):
            x, y, z = np.float32(frame[k, 0]), np.float32(frame[k, 1]), np.float32(frame[k, 2])
            for i in range(samples.shape[1]):
                scratch[k, i] = x * bvecs[0, i] + y * bvecs[1, i] + z * bvecs[2, i]
        own, problem = parameters[voxel], (protocol, samples[voxel], sigma[voxel], scratch)
        costs[voxel] = minimise(_evaluate, problem, own, bounds, work, _TOLERANCE, _MOST_STEPS)
        length = np.sqrt(1 + own[FIRST_TILT] ** 2 + own[SECOND_TILT] ** 2)
        for k in range(3):
            tilt = own[FIRST_TILT] * frame[1, k] + own[SECOND_TILT] * frame[2, k]
            axes[voxel, k] = (frame[0, k] + tilt) / length


@helper
def _decay(x: np.float32) -> np.float32:
    """Return exp(−x) to 10⁻⁵, in a form that the compiler can apply to eight samples at once."""
    one, t = np.float32(1), x * np.float32(1 / 16)
    cubic = np.float32(1 / 6) + t * np.float32(1 / 24)
    value = one / (one + t * (one + t * (np.float32(0.5) + t * cubic)))
    value *= value
    value *= value
    value *= value
    return value * value


@helper
def _evaluate(problem: tuple, parameters: np.ndarray, terms: np.ndarray) -> None:
    """Loops that read tables are kept apart from those that compute, which are vectorised."""
    (sticks, offsets, squares, decays, water_signal, floor), samples, sigma, scratch = problem
    f = np.float32
    one, last, count = f(1), len(parameters), len(samples)
    tissue, water, ndi = f(parameters[TISSUE]), f(parameters[WATER]), f(parameters[NDI])
    immobile = f(parameters[IMMOBILE]) if last > IMMOBILE else f(0)
    first, second = f(parameters[FIRST_TILT]), f(parameters[SECOND_TILT])
    shrink = one / np.sqrt(one + first * first + second * second)
    node = min(int(parameters[ROOT] * (_ROOTS - 1)), _ROOTS - 2)
    along_root = f(parameters[ROOT] * (_ROOTS - 1) - node)
    square_slope = f(squares[node + 1] - squares[node])
    square = f(squares[node]) + along_root * square_slope

    for i in range(count):
        cosine = (scratch[0, i] + first * scratch[1, i] + second * scratch[2, i]) * shrink
        position = min(abs(cosine) * f(_COSINES - 1), f(_COSINES - 1.001))
        row = np.uint32(position)
        at = np.uint64(offsets[i]) + np.uint64(row) * np.uint64(_ROOTS) + np.uint64(node)
        scratch[3, i], scratch[4, i] = cosine, position - f(row)
        scratch[5, i], scratch[6, i] = sticks[at], sticks[at + np.uint64(1)]
        scratch[7, i] = sticks[at + np.uint64(_ROOTS)]
        scratch[8, i] = sticks[at + np.uint64(_ROOTS + 1)]

    cosines, shares, amplitudes = scratch[3], scratch[4], scratch[9]
    for i in range(count):
        cosine, share = cosines[i], shares[i]
        low_slope, high_slope = scratch[6, i] - scratch[5, i], scratch[8, i] - scratch[7, i]
        low = scratch[5, i] + along_root * low_slope
        rise = scratch[7, i] + along_root * high_slope - low
        inside = low + share * rise
        # The mean sin² between the gradient and the sticks, which hinder diffusion across them.
        shape = f(1.5) * cosine * cosine - f(0.5)
        across = f(2 / 3) - shape * (square - f(1 / 3))
        outside = _decay(decays[i] * (one - ndi * across))
        rate = (one - ndi) * outside * decays[i]
        own = ndi * inside + (one - ndi) * outside
        by_root = low_slope + share * (high_slope - low_slope) - rate * shape * square_slope
        by_cosine = (rise if cosine > 0 else -rise) * f(_COSINES - 1)
        by_cosine = (by_cosine - rate * cosine * (f(3) * square - one)) * ndi * shrink
        scratch[5, i], scratch[6, i] = own, inside - outside + rate * across
        scratch[7, i], scratch[8, i] = by_root * ndi * f(_ROOTS - 1), by_cosine
        amplitudes[i] = tissue * own + water * water_signal[i] + immobile

    for i in range(count):
        position = min(amplitudes[i] * (f(_MEAN_STEPS) / sigma), f(_MEAN_STEPS * _MEAN_END))
        row = np.uint32(position)
        slope = floor[row + np.uint32(1)] - floor[row]
        scratch[4, i], scratch[10, i] = floor[row] + (position - f(row)) * slope, slope

    for i in range(count):
        mean = np.sqrt(amplitudes[i] * amplitudes[i] + sigma * sigma * scratch[4, i] + f(1e-20))
        scratch[10, i] = (amplitudes[i] + f(_MEAN_STEPS / 2) * sigma * scratch[10, i]) / mean
        scratch[4, i] = samples[i] - mean
    gains = scratch[10]
    for i in range(count):
        terms[last, i] = scratch[4, i]
    for i in range(count):
        terms[TISSUE, i], terms[WATER, i] = gains[i] * scratch[5, i], gains[i] * water_signal[i]
    for i in range(count):
        terms[NDI, i] = gains[i] * tissue * scratch[6, i]
        terms[ROOT, i] = gains[i] * tissue * scratch[7, i]
    for i in range(count):
        by_cosine, back = gains[i] * tissue * scratch[8, i], cosines[i] * shrink
        terms[FIRST_TILT, i] = by_cosine * (scratch[1, i] - back * first)
        terms[SECOND_TILT, i] = by_cosine * (scratch[2, i] - back * second)
    if last > IMMOBILE:
        for i in range(count):
            terms[IMMOBILE, i] = gains[i]
