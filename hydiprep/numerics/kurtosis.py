"""The kurtosis tensor, and its measures.

V = MD² · W is kept in place of W, as the signal is linear in it: ln E = −b D(n) + b² V(n)/6. The
kurtosis along n is V(n)/D(n)².
"""

from math import factorial

import numpy as np

from hydiprep.numerics.eigen import complete_eigenvectors, symmetric_eigen
from hydiprep.numerics.harmonics import monomial_powers
from hydiprep.numerics.kernels import helper, kernel

# The powers of x, y and z of V's 15 elements, and how often each stands in the whole tensor.
_POWERS = monomial_powers(4)
_COUNTS = np.array([24 / np.prod(list(map(factorial, powers))) for powers in _POWERS])
_PAIRS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
# The isotropic tensor, which is 1 along every n; and what takes V to its mean over all n.
ISOTROPIC = np.array([0 if (own % 2).any() else 1 if 4 in own else 1 / 3 for own in _POWERS])
TO_MEAN = ISOTROPIC * _COUNTS / 5
# Nodes of an integral over ln t. Its error is under 10⁻⁴ up to a ratio of 100 between eigenvalues.
_STEP = 0.9
_NODES = np.exp(np.arange(-6, 12, _STEP))


def quadratic_terms(directions: np.ndarray) -> np.ndarray:
    """Return directions × 6, whose product with xx, yy, zz, xy, xz, yz is D(n)."""
    return directions[:, _PAIRS[0]] * directions[:, _PAIRS[1]] * [1, 1, 1, 2, 2, 2]


def quartic_terms(directions: np.ndarray) -> np.ndarray:
    """Return directions × 15, whose product with V's elements is V(n)."""
    return np.prod(directions[:, None] ** _POWERS, axis=2) * _COUNTS


def kurtosis_measures(diffusion: np.ndarray, variance: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean, axial and radial kurtosis, and its anisotropy (Glenn et al. 2015)."""
    values, axes = symmetric_eigen(diffusion)
    found = np.empty((len(values), 3))
    _kurtoses(np.ascontiguousarray(diffusion), variance * _COUNTS, values, axes, found)
    anisotropic = variance - np.outer(variance @ TO_MEAN, ISOTROPIC)
    # A Gaussian's V is rounding error, whose anisotropy means nothing.
    least = (1e-3 * values.mean(axis=1) ** 2) ** 2
    kfa = np.sqrt(anisotropic**2 @ _COUNTS / np.maximum(variance**2 @ _COUNTS, least))
    return dict(zip(("mk", "ak", "rk"), found.T, strict=True)) | {"kfa": kfa}


@helper
def _along(c: np.ndarray, x: float, y: float, z: float) -> float:
    """Return the quartic whose coefficients are in the order of `_POWERS`."""
    z2 = z * z
    by_x0 = (c[0] * z + c[1] * y) * z * z2 + y * y * (c[2] * z2 + y * (c[3] * z + c[4] * y))
    by_x1 = (c[5] * z + c[6] * y) * z2 + y * y * (c[7] * z + c[8] * y)
    by_x2 = c[9] * z2 + y * (c[10] * z + c[11] * y)
    return by_x0 + x * (by_x1 + x * (by_x2 + x * (c[12] * z + c[13] * y + c[14] * x)))


@kernel
def _kurtoses(
    diffusion: np.ndarray,
    quartics: np.ndarray,
    values: np.ndarray,
    axes: np.ndarray,
    found: np.ndarray,
) -> None:
    e, v = np.zeros((3, 3)), np.zeros((3, 3))  # the eigenvectors, and V_iijj in their axes
    for voxel in range(len(values)):
        complete_eigenvectors(diffusion[voxel], axes[voxel], e)
        c = quartics[voxel]
        for i in range(3):
            v[i, i] = _along(c, e[i, 0], e[i, 1], e[i, 2])
            for j in range(i):
                plus = _along(c, e[i, 0] + e[j, 0], e[i, 1] + e[j, 1], e[i, 2] + e[j, 2])
                minus = _along(c, e[i, 0] - e[j, 0], e[i, 1] - e[j, 1], e[i, 2] - e[j, 2])
                v[i, j] = (plus + minus - 2 * v[i, i] - 2 * v[j, j]) / 12
        first, second, third = values[voxel, 0], values[voxel, 1], values[voxel, 2]
        # 1/D² = ∫ t exp(−tD) dt, and over Gaussian vectors the mean of that is in closed form.
        total = 0.0
        for node in _NODES:
            t = node / first
            s1, s2, s3 = 1 / (1 + 2 * node), 1 / (1 + 2 * t * second), 1 / (1 + 2 * t * third)
            own = v[0, 0] * s1 * s1 + v[1, 1] * s2 * s2 + v[2, 2] * s3 * s3
            mixed = v[1, 0] * s1 * s2 + v[2, 0] * s1 * s3 + v[2, 1] * s2 * s3
            total += t * t * np.sqrt(s1 * s2 * s3) * (own + 2 * mixed)
        a, b = np.sqrt(second), np.sqrt(third)
        radial = v[1, 1] * (2 * a + b) / a**3 + v[2, 2] * (2 * b + a) / b**3 + 6 * v[2, 1] / (a * b)
        found[voxel, 0], found[voxel, 1] = 3 * _STEP * total, v[0, 0] / first**2
        found[voxel, 2] = radial / (2 * (a + b) ** 2)
