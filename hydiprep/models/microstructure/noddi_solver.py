"""The fit of NODDI's signal (Zhang et al. 2012), with its noise floor, to a block of voxels.

The sticks' signal and the noise floor are read from the tables of `noddi_tables`. The compiler can
vectorise a loop only if it reads no table, so reading and computing are separate steps. They pass
their results in the rows of a scratch array, and work in float32.
"""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_ORIENTATIONS, SignalInterpolator
from hydiprep.models.microstructure.noddi_tables import (
    LEAST_ROOT_ODI,
    MOST_SIGMAS,
    N_COSINES,
    N_ROOTS,
    STEPS_PER_SIGMA,
    floor_table,
    stick_tables,
    watson_moments,
)
from hydiprep.models.qspace.shells import shell_membership
from hydiprep.numerics import harmonics
from hydiprep.numerics.eigen import set_frame, symmetric_eigen
from hydiprep.numerics.kernels import helper, kernel
from hydiprep.numerics.solvers import minimise, workspace

# The unknowns. The three amounts are shares of the measured S0, so their sum is free too. The two
# tilts move the neurites' axis away from its first guess.
TISSUE, WATER, NDI, ROOT_ODI, FIRST_TILT, SECOND_TILT, IMMOBILE = range(7)
_LOWER_BOUNDS = [0, 0, 0, LEAST_ROOT_ODI, -2, -2, 0]
_UPPER_BOUNDS = [3, 3, 1, 1, 2, 2, 3]

_B_STEP = 0.004  # b-values whose logarithms are this close share a table.
_TOLERANCE = 1e-3  # A step that gains less than this moves no parameter by 0.1 of its SD.
_MOST_STEPS = 40

# The first guess is the best of all combinations of these fractions.
_STARTING_NDI = np.linspace(0.05, 0.95, 10)
_STARTING_WATER = (0, 0.1, 0.25, 0.5, 0.75, 0.95)
_STARTING_IMMOBILE = (0, 0.15)
_STARTING_ROOT_ODI = 0.5

# The rows of the scratch array. Later steps overwrite rows, so that it stays in the fastest cache.
_ON_AXIS, _ON_FIRST, _ON_SECOND = 0, 1, 2  # each gradient's components in the voxel's frame
_COSINE, _AMPLITUDE = 3, 9
# `_read_sticks` fills these with the position in a cell of the table, and the cell's four corners.
_IN_CELL, _CORNER_00, _CORNER_01, _CORNER_10, _CORNER_11 = 4, 5, 6, 7, 8
# `_add_compartments` replaces the corners by the tissue's signal and its derivatives.
_SIGNAL, _BY_NDI, _BY_ROOT, _BY_COSINE = 5, 6, 7, 8
# `_apply_floor` fills these with the floor and its slope, and then with its own results.
_FLOOR, _FLOOR_SLOPE = 4, 10
_RESIDUAL, _BY_AMPLITUDE = 4, 10
_SCRATCH_ROWS = 11


class Solution(NamedTuple):
    """The fitted unknowns (voxels × unknowns), the neurites' axes, and the sums of squares."""

    parameters: np.ndarray
    axes: np.ndarray
    costs: np.ndarray


