"""Small dense solvers that run once per voxel."""

from collections.abc import Callable

import numpy as np

from hydiprep.numerics.kernels import helper, kernel, template


@helper
def cholesky_solve(matrix: np.ndarray, vector: np.ndarray, size: int) -> bool:
    """Solve in place from the lower triangle. Return False if it is not positive definite."""
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total * matrix[j, j]
            elif total > 0:
                matrix[i, i] = 1 / np.sqrt(total)
            else:
                return False
        for k in range(i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] *= matrix[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= matrix[k, i] * vector[k]
        vector[i] *= matrix[i, i]
    return True


@kernel
def solve_packed(triangles: np.ndarray, vectors: np.ndarray, damping: np.ndarray) -> None:
    """Solve one system per row, in place, with its diagonal times 1 + damping; zero if singular.

    Each row of ``triangles`` is a lower triangle in the order of `numpy.tril_indices`.
    """
    size = vectors.shape[1]
    matrix = np.zeros((size, size))
    for row in range(len(vectors)):
        entry = 0
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = triangles[row, entry]
                entry += 1
            matrix[i, i] *= 1 + damping[row]
        if not cholesky_solve(matrix, vectors[row], size):
            for i in range(size):
                vectors[row, i] = 0


@helper
def workspace(
    n_parameters: int, n_residuals: int, kind: type = np.float64
) -> tuple[np.ndarray, np.ndarray]:
    """Allocate what `minimise` needs, once for a block of voxels."""
    rows = n_parameters + 1
    return np.zeros((rows, n_residuals), kind), np.zeros((2, rows + 1, rows))


@template
def minimise(
    evaluate: Callable[..., None],
    problem: tuple,
    parameters: np.ndarray,
    bounds: np.ndarray,
    work: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    iterations: int,
) -> float:
    """Refine ``parameters`` by Levenberg-Marquardt within bounds; return the sum of squares.

    ``evaluate(problem, parameters, terms)`` fills row p of ``terms`` with the model's derivative
    by parameter p, and the last row with data minus model.
    """
    terms, systems = work
    size = len(parameters)
    normal, scratch = systems[0], systems[1]
    best = normal[size + 1]
    cost, damping = np.inf, 1e-3
    for iteration in range(iterations):
        evaluate(problem, parameters, terms)
        trial_cost = _dot(terms, size, size)
        if trial_cost < cost or iteration == 0:
            gain, cost = cost - trial_cost, trial_cost
            _accept(terms, parameters, normal)
            damping = max(damping / 5, 1e-12)
            if gain <= tolerance * cost:
                break
        else:
            damping *= 8
            if damping > 1e5:
                break
        _propose(normal, scratch, bounds, damping, parameters)
    for p in range(size):
        parameters[p] = best[p]
    return cost


@helper
def _dot(terms: np.ndarray, first: int, second: int) -> float:
    total = terms.dtype.type(0)
    for sample in range(terms.shape[1]):
        total += terms[first, sample] * terms[second, sample]
    return total


@helper
def _accept(terms: np.ndarray, parameters: np.ndarray, normal: np.ndarray) -> None:
    """Store JᵀJ, then the gradient and the parameters as two more rows."""
    size = len(parameters)
    for i in range(size):
        for j in range(i + 1):
            normal[i, j] = _dot(terms, i, j)
        normal[size, i] = _dot(terms, size, i)
        normal[size + 1, i] = parameters[i]


@helper
def _propose(
    normal: np.ndarray, scratch: np.ndarray, bounds: np.ndarray, damping: float, trial: np.ndarray
) -> None:
    size = len(trial)
    step = scratch[size]
    for i in range(size):
        for j in range(i):
            scratch[i, j] = normal[i, j]
        value, step[i] = normal[size + 1, i], normal[size, i]
        # A parameter that presses against its bound is held there by a very stiff spring.
        pressed = value <= bounds[0, i] if step[i] < 0 else value >= bounds[1, i]
        scratch[i, i] = 1e30 if pressed else normal[i, i] * (1 + damping) + 1e-6 * damping
    solved = cholesky_solve(scratch, step, size)
    for i in range(size):
        value = normal[size + 1, i] + (step[i] if solved else 0.0)
        trial[i] = min(max(value, bounds[0, i]), bounds[1, i])
