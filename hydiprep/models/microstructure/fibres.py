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

# The parameters. Each axis has two offsets from its first guess. One fibre uses the first five.
_SCALE, _LOG_DPAR, _LOG_DPERP, _FIRST_OFFSETS, _FRACTION, _SECOND_OFFSETS = 0, 1, 2, 3, 5, 6
_N_FOR_ONE = 5
_N_FOR_TWO = 8
_OFFSET_BOUND = 2.0
_SCALE_BOUNDS = (0.3, 3)
_FRACTION_BOUNDS = (0.02, 0.98)
# b·D may be from 1/50 on the highest shell to 50 on the lowest. Nothing beyond can be measured.
_DECAY_RANGE = 50.0
_TOLERANCE = 1e-4
_MOST_STEPS = 40
_STARTING_LEAN = 0.6  # Two fibres start about 30° either side of the tensor's axis.
_CROSSING_BOOST = 0.2  # They also start with a higher ln D∥, as crossing lowers the tensor's.

# Two fibres are reported only if both have this fraction, and are this many degrees apart.
_LEAST_FRACTION = 0.15
_LEAST_ANGLE = 20.0
# A fit is unphysical if D⊥/D∥ is higher than this. Water in a cylinder diffuses equally fast in
# both directions, so there noise alone often puts D⊥ above D∥.
_MOST_RATIO_GAUSSIAN = 1.05
_MOST_RATIO_RESTRICTED = 2


@dataclass(frozen=True)
class Transverse:
    """A table of the transverse factor T.

    Its rows are evenly spaced in b sin²θ / max(b), from 0 to 1. Its columns are evenly spaced in
    ln D⊥, from ``low`` to ``high``.
    """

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
    bounds = _bounds(gradients, table)
    lookup = np.ascontiguousarray(table.values) if table else np.zeros((0, 0))

    def fit(attenuation: np.ndarray, _: np.ndarray, sigma: np.ndarray) -> Maps:
        attenuation = treat(attenuation, sigma).astype(float)
        tensors = quick_tensor(attenuation, gradients, np.inf)["diffusivity"].astype(float)
        eigenvalues, frames = np.linalg.eigh(as_matrices(tensors * b_max))
        largest_and_smallest = eigenvalues[:, [2, 0]]
        starts = np.log(np.maximum(largest_and_smallest, 2 / _DECAY_RANGE))
        fits = np.zeros((len(attenuation), 2, 10))
        _fit_voxels(attenuation, scheme, lookup, bounds, starts, frames, fits)
        return _maps(fits, len(gradients), b_max, bounds, restricted=table is not None)

    return fit_voxels(fit, signal, gradients, noise)


def _bounds(gradients: Gradients, table: Transverse | None) -> np.ndarray:
    """Return the lower and the upper bound of each parameter, with D in units of 1/max(b)."""
    b_max = gradients.bvals.max()
    measurable = np.log([1 / _DECAY_RANGE, _DECAY_RANGE * b_max / gradients.clusters[0].b])
    bounds = np.tile([[-_OFFSET_BOUND], [_OFFSET_BOUND]], _N_FOR_TWO)
    bounds[:, _SCALE] = _SCALE_BOUNDS
    bounds[:, _LOG_DPAR] = measurable
    bounds[:, _LOG_DPERP] = measurable
    if table:
        bounds[:, _LOG_DPERP] = np.array([table.low, table.high]) + np.log(b_max)
    bounds[:, _FRACTION] = _FRACTION_BOUNDS
    return bounds


def _is_crossing(one: np.ndarray, two: np.ndarray, n_samples: int) -> np.ndarray:
    """Return where two distinct fibres are better than one, by the BIC."""
    # The small constant keeps rounding from deciding between two fits of noise-free data.
    cost_of_one = one[:, 0] + 1e-7 * n_samples
    cost_of_two = two[:, 0] + 1e-7 * n_samples
    gain = n_samples * np.log(cost_of_one / cost_of_two)
    fits_better = gain > (_N_FOR_TWO - _N_FOR_ONE) * np.log(n_samples)
    both_present = np.abs(two[:, 3] - 0.5) < 0.5 - _LEAST_FRACTION
    apart = harmonics.axis_angle(two[:, 4:7], two[:, 7:]) > _LEAST_ANGLE
    return fits_better & both_present & apart


