"""The signal between its samples in q-space, as a linear function of those samples.

The signal is taken to be a Gaussian process whose covariance is that of a randomly oriented
tensor with diffusivities spread widely over all that the protocol can see. Any integral or
prediction is then one matrix per protocol, for shells, lattices and scattered samples alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

from hydiprep.acquisition.gradients import Gradients
from hydiprep.numerics import harmonics

ORDER = 8
_RADIAL_NODES = 48
_RADIAL_TO_AXIAL = np.array([0.0, 0.1, 0.25, 0.5])


class Prior(NamedTuple):
    """The standard deviations of the signal's two parts, in units of the noise.

    The larger they are, the closer the interpolant keeps to the samples.
    """

    isotropic: float
    anisotropic: float


# Po and MSD are integrals of the shell means, so the interpolant must pass through those.
FOR_INTEGRALS = Prior(1000, 20)
# Less anisotropy: two close shells would otherwise extrapolate their noise inwards, as false peaks.
FOR_ORIENTATIONS = Prior(1000, 8)
# A sample is predicted from the others, with about the anisotropy of white matter at an SNR of 50.
FOR_PREDICTION = Prior(300, 20)
# The floor's bias is judged from a sample's mean, which must not follow that sample's own noise.
FOR_FLOOR = Prior(300, 15)
# The residual is taken for noise, so as little anisotropy as can be must be left in it.
FOR_NOISE = Prior(300, 30)
# Before the volumes are aligned, a prediction that trusts anisotropy takes some motion for it.
FOR_COARSE_MOTION, FOR_FINE_MOTION = Prior(300, 3), Prior(300, 5)


class SignalInterpolator:
    """Matrices that act on a voxel's samples."""

    def __init__(self, gradients: Gradients, prior: Prior) -> None:
        bvals, bvecs = gradients.bvals, gradients.bvecs
        highest, lowest = bvals.max(), bvals[bvals > 0].min()
        self._free = np.geomspace(0.1 / highest, max(30 / highest, 4 / lowest), 32)
        axial = np.geomspace(1.5 / highest, max(20 / highest, 2 / lowest), 10)
        self._radial = np.outer(axial, _RADIAL_TO_AXIAL).ravel()
        self._excess = np.repeat(axial, len(_RADIAL_TO_AXIAL)) - self._radial
        self._prior = prior
        self._sampled = self._profiles(bvals)
        self._basis = harmonics.basis(bvecs, ORDER)
        cosines = np.clip(bvecs @ bvecs.T, -1, 1)
        covariance = np.eye(len(bvals))
        for degree, profile in zip(range(0, ORDER + 1, 2), self._sampled, strict=True):
            angular = (2 * degree + 1) / (4 * np.pi) * eval_legendre(degree, cosines)
            covariance += profile @ profile.T * angular
        self.precision = np.linalg.inv(covariance)

    @property
    def prior_tensors(self) -> tuple[np.ndarray, np.ndarray]:
        """The radial diffusivities of the prior's tensors, and the axial ones less those."""
        return self._radial, self._excess

    def _profiles(self, bvals: np.ndarray) -> list[np.ndarray]:
        """Return, for each degree, b-values × tensors: factors of the radial covariance."""
        isotropic, anisotropic = self._prior
        b = bvals[:, None, None]
        zonal = harmonics.funk_hecke(
            lambda t: np.exp(-b * (self._radial[:, None] + self._excess[:, None] * t**2)), ORDER
        )
        zonal *= anisotropic / np.sqrt(4 * np.pi * len(self._radial))
        free = (
            np.exp(-np.outer(bvals, self._free)) * isotropic * np.sqrt(4 * np.pi / len(self._free))
        )
        return [free, *np.moveaxis(zonal, 2, 0)[1:]]

    def harmonics_at(self, bvals: np.ndarray) -> np.ndarray:
        """Return b-values × coefficients × samples: the signal on spheres of these b."""
        return np.array([self._from_covariance(row) for row in self._covariances(bvals)])

    def integral(self, b_max: float, weight: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return coefficients × samples: ∫ weight(r) · signal(r) dr over r = q/q_max from 0 to 1.

        ``weight`` takes radii and returns radii × even degrees, or radii × 1.
        """
        nodes, spans = np.polynomial.legendre.leggauss(_RADIAL_NODES)
        radii = (nodes + 1) / 2
        weights = weight(radii) * spans[:, None] / 2
        covariances = self._covariances(b_max * radii**2)
        return self._from_covariance(np.sum(weights[:, :, None] * covariances, axis=0))

    def plane_integrals(self, b_max: float) -> np.ndarray:
        """Return harmonics × samples of the integral over each plane through the origin."""
        funk_radon = eval_legendre(np.arange(0, ORDER + 1, 2), 0)
        return self.integral(b_max, lambda r: np.outer(r, funk_radon))

    def _covariances(self, bvals: np.ndarray) -> np.ndarray:
        pairs = zip(self._profiles(bvals), self._sampled, strict=True)
        return np.stack([new @ sampled.T for new, sampled in pairs], axis=1)

    def _from_covariance(self, by_degree: np.ndarray) -> np.ndarray:
        return (by_degree[harmonics.degrees(ORDER) // 2] * self._basis.T) @ self.precision

    def smoother(self) -> np.ndarray:
        """Return samples × samples: each sample's expected value, given all of them."""
        return np.eye(len(self.precision)) - self.precision

    def leave_one_out(self) -> np.ndarray:
        """Return samples × samples: each sample's expected value, given the others."""
        return np.eye(len(self.precision)) - self.precision / np.diag(self.precision)[:, None]
