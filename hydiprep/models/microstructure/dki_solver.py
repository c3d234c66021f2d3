"""The kurtosis fit of a block of voxels, in units in which the highest b is one."""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import harmonics
from hydiprep.numerics.kurtosis import ISOTROPIC, TO_MEAN, quadratic_terms, quartic_terms
from hydiprep.numerics.solvers import solve_packed

_D, _V = slice(0, 6), slice(6, 21)  # among the unknowns, of which the last is ln S0
_LEAST_SAMPLE, _LEAST_IN_SIGMAS = 1e-4, 0.3  # for the logarithm; less than the second is noise
# The prior on shape: V(n) follows D(n), as both are largest along fibres. These are its least
# weights in each round, against samples of weight E². The last leaves V no shape of its own.
_SHAPE_WEIGHTS = (1e-3, 1e-2, 3e-1)
# The prior on size: the shell means' kurtosis, with this SD. It counts only as far as there is
# noise, and these times more in each round.
_KURTOSIS_SPREAD, _STIFFNESS = 0.3, (3, 30, 300)
_LEAST_PLAUSIBLE = 0.8  # of that kurtosis; less is doubted if noise could explain it
# At b = 0, anisotropy adds three times the variance of D(n) to the shell means' V. In a fit
# out to a high b it adds about this share of that.
_ANISOTROPIC_SHARE = 0.5
_MOST_ERROR = 30.0  # of V, over the noise in ln E at the highest b
_LEAST_DIFFUSIVITY = 0.04  # of MD, in any direction; under it V/D² is noise
_LEAST_KURTOSIS = -0.01  # so that a Gaussian passes, whatever its rounding
_LEAST_STRENGTH = 1e-3  # of the design's weakest singular value to its strongest


def _design(gradients: Gradients) -> np.ndarray:
    b, directions = (gradients.bvals / gradients.b_max)[:, None], gradients.bvecs
    columns = -b * quadratic_terms(directions), b**2 / 6 * quartic_terms(directions)
    return np.hstack([*columns, np.ones_like(b)])


def is_determined(gradients: Gradients) -> bool:
    design = _design(gradients)
    strengths = np.linalg.svd(design / (np.linalg.norm(design, axis=0) + 1e-30), compute_uv=False)
    return len(strengths) == design.shape[1] and strengths[-1] > _LEAST_STRENGTH * strengths[0]


