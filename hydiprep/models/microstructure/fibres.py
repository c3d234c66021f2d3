"""Fitting one or two fibres that share their diffusivities, for MDTI and QUAQ.

A fibre's signal is exp(−b D∥ cos²θ) · T(b sin²θ, D⊥). The models differ only in the transverse
factor T, which is exp(−b sin²θ D⊥) unless a table of it is given.
"""

from dataclasses import dataclass

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.floor import Treatment
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.models.spec import DIFFUSIVITY, RATIO, Maps, Output
from hydiprep.models.voxels import Noise, fit_voxels
from hydiprep.numerics import harmonics
from hydiprep.numerics.eigen import as_matrices
from hydiprep.numerics.kernels import helper, kernel
from hydiprep.numerics.peaks import tangents
from hydiprep.numerics.solvers import minimise, workspace

OUTPUTS = (
    Output("dpar", DIFFUSIVITY, "Diffusivity along the fibres"),
    Output("dperp", DIFFUSIVITY, "Diffusivity across the fibres"),
    Output("nfibres", RATIO, "Fibres found, 1 or 2; 0 where the fit is unphysical"),
    Output("peaks", RATIO, "Fibre axes, each as long as its fraction", "3vector"),
    Output("rms", RATIO, "Root-mean-square residual of S/S0"),
)

# Parameters: scale, ln D∥, ln D⊥, two offsets of the first axis; then fraction, second axis.
_ONE, _TWO = 5, 8
_LEAST_FRACTION, _LEAST_ANGLE = 0.15, 20.0
_RANGE = 50.0  # of D·b_max, either side of one


@dataclass(frozen=True)
class Transverse:
    """T on an even grid of b sin²θ / max(b) from 0 to 1, by ln D⊥ from ``low`` to ``high``."""

    values: np.ndarray
    low: float
    high: float


def fit_fibres(
    signal: np.ndarray,
    gradients: Gradients,
    noise: Noise,
    treat: Treatment,
    table: Transverse | None,
) -> Maps:
    """Fit one fibre and two by Levenberg-Marquardt, and keep the count with the lower BIC."""
    b_max = gradients.bvals.max()
    scheme = np.vstack([gradients.bvals / b_max, gradients.bvecs.T])
    limits = np.log([1 / _RANGE, _RANGE * b_max / gradients.clusters[0].b])
    across = np.array([table.low, table.high]) + np.log(b_max) if table else limits
    bounds = np.tile([[-2.0], [2.0]], _TWO)
    bounds[:, [0, 1, 2, 5]] = np.column_stack([(0.3, 3), limits, across, (0.02, 0.98)])
    lookup = np.ascontiguousarray(table.values) if table else np.zeros((0, 0))

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        attenuation = treat(attenuation, sigma).astype(float)
        tensors = quick_tensor(attenuation, gradients, np.inf)["diffusivity"].astype(float)
        rates, frames = np.linalg.eigh(as_matrices(tensors * b_max))
        starts = np.log(np.maximum(rates[:, [2, 0]], 2 / _RANGE))
        found = np.zeros((len(attenuation), 2, 10))
        _fit_voxels(attenuation, scheme, lookup, bounds, starts, frames, found)
        return _choose(found, len(gradients), b_max, bounds, restricted=table is not None)

    return fit_voxels(fit, signal, gradients, noise)


def _choose(found: np.ndarray, n: int, b_max: float, bounds: np.ndarray, restricted: bool) -> Maps:
    """Rows of ``found`` hold cost, ln D∥, ln D⊥, fraction and two axes, for one fibre and two."""
    one, two = found[:, 0], found[:, 1]
    # The constant keeps rounding from deciding between two fits of noise-free data.
    gain = n * np.log((one[:, 0] + 1e-7 * n) / (two[:, 0] + 1e-7 * n))
    crossing = (
        (gain > (_TWO - _ONE) * np.log(n))
        & (np.abs(two[:, 3] - 0.5) < 0.5 - _LEAST_FRACTION)
        & (harmonics.axis_angle(two[:, 4:7], two[:, 7:]) > _LEAST_ANGLE)
    )
    best = np.where(crossing[:, None], two, one)
    cost, along, across, fraction = best[:, :4].T
    peaks = np.zeros((len(best), 3, 3))
    peaks[:, 0] = best[:, 4:7] * fraction[:, None]
    peaks[:, 1] = best[:, 7:] * (1 - fraction[:, None])
    peaks[fraction < 0.5, :2] = peaks[fraction < 0.5, 1::-1]
    peaks *= np.where(peaks[:, :, 2:] < 0, -1, 1)
    # Water in a tube diffuses equally both ways, so noise alone often puts its D⊥ above D∥.
    physical = (across < along + np.log(2 if restricted else 1.05)) & (along > bounds[0, 1])
    physical &= along < bounds[1, 1]
    return {
        "dpar": physical * np.exp(along) / b_max,
        "dperp": physical * np.exp(across) / b_max,
        "nfibres": physical * (1.0 + crossing),
        "peaks": physical[:, None] * peaks.reshape(-1, 9),
        "rms": np.sqrt(cost / n),
    }