class NoddiSolver:
    """Least squares between the magnitudes and their expected values.

    The fit uses only the mean of the noise, so it holds after denoising and interpolation too.
    """

    def __init__(
        self, gradients: Gradients, dpar: float, diso: float, immobile: bool, channels: float
    ) -> None:
        steps = np.rint(np.log(np.maximum(gradients.bvals, 1e-9)) / _B_STEP)
        _, table_of_volume, counts = np.unique(steps, return_inverse=True, return_counts=True)
        table_decays = dpar * np.bincount(table_of_volume, gradients.bvals) / counts
        _, mean_square_cosines = watson_moments()
        self._protocol = (
            stick_tables(table_decays).ravel(),
            (table_of_volume * N_COSINES * N_ROOTS).astype(np.uint32),
            mean_square_cosines,
            (gradients.bvals * dpar).astype(np.float32),
            np.exp(-gradients.bvals * diso).astype(np.float32),
            floor_table(channels),
        )
        self._bvecs = np.ascontiguousarray(gradients.bvecs.T, np.float32)
        n_unknowns = IMMOBILE + 1 if immobile else IMMOBILE
        self._bounds = np.array([_LOWER_BOUNDS[:n_unknowns], _UPPER_BOUNDS[:n_unknowns]], float)
        self._first_guess = _FirstGuess(gradients, dpar, diso, immobile)

    def __call__(self, attenuation: np.ndarray, sigma: np.ndarray) -> Solution:
        """Fit voxels × volumes. ``sigma`` is each voxel's σ/S0, or zero if there is no floor."""
        parameters, axes = self._first_guess(attenuation)
        costs = np.empty(len(attenuation))
        sigma = np.maximum(sigma, 1e-6).astype(np.float32)
        _fit_voxels(
            attenuation, sigma, self._bvecs, self._protocol, self._bounds, parameters, axes, costs
        )
        return Solution(parameters, axes, costs)


