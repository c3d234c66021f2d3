"""Real, even spherical harmonics in MRtrix3's basis, and directions to evaluate them on."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull
from scipy.special import eval_legendre, sph_harm_y


def order_for(count: int) -> int:
    """Return the highest even order that has at most ``count`` coefficients."""
    return int((np.sqrt(8 * count + 1) - 3) / 2) // 2 * 2


def degrees(order: int) -> np.ndarray:
    """Return the degree of each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def basis(directions: np.ndarray, order: int) -> np.ndarray:
    """Return the harmonics at unit vectors, as directions × coefficients."""
    degree = degrees(order)
    phase = np.arange(len(degree)) - degree * (degree + 1) // 2
    polar = np.arccos(np.clip(directions[:, 2:], -1, 1))
    azimuth = np.arctan2(directions[:, 1:2], directions[:, :1])
    values = sph_harm_y(degree, np.abs(phase), polar, azimuth)
    return np.where(phase < 0, values.imag, values.real) * np.where(phase == 0, 1, np.sqrt(2))


def monomial_powers(degree: int) -> np.ndarray:
    """Return terms × 3: the powers of x, y and z in a homogeneous polynomial."""
    return np.array(
        [(i, j, degree - i - j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    )


def funk_hecke(profile: Callable[[np.ndarray], np.ndarray], order: int) -> np.ndarray:
    """Return 2π ∫ f(t) P_l(t) dt for even l: what convolution with f(u·v) does to each degree.

    ``profile`` takes cosines and returns an array whose last axis runs over them.
    """
    cosines, weights = _legendre_nodes()
    legendre = eval_legendre(np.arange(0, order + 1, 2), cosines[:, None])
    return 2 * np.pi * profile(cosines) @ (weights[:, None] * legendre)


@cache
def _legendre_nodes() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(96)


@cache
def second_order_tensor() -> np.ndarray:
    """Return 6 × 5: from the harmonics of degree two to xx, yy, zz, xy, xz, yz."""
    axes = hemisphere()
    products = axes[:, [0, 1, 2, 0, 0, 1]] * axes[:, [0, 1, 2, 1, 2, 2]] * [1, 1, 1, 2, 2, 2]
    return np.linalg.lstsq(products, basis(axes, 2)[:, 1:])[0]


def generalised_fa(coefficients: np.ndarray) -> np.ndarray:
    """Return the standard deviation of a function over its root mean square (Tuch 2004)."""
    anisotropic = np.einsum("vc,vc->v", coefficients[:, 1:], coefficients[:, 1:])
    total = anisotropic + coefficients[:, 0] ** 2
    return np.sqrt(anisotropic / np.maximum(total, np.finfo(np.float32).tiny))


@cache
def hemisphere() -> np.ndarray:
    """Return one of each opposite pair of the 642 vertices of a tessellated icosahedron."""
    golden = (1 + np.sqrt(5)) / 2
    corners = [(0, one, long) for one in (-1, 1) for long in (-golden, golden)]
    vertices = unit(np.array([np.roll(corner, k) for corner in corners for k in range(3)]))
    for _ in range(3):
        vertices = np.vstack([vertices, unit(vertices[_edges(vertices)].sum(axis=1))])
    return vertices[vertices @ [1e-6, 1e-3, 1] > 0]


@cache
def hemisphere_neighbours() -> np.ndarray:
    """Return six neighbours of each direction of `hemisphere`; those with five repeat one."""
    half = hemisphere()
    edges = _edges(np.vstack([half, -half])) % len(half)
    edges = np.vstack([edges, edges[:, ::-1]])
    return np.array([np.resize(np.unique(edges[edges[:, 0] == i, 1]), 6) for i in range(len(half))])


def _edges(vertices: np.ndarray) -> np.ndarray:
    faces = np.sort(ConvexHull(vertices).simplices, axis=1)
    return np.unique(np.vstack([faces[:, pair] for pair in combinations(range(3), 2)]), axis=0)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors along the last axis to unit length. Zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def axis_angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between axes in degrees, from 0 to 90."""
    cosine = np.abs(np.sum(unit(first) * unit(second), axis=-1))
    return np.degrees(np.arccos(np.minimum(cosine, 1)))
