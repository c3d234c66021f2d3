"""The kurtosis fit of a block of voxels, in units in which the highest b is one.

The model is ln E = ln S0 − b D(n) + b² V(n)/6, where V = MD² W and W is the kurtosis tensor. A
solution holds the 6 elements of D, the 15 of V, and ln S0. A voxel whose plain fit is implausible
is fitted again, in up to three rounds, with ever stronger priors on the shape and the size of V.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import harmonics
from hydiprep.numerics.kurtosis import ISOTROPIC, TO_MEAN, quadratic_terms, quartic_terms
from hydiprep.numerics.solvers import solve_packed

_D = slice(0, 6)
_V = slice(6, 21)
_UNKNOWNS = 22
_TEST_DIRECTIONS = 81  # The first so many axes of the hemisphere are 16° apart.
_LEAST_STRENGTH = 1e-3  # the weakest singular value of a usable design, over its strongest

# Samples are raised to both of these limits before their logarithm is taken.
_LEAST_SAMPLE = 1e-4
_LEAST_IN_SIGMAS = 0.3  # A smaller sample is only noise.

# The prior on shape says that V(n) follows D(n), as both are largest along fibres. These are its
# weights in each round, against samples of weight E². The last leaves V no shape of its own.
_SHAPE_WEIGHTS = (1e-3, 1e-2, 3e-1)
# The prior on size is the kurtosis of the shell means, with this SD. Its weight is proportional to
# the noise variance, and to the stiffness of the round.
_KURTOSIS_SD = 0.3
_STIFFNESS = (3, 30, 300)
# At b = 0, anisotropy adds three times the variance of D(n) to the V of the shell means. In a fit
# out to a high b, it adds about this share of that.
_ANISOTROPIC_SHARE = 0.5

# A kurtosis is implausible under this share of that of the shell means, if noise could explain it.
_LEAST_PLAUSIBLE = 0.8
_MOST_ERROR = 30.0  # the largest error of V from noise, over the noise in ln E at the highest b
# A fit is unphysical if it is under one of these in any direction.
_LEAST_DIFFUSIVITY = 0.04  # of MD; under it, V/D² is only noise
_LEAST_KURTOSIS = -0.01  # just under zero, so that a Gaussian decay passes despite rounding
_REPAIRED_DIFFUSIVITY = 1.5 * _LEAST_DIFFUSIVITY  # safely above the limit


def _design(gradients: Gradients) -> np.ndarray:
    b = (gradients.bvals / gradients.b_max)[:, None]
    diffusion = -b * quadratic_terms(gradients.bvecs)
    variance = b**2 / 6 * quartic_terms(gradients.bvecs)
    return np.hstack([diffusion, variance, np.ones_like(b)])


def is_determined(gradients: Gradients) -> bool:
    """Return True if these volumes determine all of the unknowns."""
    design = _design(gradients)
    normalised = design / (np.linalg.norm(design, axis=0) + 1e-30)
    strengths = np.linalg.svd(normalised, compute_uv=False)
    return len(strengths) == _UNKNOWNS and strengths[-1] > _LEAST_STRENGTH * strengths[0]


class KurtosisSolver:
    """Weighted linear least squares. Normal matrices are held as their lower triangles."""

    def __init__(self, gradients: Gradients) -> None:
        design = _design(gradients)
        rows, columns = np.tril_indices(_UNKNOWNS)
        self._design = design
        self._products = design[:, rows] * design[:, columns]
        self._hat = design @ np.linalg.pinv(design)

        directions = harmonics.hemisphere()[:_TEST_DIRECTIONS]
        self._d_along = quadratic_terms(directions).T
        self._v_along = quartic_terms(directions).T
        self._to_mean_v = np.zeros(_UNKNOWNS)
        self._to_mean_v[_V] = TO_MEAN

        # The penalty on shape is the variance of V(n) − ratio · D(n), a quadratic in the ratio.
        of_v = _deviations(self._v_along.T, _V)
        of_d = _deviations(self._d_along.T, _D)
        shape_terms = [of_v.T @ of_v, -of_v.T @ of_d - of_d.T @ of_v, of_d.T @ of_d]
        size_term = np.outer(self._to_mean_v, self._to_mean_v)
        self._priors = np.array([term[rows, columns] for term in [*shape_terms, size_term]])

    def __call__(
        self, samples: np.ndarray, sigma: np.ndarray, guide: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return D (voxels × 6), V (voxels × 15), and which voxels were regularised.

        ``guide`` is the V of each voxel's shell means.
        """
        normals, vectors = self._normal_equations(samples, sigma)
        solution = _solve(normals, vectors)
        if not sigma.any():
            sigma = self._residual_sigma(samples, solution)

        regularised = self._needs_prior(solution, sigma, guide)
        pending = np.flatnonzero(regularised)
        for shape_weight, stiffness in zip(_SHAPE_WEIGHTS, _STIFFNESS, strict=True):
            prior_normals, prior_vectors = self._prior_equations(
                solution[pending], sigma[pending], guide[pending], shape_weight, stiffness
            )
            refitted = _solve(normals[pending] + prior_normals, vectors[pending] + prior_vectors)
            solution[pending] = refitted
            pending = pending[self._needs_prior(refitted, sigma[pending], guide[pending])]
        solution[pending] = self._make_physical(solution[pending])
        return solution[:, _D], solution[:, _V], regularised

    def _normal_equations(
        self, samples: np.ndarray, sigma: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the equations of the fit, with weights from an unweighted first fit."""
        least = np.maximum(_LEAST_IN_SIGMAS * sigma, _LEAST_SAMPLE)[:, None]
        fitted_logs = np.log(np.maximum(samples, least)).astype(float) @ self._hat
        predicted = np.exp(fitted_logs)
        weights = predicted * predicted
        # The logarithm of a noisy sample is too low on average, so it is linearised at that fit.
        targets = weights * fitted_logs + predicted * (samples - predicted)
        return weights @ self._products, targets @ self._design

    def _residual_sigma(self, samples: np.ndarray, solution: np.ndarray) -> np.ndarray:
        residuals = samples - np.exp(solution @ self._design.T)
        degrees_of_freedom = max(samples.shape[1] - _UNKNOWNS, 1)
        return np.sqrt(np.sum(residuals**2, axis=1) / degrees_of_freedom)

    def _prior_equations(
        self,
        solution: np.ndarray,
        sigma: np.ndarray,
        guide: np.ndarray,
        shape_weight: float,
        stiffness: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what the two priors add to the normal equations."""
        md = np.maximum(_mean_diffusivity(solution), 1e-3)
        # The ratio of V to D is MD times the kurtosis, which is held between 0 and 2 here.
        ratio = np.clip(solution @ self._to_mean_v / md, 0, 2 * md)
        shape_weights = shape_weight * ratio[:, None] ** np.arange(3)
        size_weight = stiffness * (sigma / (_KURTOSIS_SD * md**2)) ** 2
        normals = np.column_stack([shape_weights, size_weight]) @ self._priors
        vectors = np.outer(size_weight * _expected_mean_v(solution, guide), self._to_mean_v)
        return normals, vectors

    def _needs_prior(
        self, solution: np.ndarray, sigma: np.ndarray, guide: np.ndarray
    ) -> np.ndarray:
        return self._is_unphysical(solution) | self._is_implausible(solution, sigma, guide)

    def _is_implausible(
        self, solution: np.ndarray, sigma: np.ndarray, guide: np.ndarray
    ) -> np.ndarray:
        """Return where the kurtosis is far under the guide's, by no more than noise could cause."""
        shortfall = (
            _LEAST_PLAUSIBLE * _expected_mean_v(solution, guide) - solution @ self._to_mean_v
        )
        # The noise in ln E at the highest b is σ/E, and E is about exp(−MD) there.
        most_error = _MOST_ERROR * sigma * np.exp(np.abs(_mean_diffusivity(solution)))
        return (shortfall > 0) & (shortfall < most_error)

    def _is_unphysical(self, solution: np.ndarray) -> np.ndarray:
        d = solution[:, _D] @ self._d_along
        v = solution[:, _V] @ self._v_along
        too_slow = d.min(axis=1) <= _LEAST_DIFFUSIVITY * _mean_diffusivity(solution)
        negative_kurtosis = (v < _LEAST_KURTOSIS * d * d).any(axis=1)
        return too_slow | negative_kurtosis

    def _make_physical(self, solution: np.ndarray) -> np.ndarray:
        """Raise D and V equally in all directions, until their lowest values are allowed."""
        md = _mean_diffusivity(solution)
        lowest_d = (solution[:, _D] @ self._d_along).min(axis=1)
        solution[:, :3] += np.maximum(_REPAIRED_DIFFUSIVITY * md - lowest_d, 0)[:, None]
        lowest_v = (solution[:, _V] @ self._v_along).min(axis=1)
        solution[:, _V] += np.outer(np.maximum(-lowest_v, 0), ISOTROPIC)
        solution[md <= 0] = np.nan  # The signal does not decay.
        return solution


def _mean_diffusivity(solution: np.ndarray) -> np.ndarray:
    return solution[:, :3].mean(axis=1)


def _expected_mean_v(solution: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Return the guide's V without the part that anisotropy alone adds to a shell's mean."""
    squared_norm = solution[:, _D] ** 2 @ [1, 1, 1, 2, 2, 2]
    anisotropy = squared_norm - 3 * _mean_diffusivity(solution) ** 2
    # Three times the variance of D(n) is 2/5 of that.
    return np.maximum(guide - _ANISOTROPIC_SHARE * 2 / 5 * anisotropy, 0)


def _deviations(terms: np.ndarray, unknowns: slice) -> np.ndarray:
    """Return the matrix whose product with a solution has the SD of D(n) or V(n) as its norm."""
    rows = np.zeros((len(terms), _UNKNOWNS))
    rows[:, unknowns] = terms
    return (rows - rows.mean(axis=0)) / np.sqrt(len(rows))


def _solve(normals: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    solution = vectors.copy()
    solve_packed(normals, solution, np.zeros(len(solution)))
    return solution