@kernel
def _fit_voxels(
    samples: np.ndarray,
    scheme: np.ndarray,
    lookup: np.ndarray,
    bounds: np.ndarray,
    starts: np.ndarray,
    frames: np.ndarray,
    found: np.ndarray,
) -> None:
    works = workspace(_ONE, samples.shape[1]), workspace(_TWO, samples.shape[1])
    values, axes = np.zeros(_TWO), np.zeros((2, 9))
    for voxel in range(len(samples)):
        frame = frames[voxel]
        for count in range(2):
            # Two fibres start either side of the tensor's axis, in the plane where it is widest.
            for fibre in range(2):
                lean = count * (0.6 if fibre else -0.6)
                scale = 1 / np.sqrt(1 + lean * lean)
                for k in range(3):
                    axes[fibre, k] = (frame[k, 2] + lean * frame[k, 1]) * scale
                basis = tangents(axes[fibre, 0], axes[fibre, 1], axes[fibre, 2])
                for k in range(6):
                    axes[fibre, 3 + k] = basis[k]
            values[0], values[1], values[5] = 1.0, starts[voxel, 0] + 0.2 * count, 0.5
            values[2] = min(max(starts[voxel, 1], bounds[0, 2]), bounds[1, 2])
            values[3] = values[4] = values[6] = values[7] = 0.0
            parameters = values[: _TWO if count else _ONE]
            problem = (samples[voxel], scheme, lookup, bounds, axes)
            work, row = works[count], found[voxel, count]
            row[0] = minimise(_evaluate, problem, parameters, bounds, work, 1e-4, 40)
            row[1], row[2], row[3] = values[1], values[2], values[5] if count else 1.0
            for fibre in range(count + 1):
                u, v = values[3 + 3 * fibre], values[4 + 3 * fibre]
                for k in range(3):
                    moved = axes[fibre, k] + u * axes[fibre, 3 + k] + v * axes[fibre, 6 + k]
                    row[4 + 3 * fibre + k] = moved / np.sqrt(1 + u * u + v * v)


@helper
def _evaluate(problem: tuple, parameters: np.ndarray, terms: np.ndarray) -> None:
    samples, scheme, lookup, bounds, axes = problem
    size, scale = len(parameters), parameters[0]
    along, across = np.exp(parameters[1]), np.exp(parameters[2])
    columns = (lookup.shape[1] - 1) / (bounds[1, 2] - bounds[0, 2])
    column = (parameters[2] - bounds[0, 2]) * columns
    for row in range(size):
        for i in range(len(samples)):
            terms[row, i] = 0.0
    for fibre in range(1 if size == _ONE else 2):
        share = 1.0 if size == _ONE else 1 - parameters[5] if fibre else parameters[5]
        u, v, axis = parameters[3 + 3 * fibre], parameters[4 + 3 * fibre], axes[fibre]
        shrink = 1 / np.sqrt(1 + u * u + v * v)
        for i in range(len(samples)):
            b, x, y, z = scheme[0, i], scheme[1, i], scheme[2, i], scheme[3, i]
            on_u = x * axis[3] + y * axis[4] + z * axis[5]
            on_v = x * axis[6] + y * axis[7] + z * axis[8]
            cosine = (x * axis[0] + y * axis[1] + z * axis[2] + u * on_u + v * on_v) * shrink
            b_along = b * cosine * cosine
            if len(lookup):
                value, by_b, by_log = _bilinear(lookup, b - b_along, column)
                by_log *= columns
                decay = np.exp(-b_along * along)
            else:
                value, by_b, by_log = 1.0, -across, -(b - b_along) * across
                decay = np.exp(by_log - b_along * along)
            weight = scale * share * decay
            by_cosine = -2 * b * cosine * weight * (along * value + by_b) * shrink
            terms[0, i] += share * decay * value
            terms[1, i] -= weight * value * b_along * along
            terms[2, i] += weight * by_log
            terms[3 + 3 * fibre, i] = by_cosine * (on_u - cosine * u * shrink)
            terms[4 + 3 * fibre, i] = by_cosine * (on_v - cosine * v * shrink)
            if size == _TWO:
                terms[5, i] += scale * decay * (-value if fibre else value)
    for i in range(len(samples)):
        terms[size, i] = samples[i] - scale * terms[0, i]


@helper
def _bilinear(table: np.ndarray, share: float, column: float) -> tuple[float, float, float]:
    """Return the value, and its slopes by ``share`` (0 to 1 down the rows) and by ``column``."""
    rows = len(table) - 1
    row = share * rows
    i = int(min(row, rows - 1)) if row > 0 else 0
    j = int(min(column, table.shape[1] - 2)) if column > 0 else 0
    upper, lower = table[i, j + 1] - table[i, j], table[i + 1, j + 1] - table[i + 1, j]
    top, bottom = table[i, j] + (column - j) * upper, table[i + 1, j] + (column - j) * lower
    return (
        top + (row - i) * (bottom - top),
        (bottom - top) * rows,
        upper + (row - i) * (lower - upper),
    )
