"""Maxima of functions on the sphere: found on a grid, then polished by Newton's method.

An even series of order L equals a homogeneous polynomial of degree L in x, y and z, whose
derivatives cost a few multiplications.
"""

import numpy as np

from hydiprep.numerics import harmonics
from hydiprep.numerics.kernels import helper, kernel

MAX_PEAKS = 3  # per voxel; it gives a map of peaks its nine volumes
_SAME_PEAK_COSINE = float(np.cos(np.radians(15)))  # maxima within 15° count as one
_LONGEST_STEP = 0.12  # radians, about the grid's spacing


class PeakFinder:
    """Finds up to three peaks that rise at least ``threshold`` times as high as the largest.

    Heights are measured from the function's minimum, or from zero if that is higher.
    """

    def __init__(self, order: int, threshold: float) -> None:
        self._threshold = threshold
        self._directions = harmonics.hemisphere()
        self._neighbours = harmonics.hemisphere_neighbours()
        powers, self._derivatives = harmonics.monomial_powers(order), _second_derivatives(order)
        on_grid = harmonics.basis(self._directions, order)
        monomials = np.prod(self._directions[:, None] ** powers, axis=2)
        self._to_polynomial = np.linalg.lstsq(monomials, on_grid)[0].T.copy()
        self._to_grid = on_grid.astype(np.float32)

    def amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the function on `harmonics.hemisphere`."""
        return (self._to_grid @ coefficients.astype(np.float32, copy=False).T).T

    def __call__(
        self, coefficients: np.ndarray, amplitudes: np.ndarray | None = None
    ) -> np.ndarray:
        """Return voxels × 9: three vectors, strongest first, each as long as its amplitude."""
        values = (self.amplitudes(coefficients) if amplitudes is None else amplitudes).T
        low, high = values.min(axis=0), values.max(axis=0)
        bases = np.maximum(low, 0)
        # A peak between grid points shows a little lower than it is.
        least = bases + np.float32(0.85 * self._threshold) * (high - bases)
        least[~((high > 0) & (high - low > 1e-5 * high))] = np.nan  # flat, so nothing is marked
        marks = np.empty(values.shape, bool)
        _mark_maxima(np.ascontiguousarray(values), self._neighbours, least, marks)
        points, voxels = np.divmod(np.flatnonzero(marks), max(len(bases), 1))
        peaks = np.zeros((len(coefficients), MAX_PEAKS, 3), np.float32)
        _refine_maxima(
            voxels,
            self._directions[points],
            coefficients @ self._to_polynomial,
            self._derivatives,
            bases,
            self._threshold,
            peaks,
        )
        return peaks.reshape(len(peaks), 3 * MAX_PEAKS)


def _second_derivatives(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the powers of the Hessian's terms, and where each comes from and with what factor.

    The last two are terms × 6, for xx, yy, zz, xy, xz and yz.
    """
    terms = {tuple(own): n for n, own in enumerate(harmonics.monomial_powers(order))}
    lower, axes = harmonics.monomial_powers(order - 2), np.eye(3, dtype=int)
    first, second = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    raised = lower[:, None] + axes[first] + axes[second]
    sources = [[terms[tuple(own)] for own in row] for row in raised]
    factors = (lower[:, first] + 1.0) * raised[:, range(6), second]
    # Unsigned indices spare the test for a negative one.
    return lower.astype(np.uint32), np.array(sources, np.uint32), factors


@kernel
def _mark_maxima(
    amplitudes: np.ndarray, neighbours: np.ndarray, least: np.ndarray, marks: np.ndarray
) -> None:
    """Arrays are directions × voxels, so that many voxels are compared at once."""
    for i in range(len(amplitudes)):
        here, marked = amplitudes[i], marks[i]
        for voxel in range(len(here)):
            marked[voxel] = here[voxel] >= least[voxel]
        for neighbour in neighbours[i]:
            other = amplitudes[neighbour]
            for voxel in range(len(here)):
                marked[voxel] &= here[voxel] >= other[voxel]


