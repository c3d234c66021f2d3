"""Explain the differences in brightness between the volumes of a scan.

The logarithm of a volume's mean is modelled as a Gaussian process. Each shell may have any level,
and the level changes smoothly with the gradient's direction. What this does not explain is
attributed to causes, such as drift, a step in the gain, or one bad volume.

A cause is accepted only if it raises the log-likelihood by more than its cost. All volumes count in
that, so a gain is never fitted to b0s if the weighted volumes contradict them.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import eval_legendre

from hydiprep.acquisition import Gradients
from hydiprep.preproc.intensity.causes import Cause, candidate_causes, shell_of
from hydiprep.preproc.intensity.levels import Levels
from hydiprep.preproc.intensity.search import Background, CauseSearch

# All SDs here are those of a logarithm, so 0.01 is about 1%.
# The SDs at the highest b that are tried: between directions, and of each volume on its own. A
# whole brain has the lowest, and a spinal cord or a small crop has the highest.
_ANISOTROPIES = (0.4, 0.15, 0.06, 0.025, 0.01)
_SCATTERS = (0.1, 0.04, 0.02, 0.01, 0.005)
# A higher anisotropy is rare, and is penalised: with few directions it would explain a bad volume.
_USUAL_ANISOTROPY = 0.025
_B0_SCATTER_RANGE = (0.004, 0.015)  # a b0 scatters half as much as the outer shell, within these

# Prior SDs of the levels.
_RUN_SD = 0.02  # between runs; a larger difference needs a cause
_SHELL_SD = 3.0  # so wide that each shell's level is free
_CLUSTER_SD = 0.02  # without shells, each cluster of b-values stays this near a smooth decay
# That decay is the sum of a broad and a fine part. Lengths are in q, which is 1 at the highest b.
_BROAD_SD = 2
_BROAD_LENGTH = 0.35
_FINE_SD = 0.3
_FINE_LENGTH = 0.1

# The share of the anisotropic variance in each Legendre degree. Eddy currents cause the odd one.
_DEGREE_SHARES = {1: 0.1, 2: 1.0, 4: 0.3, 6: 0.05}
_ANISOTROPY_LENGTH = 0.5  # shells this close in q have a similar pattern over directions


@dataclass(frozen=True, eq=False)
class Brightness:
    """What explains the brightness of a scan's volumes.

    Attributes
    ----------
    causes : list of Cause
        The causes that were found, other than the gains of whole runs.
    run_gains : ndarray, shape (runs,)
        The logarithm of each run's gain.
    anisotropy : float
        The SD of the logarithm of a volume's mean between directions, at the highest b.
    """

    causes: list[Cause]
    run_gains: np.ndarray
    anisotropy: float


def explain_brightness(levels: Levels, gradients: Gradients, runs: np.ndarray) -> Brightness:
    """Find the causes of the changes in brightness that diffusion does not explain.

    Parameters
    ----------
    levels : Levels
        The brightness of each volume, from `measure_levels`.
    gradients : Gradients
    runs : ndarray of int, shape (volumes,)
        The run of each volume, rising from 0.

    Returns
    -------
    Brightness
    """
    values = levels.brain - np.median(levels.brain)
    candidates = candidate_causes(gradients, runs)
    covariance, anisotropy = _choose_covariance(values, candidates, gradients, runs)

    background = None
    if levels.air is not None:
        background = Background(levels.air, levels.brain, shell_of(gradients), runs)
    search = CauseSearch(values, covariance, candidates, background)
    search.run()

    causes, run_gains = _fit_sizes(values, covariance, search.causes, runs)
    return Brightness(causes, run_gains, anisotropy)


def _choose_covariance(
    values: np.ndarray, candidates: list[Cause], gradients: Gradients, runs: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the covariance under which a search scores best, and the anisotropy in it."""
    q = np.sqrt(gradients.bvals / max(gradients.bvals.max(), 1))
    isotropic = _isotropic_covariance(q, gradients, runs)
    anisotropic = _anisotropic_covariance(q, gradients)

    best, best_score = None, np.inf
    for anisotropy, scatter in product(_ANISOTROPIES, _SCATTERS):
        independent = np.diag(_volume_sds(q, gradients, scatter) ** 2)
        covariance = isotropic + anisotropy**2 * anisotropic + independent
        penalty = 2 * np.log(max(anisotropy / _USUAL_ANISOTROPY, 1))
        search = CauseSearch(values, covariance, candidates)
        score = penalty + search.run(score_to_beat=best_score - penalty)
        if score < best_score:
            best, best_score = (covariance, anisotropy), score
    assert best is not None
    return best


def _similarity(q: np.ndarray, length: float) -> np.ndarray:
    """Return the squared-exponential kernel between all pairs of volumes."""
    half_squared_distance = np.subtract.outer(q, q) ** 2 / 2
    return np.exp(-half_squared_distance / length**2)


def _isotropic_covariance(q: np.ndarray, gradients: Gradients, runs: np.ndarray) -> np.ndarray:
    # The smooth decay describes schemes without shells, and shells whose b-values vary a little.
    covariance = _BROAD_SD**2 * _similarity(q, _BROAD_LENGTH)
    covariance += _FINE_SD**2 * _similarity(q, _FINE_LENGTH)
    shells = shell_of(gradients)
    has_free_level = gradients.is_b0 | bool(gradients.shells)
    level_sds = np.where(has_free_level, _SHELL_SD, _CLUSTER_SD)
    covariance += np.equal.outer(shells, shells) * level_sds**2
    covariance += np.equal.outer(runs, runs) * _RUN_SD**2
    return covariance


def _anisotropic_covariance(q: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return the covariance of the part that depends on direction. It grows with q."""
    cosines = np.clip(gradients.bvecs @ gradients.bvecs.T, -1, 1)
    angular = np.zeros(cosines.shape)
    for degree, share in _DEGREE_SHARES.items():
        angular += share * eval_legendre(degree, cosines)
    return angular * np.outer(q, q) * _similarity(q, _ANISOTROPY_LENGTH)


def _volume_sds(q: np.ndarray, gradients: Gradients, scatter: float) -> np.ndarray:
    """Return each volume's own SD. It rises linearly with q, from 40% to all of ``scatter``."""
    weighted_sds = scatter * (0.4 + 0.6 * q)
    b0_sd = np.clip(scatter / 2, *_B0_SCATTER_RANGE)
    return np.where(gradients.is_b0, b0_sd, weighted_sds)


def _fit_sizes(
    values: np.ndarray, covariance: np.ndarray, accepted: list[Cause], runs: np.ndarray
) -> tuple[list[Cause], np.ndarray]:
    """Fit the sizes of the causes and the gains of all runs together, by generalised least squares.

    Return the causes with their new sizes, and the logarithms of the gains.
    """
    n_runs = runs[-1] + 1
    run_patterns = runs[:, None] == np.arange(n_runs)
    causes = [cause for cause in accepted if cause.kind != "run"]
    patterns = [cause.pattern for cause in causes]
    design = np.column_stack([run_patterns, *patterns])

    weighted = np.linalg.solve(covariance, design)
    prior_precision = np.eye(design.shape[1])
    solution = np.linalg.solve(design.T @ weighted + prior_precision, weighted.T @ values)
    run_gains, sizes = solution[:n_runs], solution[n_runs:]

    fitted = []
    for cause, size in zip(causes, sizes, strict=True):
        fitted.append(replace(cause, size=float(size)))
    return fitted, run_gains
