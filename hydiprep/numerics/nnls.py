"""Non-negative least squares for many voxels that share one design (Lawson and Hanson 1974)."""

import numpy as np

from hydiprep.numerics.kernels import helper, kernel
from hydiprep.numerics.solvers import cholesky_solve

_MOST_ATOMS = 48  # non-zero weights in a voxel; it sizes the work arrays, and a fit stops there
_INDEX_BITS = 2**16 - 1


class NonNegativeFit:
    """Minimises ½‖design · x − y‖² + penalty · x over x ≥ 0."""

    def __init__(self, design: np.ndarray) -> None:
        self._norms = np.linalg.norm(design, axis=0)
        self._design = design
        atoms = design / self._norms
        self._gram = atoms.T @ atoms + 1e-9 * np.eye(design.shape[1])

    def correlate(self, samples: np.ndarray) -> np.ndarray:
        return samples @ self._design

    def __call__(self, correlations: np.ndarray) -> np.ndarray:
        """Return x, given `correlate` of the samples less any penalty."""
        weights = np.zeros(correlations.shape)
        _solve(self._gram, correlations / self._norms, weights)
        weights /= self._norms
        return weights


@kernel
def _solve(gram: np.ndarray, correlations: np.ndarray, weights: np.ndarray) -> None:
    n_atoms = len(gram)
    active = np.zeros(_MOST_ATOMS, np.int64)
    matrix, target = np.zeros((_MOST_ATOMS, _MOST_ATOMS)), np.zeros(_MOST_ATOMS)
    slope = np.zeros(n_atoms)
    slope_bits = slope.view(np.int64)
    for voxel in range(len(weights)):
        correlation, x = correlations[voxel], weights[voxel]
        count, tolerance = 0, 0.0
        for _ in range(4 * _MOST_ATOMS):
            for atom in range(n_atoms):
                slope[atom] = correlation[atom]
            for k in range(count):
                row, weight = gram[active[k]], x[active[k]]
                for atom in range(n_atoms):
                    slope[atom] -= weight * row[atom]
            best = _steepest(slope_bits)
            if not slope[best] > tolerance or count == _MOST_ATOMS:
                break
            tolerance = max(tolerance, 1e-6 * slope[best])
            active[count] = best
            count = _solve_active_set(gram, correlation, x, active, count + 1, matrix, target)
            if x[best] == 0:
                break


@helper
def _steepest(bits: np.ndarray) -> int:
    """Return where the highest positive float is, from the floats' bits.

    They sort as integers do, whose maximum is vectorised. The index rides in the last bits.
    """
    highest = 0
    for atom in range(len(bits)):
        highest = max(highest, bits[atom] & ~_INDEX_BITS | atom)
    return highest & _INDEX_BITS


@helper
def _solve_active_set(
    gram: np.ndarray,
    correlation: np.ndarray,
    x: np.ndarray,
    active: np.ndarray,
    count: int,
    matrix: np.ndarray,
    target: np.ndarray,
) -> int:
    """Move towards the active atoms' free solution, dropping those that reach zero on the way."""
    while count > 0:
        for i in range(count):
            target[i] = correlation[active[i]]
            for j in range(i + 1):
                matrix[i, j] = gram[active[i], active[j]]
        if not cholesky_solve(matrix, target, count):
            return count - 1
        step, blocking = 1.0, -1
        for i in range(count):
            now = x[active[i]]
            if target[i] < 0 and now <= step * (now - target[i]):
                step, blocking = now / (now - target[i]), i
        for i in range(count):
            x[active[i]] = max(x[active[i]] + step * (target[i] - x[active[i]]), 0.0)
        if blocking < 0:
            break
        count -= 1
        x[active[blocking]], active[blocking] = 0.0, active[count]
    return count