@kernel
def _refine_maxima(
    voxels: np.ndarray,
    starts: np.ndarray,
    polynomials: np.ndarray,
    derivatives: tuple[np.ndarray, np.ndarray, np.ndarray],
    bases: np.ndarray,
    threshold: float,
    peaks: np.ndarray,
) -> None:
    powers, sources, factors = derivatives
    table, hessian = np.zeros((3, len(powers))), np.zeros(factors.shape)
    found = np.zeros((len(peaks), MAX_PEAKS + 1, 4))  # x, y, z, amplitude; the last row is spare
    counts = np.zeros(len(peaks), np.int64)
    for n, voxel in enumerate(voxels):
        x, y, z = starts[n, 0], starts[n, 1], starts[n, 2]
        for term in range(len(powers)):
            for entry in range(6):
                hessian[term, entry] = (
                    factors[term, entry] * polynomials[voxel, sources[term, entry]]
                )
        x, y, z, height = _refine_peak(hessian, powers, table, x, y, z)
        counts[voxel] = _insert(found[voxel], counts[voxel], x, y, z, height)
    for voxel, base in enumerate(bases):
        own = found[voxel]
        for rank in range(counts[voxel]):
            if own[rank, 3] - base >= threshold * (own[0, 3] - base):
                length = own[rank, 3] if own[rank, 2] >= 0 else -own[rank, 3]
                for axis in range(3):
                    peaks[voxel, rank, axis] = own[rank, axis] * length


@helper
def _insert(found: np.ndarray, count: int, x: float, y: float, z: float, height: float) -> int:
    """Put a new peak in its place by height, and return how many are kept."""
    for rank in range(count):
        if abs(found[rank, 0] * x + found[rank, 1] * y + found[rank, 2] * z) > _SAME_PEAK_COSINE:
            return count
    rank = count
    while rank > 0 and found[rank - 1, 3] < height:
        for column in range(4):
            found[rank, column] = found[rank - 1, column]
        rank -= 1
    found[rank, 0], found[rank, 1], found[rank, 2], found[rank, 3] = x, y, z, height
    return min(count + 1, MAX_PEAKS)


@helper
def tangents(x: float, y: float, z: float) -> tuple[float, float, float, float, float, float]:
    """Return two unit vectors at right angles to a unit vector and to each other."""
    ux, uy, uz = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
    scale = 1 / np.sqrt(ux * ux + uy * uy + uz * uz)
    ux, uy, uz = ux * scale, uy * scale, uz * scale
    return ux, uy, uz, y * uz - z * uy, z * ux - x * uz, x * uy - y * ux


@helper
def _refine_peak(
    hessian: np.ndarray, powers: np.ndarray, table: np.ndarray, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    order = np.int64(powers[0, 2]) + 2
    height = 0.0
    for _ in range(8):
        table[0, 0] = table[1, 0] = table[2, 0] = 1.0
        for n in range(1, order - 1):
            table[0, n] = table[0, n - 1] * x
            table[1, n] = table[1, n - 1] * y
            table[2, n] = table[2, n - 1] * z
        xx = yy = zz = xy = xz = yz = 0.0
        for term in range(len(powers)):
            i, j, k = powers[term, 0], powers[term, 1], powers[term, 2]
            monomial = table[0, i] * table[1, j] * table[2, k]
            xx += hessian[term, 0] * monomial
            yy += hessian[term, 1] * monomial
            zz += hessian[term, 2] * monomial
            xy += hessian[term, 3] * monomial
            xz += hessian[term, 4] * monomial
            yz += hessian[term, 5] * monomial
        # By Euler's theorem the Hessian of a homogeneous polynomial gives its gradient and value.
        gx = (xx * x + xy * y + xz * z) / (order - 1)
        gy = (xy * x + yy * y + yz * z) / (order - 1)
        gz = (xz * x + yz * y + zz * z) / (order - 1)
        radial = gx * x + gy * y + gz * z
        ux, uy, uz, vx, vy, vz = tangents(x, y, z)
        hx = xx * ux + xy * uy + xz * uz
        hy = xy * ux + yy * uy + yz * uz
        hz = xz * ux + yz * uy + zz * uz
        uu = hx * ux + hy * uy + hz * uz - radial
        uv = hx * vx + hy * vy + hz * vz
        vv = xx + yy + zz - (order + 1) * radial - uu
        gu, gv = gx * ux + gy * uy + gz * uz, gx * vx + gy * vy + gz * vz
        height = radial / order
        determinant = uu * vv - uv * uv
        if not (uu < 0 and determinant > 0):
            break
        du, dv = (uv * gv - vv * gu) / determinant, (uv * gu - uu * gv) / determinant
        step = np.sqrt(du * du + dv * dv)
        if step > _LONGEST_STEP:
            du, dv = du * _LONGEST_STEP / step, dv * _LONGEST_STEP / step
        scale = 1 / np.sqrt(1 + du * du + dv * dv)
        x = (x + du * ux + dv * vx) * scale
        y = (y + du * uy + dv * vy) * scale
        z = (z + du * uz + dv * vz) * scale
        height += (gu * du + gv * dv) / 2
        if step < 0.01:  # convergence is quadratic, so about 1e-4 radians remain
            break
    return x, y, z, height
