"""The return-to-axis and return-to-plane probabilities (Özarslan et al. 2013), out to q_max."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import ORDER, SignalInterpolator
from hydiprep.numerics import harmonics
from hydiprep.numerics.eigen import symmetric_eigen
from hydiprep.numerics.kernels import kernel

# The prior SD of a signal that is symmetric about the axis, in units of the noise. At 30, parallel
# fibres still lose 2%; from 100 to 300 nothing changes.
_AXIAL_SPREAD = 100.0
# The two integrals of E = 1. Noise exceeds them only where S0 is nearly zero.
_UPPER_LIMITS = (0.5, 1.0)
_RADII = (np.arange(64) + 0.5) / 64  # of the midpoint rule, as shares of q_max


class AxialIntegrals:
    """Integrals of E over the plane across each voxel's main axis, and along that axis.

    The interpolant blurs a sharp bundle, which lowers either integral by up to 7%. Once the axis is
    known, the part of the signal that is symmetric about it can be fitted to correct that loss.
    """

    def __init__(
        self, interpolator: SignalInterpolator, gradients: Gradients, b_cut: float
    ) -> None:
        assert gradients.timing
        q = gradients.timing.q(b_cut)
        self._scales = np.array([2 * np.pi * q**2, 2 * q])
        planes = interpolator.plane_integrals(b_cut)
        lines = interpolator.integral(b_cut, lambda r: np.ones((len(r), 1)))
        self._axes = harmonics.hemisphere()
        on_axes = harmonics.basis(self._axes, ORDER)
        weights = np.stack([on_axes @ planes, on_axes @ lines], axis=1)  # axes × 2 × samples
        # The main axis is that of the ODF's second order. Its highest peak would follow the noise.
        self._to_tensor = (harmonics.second_order_tensor() @ planes[1:6]).T.astype(np.float32)
        # As polynomials in the axis, the weights can be evaluated between the axes of the grid.
        self._powers = harmonics.monomial_powers(ORDER)
        monomials = np.prod(self._axes[:, None] ** self._powers, axis=2)
        to_polynomials = np.linalg.lstsq(monomials, weights.reshape(len(weights), -1))[0]
        self._to_polynomials = to_polynomials.reshape(-1, len(gradients)).T.astype(np.float32)
        self._corrections = _corrections(interpolator, gradients, b_cut, weights).astype(np.float32)

    def __call__(self, attenuation: np.ndarray) -> dict[str, np.ndarray]:
        """Return ``rtap`` (mm⁻²) and ``rtpp`` (mm⁻¹) of voxels × volumes."""
        _, axes = symmetric_eigen(attenuation @ self._to_tensor)
        cosines = axes.astype(np.float32) @ self._axes.T.astype(np.float32)
        nearest = np.abs(cosines).argmax(axis=1)
        integrals = np.einsum("vin,vn->vi", self._corrections[nearest], attenuation).astype(float)
        polynomials = (attenuation @ self._to_polynomials).reshape(len(axes), -1, 2)
        _add_polynomials(polynomials, self._powers, axes, integrals)
        rtap, rtpp = (np.clip(integrals, 0, _UPPER_LIMITS) * self._scales).T
        return {"rtap": rtap, "rtpp": rtpp}


def _corrections(
    interpolator: SignalInterpolator, gradients: Gradients, b_cut: float, weights: np.ndarray
) -> np.ndarray:
    """Return axes × 2 × samples: the weights that give what the interpolant loses.

    Tensors about each axis are fitted to the samples. The loss of each tensor is known exactly.
    """
    radial, excess = interpolator.prior_tensors
    b = b_cut * _RADII[:, None] ** 2
    over_plane = _RADII @ np.exp(-b * radial)
    along_axis = np.exp(-b * (radial + excess)).sum(axis=0)
    exact = np.array([over_plane, along_axis]) / len(_RADII)

    cosines = harmonics.hemisphere() @ gradients.bvecs.T
    signals = np.exp(-gradients.bvals[:, None] * (radial + excess * cosines[..., None] ** 2))
    losses = exact - weights @ signals
    weighted = signals.mT @ interpolator.precision
    prior = np.eye(len(radial)) * len(radial) / _AXIAL_SPREAD**2
    to_amounts = np.linalg.solve(weighted @ signals + prior, weighted)
    return losses @ to_amounts


@kernel
def _add_polynomials(
    polynomials: np.ndarray, powers: np.ndarray, axes: np.ndarray, integrals: np.ndarray
) -> None:
    """Evaluate each voxel's two polynomials at its axis, and add them to ``integrals``."""
    raised = np.ones((3, ORDER + 1))
    for voxel in range(len(axes)):
        for axis in range(3):
            for power in range(ORDER):
                raised[axis, power + 1] = raised[axis, power] * axes[voxel, axis]
        for term in range(len(powers)):
            i, j, k = powers[term]
            monomial = raised[0, i] * raised[1, j] * raised[2, k]
            integrals[voxel, 0] += polynomials[voxel, term, 0] * monomial
            integrals[voxel, 1] += polynomials[voxel, term, 1] * monomial