def _maps(
    fits: np.ndarray, n_samples: int, b_max: float, bounds: np.ndarray, restricted: bool
) -> Maps:
    """Choose between the two results of `_fit_voxels` in each voxel, and return the maps."""
    one, two = fits[:, 0], fits[:, 1]
    crossing = _is_crossing(one, two, n_samples)
    best = np.where(crossing[:, None], two, one)
    cost, log_dpar, log_dperp, fraction = best[:, :4].T

    peaks = np.zeros((len(best), 3, 3))
    peaks[:, 0] = best[:, 4:7] * fraction[:, None]
    peaks[:, 1] = best[:, 7:] * (1 - fraction[:, None])
    second_is_larger = fraction < 0.5
    peaks[second_is_larger, :2] = peaks[second_is_larger, 1::-1]
    peaks *= np.where(peaks[:, :, 2:] < 0, -1, 1)  # Every axis points upwards.

    most_ratio = _MOST_RATIO_RESTRICTED if restricted else _MOST_RATIO_GAUSSIAN
    lowest, highest = bounds[:, _LOG_DPAR]
    within_bounds = (log_dpar > lowest) & (log_dpar < highest)
    physical = within_bounds & (log_dperp < log_dpar + np.log(most_ratio))
    return {
        "dpar": physical * np.exp(log_dpar) / b_max,
        "dperp": physical * np.exp(log_dperp) / b_max,
        "nfibres": physical * (1.0 + crossing),
        "peaks": physical[:, None] * peaks.reshape(-1, 9),
        "rms": np.sqrt(cost / n_samples),
    }


