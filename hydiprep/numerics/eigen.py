"""Eigenvalues of many symmetric 3 × 3 matrices, in closed form."""

import numpy as np

from hydiprep.numerics.kernels import kernel


def symmetric_eigen(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return falling eigenvalues and the first eigenvector, from rows of xx yy zz xy xz yz."""
    values, vectors = np.empty((2, len(elements), 3))
    _decompose(np.ascontiguousarray(elements, float), values, vectors)
    return values, vectors


@kernel
def _decompose(elements: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    for row in range(len(elements)):
        mean = (elements[row, 0] + elements[row, 1] + elements[row, 2]) / 3
        xx, yy, zz = elements[row, 0] - mean, elements[row, 1] - mean, elements[row, 2] - mean
        xy, xz, yz = elements[row, 3], elements[row, 4], elements[row, 5]
        spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        cosine = determinant / (2 * spread * spread * spread) if spread > 1e-90 else 1.0
        angle = np.arccos(min(max(cosine, -1.0), 1.0)) / 3
        first, last = 2 * spread * np.cos(angle), 2 * spread * np.cos(angle + 2 * np.pi / 3)
        values[row, 0] = mean + first
        values[row, 1] = mean - first - last
        values[row, 2] = mean + last
        # Every column of the adjugate of A − λI lies along the eigenvector: take the longest.
        xx, yy, zz = xx - first, yy - first, zz - first
        a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        x, y, z = (a, ab, ac) if a >= max(b, c) else (ab, b, bc) if b >= c else (ac, bc, c)
        length = np.sqrt(x * x + y * y + z * z)
        sign = 1 if z >= 0 else -1
        scale = sign / length if length > 0 else 0.0
        vectors[row, 0], vectors[row, 1], vectors[row, 2] = x * scale, y * scale, z * scale


def as_matrices(elements: np.ndarray) -> np.ndarray:
    """Return 3 × 3 matrices from rows of xx yy zz xy xz yz."""
    return elements[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