class _FirstGuess:
    """Takes the fractions from the shell means, and the axis from the ODF's second order."""

    def __init__(self, gradients: Gradients, dpar: float, diso: float, immobile: bool) -> None:
        immobile_shares = _STARTING_IMMOBILE if immobile else (0,)
        grids = np.meshgrid(_STARTING_NDI, _STARTING_WATER, immobile_shares)
        ndi, water, immobile_share = (grid.ravel() for grid in grids)
        tissue = (1 - water) * (1 - immobile_share)
        immobile_amount = (1 - water) * immobile_share
        no_tilt = np.zeros(len(ndi))
        columns = [tissue, water, ndi, np.full(len(ndi), _STARTING_ROOT_ODI), no_tilt, no_tilt]
        if immobile:
            columns.append(immobile_amount)
        self._guesses = np.column_stack(columns)

        # The signal of each guess, averaged over directions.
        b = gradients.bvals
        squared_cosines = ((np.arange(32) + 0.5) / 32) ** 2
        sticks = np.exp(-np.outer(b * dpar, squared_cosines)).mean(axis=1)
        hindered = np.exp(-np.outer(dpar * (1 - 2 * ndi / 3), b))
        signals = (tissue * ndi)[:, None] * sticks + (tissue * (1 - ndi))[:, None] * hindered
        signals += np.outer(water, np.exp(-b * diso)) + immobile_amount[:, None]
        members = shell_membership(gradients)
        self._to_means = members / np.sqrt(members.sum(axis=0))
        self._dictionary = harmonics.unit(signals @ self._to_means).T.astype(np.float32)

        planes = SignalInterpolator(gradients, FOR_ORIENTATIONS).plane_integrals(gradients.b_max)
        self._to_tensor = (harmonics.second_order_tensor() @ planes[1:6]).T.astype(np.float32)

    def __call__(self, attenuation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = (attenuation @ self._to_means @ self._dictionary).argmax(axis=1)
        _, axes = symmetric_eigen(attenuation @ self._to_tensor)
        return self._guesses[best], axes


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
    """Refine ``parameters`` and ``axes`` in place, and fill ``costs``."""
    work = workspace(bounds.shape[1], samples.shape[1], np.float32)
    frame = np.zeros((3, 3))
    scratch = np.zeros((_SCRATCH_ROWS, samples.shape[1]), np.float32)
    for voxel in range(len(samples)):
        set_frame(axes[voxel], frame)
        for k in range(3):
            x, y, z = np.float32(frame[k, 0]), np.float32(frame[k, 1]), np.float32(frame[k, 2])
            for i in range(samples.shape[1]):
                scratch[k, i] = x * bvecs[0, i] + y * bvecs[1, i] + z * bvecs[2, i]
        values = parameters[voxel]
        problem = (protocol, samples[voxel], sigma[voxel], scratch)
        costs[voxel] = minimise(_evaluate, problem, values, bounds, work, _TOLERANCE, _MOST_STEPS)
        length = np.sqrt(1 + values[FIRST_TILT] ** 2 + values[SECOND_TILT] ** 2)
        for k in range(3):
            tilt = values[FIRST_TILT] * frame[1, k] + values[SECOND_TILT] * frame[2, k]
            axes[voxel, k] = (frame[0, k] + tilt) / length


@helper
def _decay(x: np.float32) -> np.float32:
    """Return exp(−x) to 10⁻⁵, in a form that the compiler can apply to eight samples at once.

    The Taylor series gives exp(−x/16), which is then squared four times.
    """
    one = np.float32(1)
    t = x * np.float32(1 / 16)
    cubic = np.float32(1 / 6) + t * np.float32(1 / 24)
    value = one / (one + t * (one + t * (np.float32(0.5) + t * cubic)))
    value *= value
    value *= value
    value *= value
    return value * value


@helper
def _evaluate(problem: tuple, parameters: np.ndarray, terms: np.ndarray) -> None:
    """Fill ``terms`` with the derivative by each unknown, and then with the residual."""
    protocol, samples, sigma, scratch = problem
    sticks, offsets, squares, decays, water_signal, floor = protocol
    f = np.float32
    tissue, water, ndi = f(parameters[TISSUE]), f(parameters[WATER]), f(parameters[NDI])
    immobile = f(parameters[IMMOBILE]) if len(parameters) > IMMOBILE else f(0)
    first, second = f(parameters[FIRST_TILT]), f(parameters[SECOND_TILT])
    shrink = f(1) / np.sqrt(f(1) + first * first + second * second)  # normalises the tilted axis
    tilt = (first, second, shrink)

    # Interpolate the Watson mean of cos² between two nodes of √ODI.
    node = min(int(parameters[ROOT_ODI] * (N_ROOTS - 1)), N_ROOTS - 2)
    along_root = f(parameters[ROOT_ODI] * (N_ROOTS - 1) - node)
    square_slope = f(squares[node + 1] - squares[node])
    square = f(squares[node]) + along_root * square_slope
    dispersion = (along_root, square, square_slope)

    _read_sticks(sticks, offsets, node, tilt, scratch)
    amounts = (tissue, water, immobile)
    _add_compartments(decays, water_signal, amounts, ndi, dispersion, shrink, scratch)
    _apply_floor(floor, samples, sigma, scratch)
    _fill_terms(water_signal, tissue, tilt, len(parameters), scratch, terms)


@helper
def _read_sticks(
    sticks: np.ndarray, offsets: np.ndarray, node: int, tilt: tuple, scratch: np.ndarray
) -> None:
    """Find each sample's cell in the sticks' table. Unsigned indices save a test of their sign."""
    f = np.float32
    first, second, shrink = tilt
    for i in range(scratch.shape[1]):
        projection = scratch[_ON_AXIS, i] + first * scratch[_ON_FIRST, i]
        cosine = (projection + second * scratch[_ON_SECOND, i]) * shrink
        position = min(abs(cosine) * f(N_COSINES - 1), f(N_COSINES - 1.001))
        row = np.uint32(position)
        at = np.uint64(offsets[i]) + np.uint64(row) * np.uint64(N_ROOTS) + np.uint64(node)
        scratch[_COSINE, i], scratch[_IN_CELL, i] = cosine, position - f(row)
        scratch[_CORNER_00, i], scratch[_CORNER_01, i] = sticks[at], sticks[at + np.uint64(1)]
        scratch[_CORNER_10, i] = sticks[at + np.uint64(N_ROOTS)]
        scratch[_CORNER_11, i] = sticks[at + np.uint64(N_ROOTS + 1)]


@helper
def _add_compartments(
    decays: np.ndarray,
    water_signal: np.ndarray,
    amounts: tuple,
    ndi: np.float32,
    dispersion: tuple,
    shrink: np.float32,
    scratch: np.ndarray,
) -> None:
    """Compute the tissue's signal with its derivatives, and the whole noise-free amplitude."""
    f = np.float32
    one = f(1)
    tissue, water, immobile = amounts
    along_root, square, square_slope = dispersion
    cosines, in_cell, amplitudes = scratch[_COSINE], scratch[_IN_CELL], scratch[_AMPLITUDE]
    for i in range(scratch.shape[1]):
        # The signal inside the sticks, by bilinear interpolation.
        cosine, share = cosines[i], in_cell[i]
        low_slope = scratch[_CORNER_01, i] - scratch[_CORNER_00, i]
        high_slope = scratch[_CORNER_11, i] - scratch[_CORNER_10, i]
        low = scratch[_CORNER_00, i] + along_root * low_slope
        rise = scratch[_CORNER_10, i] + along_root * high_slope - low
        inside = low + share * rise

        # The sticks hinder the water outside them by their mean sin² to the gradient.
        legendre_2 = f(1.5) * cosine * cosine - f(0.5)
        across = f(2 / 3) - legendre_2 * (square - f(1 / 3))
        outside = _decay(decays[i] * (one - ndi * across))
        rate = (one - ndi) * outside * decays[i]
        signal = ndi * inside + (one - ndi) * outside

        by_root = low_slope + share * (high_slope - low_slope) - rate * legendre_2 * square_slope
        by_cosine = (rise if cosine > 0 else -rise) * f(N_COSINES - 1)
        by_cosine = (by_cosine - rate * cosine * (f(3) * square - one)) * ndi * shrink
        scratch[_SIGNAL, i] = signal
        scratch[_BY_NDI, i] = inside - outside + rate * across
        scratch[_BY_ROOT, i] = by_root * ndi * f(N_ROOTS - 1)
        scratch[_BY_COSINE, i] = by_cosine
        amplitudes[i] = tissue * signal + water * water_signal[i] + immobile


@helper
def _apply_floor(
    floor: np.ndarray, samples: np.ndarray, sigma: np.float32, scratch: np.ndarray
) -> None:
    """Compute the residual from the mean magnitude, and that mean's derivative by the amplitude."""
    f = np.float32
    amplitudes = scratch[_AMPLITUDE]
    for i in range(len(samples)):
        position = amplitudes[i] * (f(STEPS_PER_SIGMA) / sigma)
        position = min(position, f(STEPS_PER_SIGMA * MOST_SIGMAS))
        row = np.uint32(position)
        slope = floor[row + np.uint32(1)] - floor[row]
        scratch[_FLOOR, i] = floor[row] + (position - f(row)) * slope
        scratch[_FLOOR_SLOPE, i] = slope

    for i in range(len(samples)):
        squared_mean = amplitudes[i] * amplitudes[i] + sigma * sigma * scratch[_FLOOR, i]
        mean = np.sqrt(squared_mean + f(1e-20))
        floor_slope = f(STEPS_PER_SIGMA / 2) * sigma * scratch[_FLOOR_SLOPE, i]
        scratch[_BY_AMPLITUDE, i] = (amplitudes[i] + floor_slope) / mean
        scratch[_RESIDUAL, i] = samples[i] - mean


@helper
def _fill_terms(
    water_signal: np.ndarray,
    tissue: np.float32,
    tilt: tuple,
    n_unknowns: int,
    scratch: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Apply the chain rule. Each loop writes only a few rows, so that it is vectorised."""
    first, second, shrink = tilt
    count = scratch.shape[1]
    gains, cosines = scratch[_BY_AMPLITUDE], scratch[_COSINE]
    for i in range(count):
        terms[n_unknowns, i] = scratch[_RESIDUAL, i]
    for i in range(count):
        terms[TISSUE, i], terms[WATER, i] = (
            gains[i] * scratch[_SIGNAL, i],
            gains[i] * water_signal[i],
        )
    for i in range(count):
        terms[NDI, i] = gains[i] * tissue * scratch[_BY_NDI, i]
        terms[ROOT_ODI, i] = gains[i] * tissue * scratch[_BY_ROOT, i]
    for i in range(count):
        by_cosine = gains[i] * tissue * scratch[_BY_COSINE, i]
        shrunk_cosine = cosines[i] * shrink
        terms[FIRST_TILT, i] = by_cosine * (scratch[_ON_FIRST, i] - shrunk_cosine * first)
        terms[SECOND_TILT, i] = by_cosine * (scratch[_ON_SECOND, i] - shrunk_cosine * second)
    if n_unknowns > IMMOBILE:
        for i in range(count):
            terms[IMMOBILE, i] = gains[i]