@kernel
def _fit_voxels(
    samples: np.ndarray,
    scheme: np.ndarray,
    lookup: np.ndarray,
    bounds: np.ndarray,
    starts: np.ndarray,
    frames: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Fit one fibre and then two to each voxel.

    Each of the two rows of ``fits[voxel]`` gets the cost, ln D∥, ln D⊥, the first fibre's fraction,
    and the two axes.
    """
    works = workspace(_N_FOR_ONE, samples.shape[1]), workspace(_N_FOR_TWO, samples.shape[1])
    values = np.zeros(_N_FOR_TWO)
    axes = np.zeros((2, 9))
    for voxel in range(len(samples)):
        for crossing in range(2):
            _set_starting_axes(frames[voxel], crossing, axes)
            values[:] = 0.0
            values[_SCALE] = 1.0
            values[_FRACTION] = 0.5
            values[_LOG_DPAR] = starts[voxel, 0] + _CROSSING_BOOST * crossing
            lowest, highest = bounds[0, _LOG_DPERP], bounds[1, _LOG_DPERP]
            values[_LOG_DPERP] = min(max(starts[voxel, 1], lowest), highest)

            parameters = values[: _N_FOR_TWO if crossing else _N_FOR_ONE]
            problem = (samples[voxel], scheme, lookup, bounds, axes)
            work, row = works[crossing], fits[voxel, crossing]
            row[0] = minimise(_evaluate, problem, parameters, bounds, work, _TOLERANCE, _MOST_STEPS)
            row[1], row[2] = values[_LOG_DPAR], values[_LOG_DPERP]
            row[3] = values[_FRACTION] if crossing else 1.0
            for fibre in range(crossing + 1):
                offsets = _SECOND_OFFSETS if fibre else _FIRST_OFFSETS
                u, v = values[offsets], values[offsets + 1]
                for k in range(3):
                    moved = axes[fibre, k] + u * axes[fibre, 3 + k] + v * axes[fibre, 6 + k]
                    row[4 + 3 * fibre + k] = moved / np.sqrt(1 + u * u + v * v)


@helper
def _set_starting_axes(frame: np.ndarray, crossing: int, axes: np.ndarray) -> None:
    """Fill each row of ``axes`` with a fibre's first axis, and two unit vectors across it.

    Two fibres start either side of the tensor's axis, in the plane in which the tensor is widest.
    """
    for fibre in range(2):
        lean = crossing * (_STARTING_LEAN if fibre else -_STARTING_LEAN)
        scale = 1 / np.sqrt(1 + lean * lean)
        for k in range(3):
            axes[fibre, k] = (frame[k, 2] + lean * frame[k, 1]) * scale
        basis = tangents(axes[fibre, 0], axes[fibre, 1], axes[fibre, 2])
        for k in range(6):
            axes[fibre, 3 + k] = basis[k]


@helper
def _evaluate(problem: tuple, parameters: np.ndarray, terms: np.ndarray) -> None:
    """Fill ``terms`` with the derivative by each parameter, and then with the residual."""
    samples, scheme, lookup, bounds, axes = problem
    size, scale = len(parameters), parameters[_SCALE]
    along, across = np.exp(parameters[_LOG_DPAR]), np.exp(parameters[_LOG_DPERP])
    columns_per_log = (lookup.shape[1] - 1) / (bounds[1, _LOG_DPERP] - bounds[0, _LOG_DPERP])
    column = (parameters[_LOG_DPERP] - bounds[0, _LOG_DPERP]) * columns_per_log
    for row in range(size):
        for i in range(len(samples)):
            terms[row, i] = 0.0
    for fibre in range(1 if size == _N_FOR_ONE else 2):
        share = _share_of(fibre, parameters)
        offsets = _FIRST_OFFSETS + (_SECOND_OFFSETS - _FIRST_OFFSETS) * fibre
        u, v, axis = parameters[offsets], parameters[offsets + 1], axes[fibre]
        shrink = 1 / np.sqrt(1 + u * u + v * v)
        for i in range(len(samples)):
            b, x, y, z = scheme[0, i], scheme[1, i], scheme[2, i], scheme[3, i]
            on_u = x * axis[3] + y * axis[4] + z * axis[5]
            on_v = x * axis[6] + y * axis[7] + z * axis[8]
            cosine = (x * axis[0] + y * axis[1] + z * axis[2] + u * on_u + v * on_v) * shrink
            b_along = b * cosine * cosine
            # The transverse factor, with its derivatives by b sin²θ and by ln D⊥.
            if len(lookup):
                value, by_b, by_log = _bilinear(lookup, b - b_along, column)
                by_log *= columns_per_log
                decay = np.exp(-b_along * along)
            else:
                value, by_b, by_log = 1.0, -across, -(b - b_along) * across
                decay = np.exp(by_log - b_along * along)
            weight = scale * share * decay
            by_cosine = -2 * b * cosine * weight * (along * value + by_b) * shrink
            terms[_SCALE, i] += share * decay * value
            terms[_LOG_DPAR, i] -= weight * value * b_along * along
            terms[_LOG_DPERP, i] += weight * by_log
            terms[offsets, i] = by_cosine * (on_u - cosine * u * shrink)
            terms[offsets + 1, i] = by_cosine * (on_v - cosine * v * shrink)
            if size == _N_FOR_TWO:
                terms[_FRACTION, i] += scale * decay * (-value if fibre else value)
    for i in range(len(samples)):
        terms[size, i] = samples[i] - scale * terms[_SCALE, i]


@helper
def _share_of(fibre: int, parameters: np.ndarray) -> float:
    if len(parameters) == _N_FOR_ONE:
        return 1.0
    return 1 - parameters[_FRACTION] if fibre else parameters[_FRACTION]


@helper
def _bilinear(table: np.ndarray, share: float, column: float) -> tuple[float, float, float]:
    """Return the value, and its slopes by ``share`` (0 to 1 down the rows) and by ``column``."""
    rows = len(table) - 1
    row = share * rows
    i = int(min(row, rows - 1)) if row > 0 else 0
    j = int(min(column, table.shape[1] - 2)) if column > 0 else 0
    top_slope = table[i, j + 1] - table[i, j]
    bottom_slope = table[i + 1, j + 1] - table[i + 1, j]
    top = table[i, j] + (column - j) * top_slope
    bottom = table[i + 1, j] + (column - j) * bottom_slope
    value = top + (row - i) * (bottom - top)
    by_share = (bottom - top) * rows
    by_column = top_slope + (row - i) * (bottom_slope - top_slope)
    return value, by_share, by_column