class KurtosisSolver:
    def __init__(self, gradients: Gradients) -> None:
        self._design = design = _design(gradients)
        triangle = np.tril_indices(design.shape[1])
        self._products = design[:, triangle[0]] * design[:, triangle[1]]
        self._hat = design @ np.linalg.pinv(design)
        directions = harmonics.hemisphere()[:81]  # 16° apart
        self._d_along, self._v_along = quadratic_terms(directions).T, quartic_terms(directions).T
        of_v, of_d = np.zeros((2, len(directions), design.shape[1]))
        of_v[:, _V], of_d[:, _D] = self._v_along.T, self._d_along.T
        of_v, of_d = ((rows - rows.mean(axis=0)) / np.sqrt(len(rows)) for rows in (of_v, of_d))
        # The mean square of V(n) − ratio · D(n) about its mean, by powers of the ratio.
        squares = of_v.T @ of_v, -of_v.T @ of_d - of_d.T @ of_v, of_d.T @ of_d
        self._mean = np.zeros(design.shape[1])  # takes the unknowns to V's mean
        self._mean[_V] = TO_MEAN
        terms = *squares, np.outer(self._mean, self._mean)
        self._prior = np.array([term[triangle] for term in terms])

    def __call__(
        self, samples: np.ndarray, sigma: np.ndarray, guide: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return D (voxels × 6), V (voxels × 15), and which voxels were regularised.

        ``guide`` is the V of each voxel's shell means.
        """
        least = np.maximum(_LEAST_IN_SIGMAS * sigma, _LEAST_SAMPLE)[:, None]
        logs = np.log(np.maximum(samples, least)).astype(float)
        logs = logs @ self._hat
        predicted = np.exp(logs)
        weights = predicted * predicted
        # A noisy sample's logarithm is too low on average, so its tangent is fitted instead.
        targets = weights * logs + predicted * (samples - predicted)
        normals, vectors = weights @ self._products, targets @ self._design
        solution = _solved(normals, vectors)
        if not sigma.any():
            misfit = samples - np.exp(solution @ self._design.T)
            sigma = np.sqrt(np.sum(misfit**2, axis=1) / max(samples.shape[1] - len(self._mean), 1))
        regularised = self._is_unphysical(solution) | self._is_implausible(solution, sigma, guide)
        left = np.flatnonzero(regularised)
        for shape_weight, stiffness in zip(_SHAPE_WEIGHTS, _STIFFNESS, strict=True):
            md = np.maximum(solution[left, :3].mean(axis=1), 1e-3)
            ratio = np.clip(solution[left] @ self._mean / md, 0, 2 * md)
            size_weight = stiffness * (sigma[left] / (_KURTOSIS_SPREAD * md**2)) ** 2
            factors = np.column_stack([shape_weight * ratio[:, None] ** np.arange(3), size_weight])
            pull = np.outer(size_weight * self._expected(solution[left], guide[left]), self._mean)
            solution[left] = own = _solved(
                normals[left] + factors @ self._prior, vectors[left] + pull
            )
            left = left[
                self._is_unphysical(own) | self._is_implausible(own, sigma[left], guide[left])
            ]
        solution[left] = self._made_physical(solution[left])
        return solution[:, _D], solution[:, _V], regularised

    def _expected(self, solution: np.ndarray, guide: np.ndarray) -> np.ndarray:
        """Return V's mean by the guide, less what anisotropy alone adds to a shell's mean."""
        md = solution[:, :3].mean(axis=1)
        squares = solution[:, _D] ** 2 @ [1, 1, 1, 2, 2, 2] - 3 * md**2
        return np.maximum(guide - _ANISOTROPIC_SHARE * 2 / 5 * squares, 0)

    def _is_implausible(
        self, solution: np.ndarray, sigma: np.ndarray, guide: np.ndarray
    ) -> np.ndarray:
        """Whether the kurtosis is far under the guide's, by an amount that noise could cause."""
        squared_md = solution[:, :3].mean(axis=1) ** 2
        lack = _LEAST_PLAUSIBLE * self._expected(solution, guide) - solution @ self._mean
        return (lack > 0) & (lack < _MOST_ERROR * sigma * np.exp(np.sqrt(squared_md)))

    def _is_unphysical(self, solution: np.ndarray) -> np.ndarray:
        d, v = solution[:, _D] @ self._d_along, solution[:, _V] @ self._v_along
        too_slow = d.min(axis=1) <= _LEAST_DIFFUSIVITY * solution[:, :3].mean(axis=1)
        return too_slow | (v < _LEAST_KURTOSIS * d * d).any(axis=1)

    def _made_physical(self, solution: np.ndarray) -> np.ndarray:
        """Raise D and V alike in all directions, to the least that is allowed in the lowest."""
        md = solution[:, :3].mean(axis=1)
        lack = 1.5 * _LEAST_DIFFUSIVITY * md - (solution[:, _D] @ self._d_along).min(axis=1)
        solution[:, :3] += np.maximum(lack, 0)[:, None]
        lack = -(solution[:, _V] @ self._v_along).min(axis=1)
        solution[:, _V] += np.outer(np.maximum(lack, 0), ISOTROPIC)
        solution[md <= 0] = np.nan  # the signal does not decay
        return solution


def _solved(normals: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    solution = vectors.copy()
    solve_packed(normals, solution, np.zeros(len(solution)))
    return solution
