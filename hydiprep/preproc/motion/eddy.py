"""Tying the eddy-current distortions of all volumes to their gradients.

Eddy currents grow in proportion to the gradient. One matrix per phase-encoding direction
therefore gives every volume's distortion far more surely than the volume alone can. Of a volume's
unknowns, six are rigid, three are scale and shear, and a further six, if any, are of second order.
All but the rigid ones are displacements at the brain's surface over the brain's radius.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.preproc.motion.pose import N_LINEAR, N_RIGID

# Prior standard deviations. A volume strays from the law mostly by what the volume before left
# behind, and too little of that is of second order to be measured.
_OWN_SPREAD = np.repeat([0.002, 1e-5], [3, 6])
_LAW_SPREAD = 0.03  # the distortion at the strongest gradient
_SHELL_SPREAD = 0.003  # how far a shell's law differs, as it does if pulses are longer there
_LEAST_EVIDENCE = 5.0  # an F ratio; chance gives 1, and a third of a voxel over 10


class Equations(NamedTuple):
    """Each volume's normal equations: volumes × unknowns × unknowns, and volumes × unknowns."""

    normals: np.ndarray
    vectors: np.ndarray

    def leave_out(self, volumes: np.ndarray) -> None:
        """Take all weight from these volumes, in place."""
        self.normals[volumes] = 0
        self.vectors[volumes] = 0


class _Reduced(NamedTuple):
    """The equations of the eddy currents alone, and the rigid update that follows from them."""

    precision: np.ndarray
    score: np.ndarray
    rigid: np.ndarray


def constrain_eddy(
    equations: Equations,
    current: np.ndarray,
    gradients: Gradients,
    phase: np.ndarray,
    bands: list[np.ndarray],
) -> np.ndarray:
    """Return volumes × unknowns of updates, given the ``current`` eddy currents."""
    precision, score, rigid = _eliminate(equations, N_RIGID)
    score = score + np.einsum("kij,kj->ki", precision, current)
    eddy = np.zeros_like(current)
    for own, strengths, membership in _by_direction(gradients, phase, bands):
        eddy[own] = _fit_law(precision[own], score[own], strengths, membership)
    change = eddy - current
    return np.hstack([rigid[:, :, -1] - np.einsum("kij,kj->ki", rigid[:, :, :-1], change), change])


def shows_curvature(
    equations: Equations, gradients: Gradients, phase: np.ndarray, bands: list[np.ndarray]
) -> bool:
    """Whether second-order distortions follow the gradients far better than chance would.

    Chance is measured by how the volumes scatter about the law, so the test needs no noise level.
    """
    precision, score, _ = _eliminate(equations, N_LINEAR)
    explained = left = n_explaining = n_left = 0.0
    for own, strengths, membership in _by_direction(gradients, phase, bands):
        total = np.sum(score[own] * np.linalg.solve(precision[own], score[own, :, None])[..., 0])
        by_offsets, by_all = (
            _explained(precision[own], score[own], terms)
            for terms in (membership, np.hstack([strengths, membership]))
        )
        explained, left = explained + by_all - by_offsets, left + total - by_all
        n_explaining += 3
        n_left += score[own].any(axis=1).sum() - 3 - membership.any(axis=0).sum()
    return n_left >= 3 and explained / n_explaining > _LEAST_EVIDENCE * left / n_left


def _eliminate(equations: Equations, count: int) -> _Reduced:
    """Eliminate the first ``count`` unknowns, which are free in every volume."""
    normals = equations.normals + 1e-6 * np.eye(equations.vectors.shape[1])
    free, rest = slice(count), slice(count, None)
    solved = np.linalg.solve(
        normals[:, free, free], np.dstack([normals[:, free, rest], equations.vectors[:, free]])
    )
    coupled = normals[:, rest, free] @ solved
    precision = normals[:, rest, rest] - coupled[:, :, :-1]
    return _Reduced(precision, equations.vectors[:, rest] - coupled[:, :, -1], solved)


def _by_direction(
    gradients: Gradients, phase: np.ndarray, bands: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each phase encoding's weighted volumes, their gradients, and the bands they are in."""
    strengths = np.sqrt(gradients.bvals / gradients.b_max)[:, None] * gradients.bvecs
    membership = np.array([np.isin(np.arange(len(gradients)), band) for band in bands[1:]]).T
    for direction in np.unique(np.sign(phase[phase.any(axis=1)]), axis=0):
        own = (np.sign(phase) == direction).all(axis=1) & ~gradients.is_b0
        yield own, strengths[own], membership[own]


def _pooled(precision: np.ndarray, score: np.ndarray, terms: np.ndarray) -> Equations:
    """Return the equations of coefficients whose sums over ``terms`` are the volumes' unknowns."""
    size = score.shape[1] * terms.shape[1]
    normal = np.einsum(
        "kab,kij->aibj", terms[:, :, None] * terms[:, None], precision, optimize=True
    )
    return Equations(normal.reshape(size, size), (terms.T @ score).ravel())


def _explained(precision: np.ndarray, score: np.ndarray, terms: np.ndarray) -> float:
    normal, vector = _pooled(precision, score, terms.astype(float))
    return float(vector @ np.linalg.solve(normal + 1e-3 * np.eye(len(vector)), vector))


def _fit_law(
    precision: np.ndarray, score: np.ndarray, strengths: np.ndarray, membership: np.ndarray
) -> np.ndarray:
    """Fit law, band offsets and each volume's own part, and return all but the offsets.

    A band's offset is the distortion of its targets, not of its volumes.
    """
    n_unknowns, n_bands = score.shape[1], membership.shape[1]
    posterior = np.linalg.inv(precision + np.diag(_OWN_SPREAD[:n_unknowns] ** -2))
    kept = np.eye(n_unknowns) - precision @ posterior
    by_shell = (membership[:, :, None] * strengths[:, None]).reshape(len(score), 3 * n_bands)
    terms = np.hstack([strengths, by_shell, membership])
    spreads = np.repeat([_LAW_SPREAD, _SHELL_SPREAD, _LAW_SPREAD], [3, 3 * n_bands, n_bands])
    normal, vector = _pooled(kept @ precision, np.einsum("kij,kj->ki", kept, score), terms)
    prior = np.diag(np.repeat(spreads**-2, n_unknowns))
    law = np.linalg.solve(normal + prior, vector).reshape(-1, n_unknowns)
    residual = score - np.einsum("kij,kj->ki", precision, terms @ law)
    return terms[:, :-n_bands] @ law[:-n_bands] + np.einsum("kij,kj->ki", posterior, residual)
