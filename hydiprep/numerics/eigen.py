"""Eigenvalues of many symmetric 3 × 3 matrices, in closed form."""

import numpy as np

from hydiprep.numerics.kernels import helper, kernel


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


@helper
def set_frame(axis: np.ndarray, frame: np.ndarray) -> None:
    """Fill the rows with the axis and two unit vectors across it."""
    x, y, z = axis[0], axis[1], axis[2]
    sign = 1.0 if z >= 0 else -1.0
    k = -1 / (sign + z)
    frame[0, 0], frame[0, 1], frame[0, 2] = x, y, z
    frame[1, 0], frame[1, 1], frame[1, 2] = 1 + sign * x * x * k, sign * x * y * k, -sign * x
    frame[2, 0], frame[2, 1], frame[2, 2] = x * y * k, sign + y * y * k, -y


@helper
def complete_eigenvectors(elements: np.ndarray, first: np.ndarray, frame: np.ndarray) -> None:
    """Fill the rows with the first eigenvector and the two others, by falling eigenvalue."""
    set_frame(first, frame)
    u, v = frame[1], frame[2]
    spread = _between(elements, u, u) - _between(elements, v, v)
    angle = np.arctan2(2 * _between(elements, u, v), spread) / 2
    cosine, sine = np.cos(angle), np.sin(angle)
    for k in range(3):
        u[k], v[k] = cosine * u[k] + sine * v[k], cosine * v[k] - sine * u[k]


@helper
def _between(m: np.ndarray, u: np.ndarray, v: np.ndarray) -> float:
    x = m[0] * v[0] + m[3] * v[1] + m[4] * v[2]
    y = m[3] * v[0] + m[1] * v[1] + m[5] * v[2]
    return u[0] * x + u[1] * y + u[2] * (m[4] * v[0] + m[5] * v[1] + m[2] * v[2])
