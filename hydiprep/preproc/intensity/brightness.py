"""Why the volumes of a scan are as bright as they are.

The log of a volume's mean is taken as a Gaussian process: free in each shell, and smooth over
directions. What that leaves is put down to causes, such as drift, a step in the gain or one bad
volume. A cause is accepted only if it raises the log-likelihood by more than its cost, so a gain is
never fitted to b0s that the weighted volumes contradict.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np
from scipy.special import eval_legendre

from hydiprep.acquisition import Gradients
from hydiprep.preproc.intensity.levels import Levels

Kind = Literal["volume", "step", "drift", "bend", "run", "shell"]

# A cost of 12.5 asks for five standard errors. Scanners drift and readjust between runs all the
# time, so those need only three, if b0s bear them out.
_RARE_COST, _USUAL_COST = 12.5, 4.5
_STEP_COST = 14.0  # dearer than one bad volume, where both would do: that is the smaller correction
# Damage mostly takes signal away, so of two b0s that differ the darker is blamed.
_BRIGHT_COST = 1.5
# The SDs that are tried. Whole brains have the lowest, and a cord or a small crop the highest.
_ANISOTROPIES, _SCATTERS = (0.4, 0.15, 0.06, 0.025, 0.01), (0.1, 0.04, 0.02, 0.01, 0.005)
_DEGREES = {1: 0.1, 2: 1.0, 4: 0.3, 6: 0.05}  # shares of variance; eddy currents give the odd one
# Prior SDs, in logs: the bounds of a b0's scatter; of a run's gain; and of a shell's level, which
# is so wide that the level is free.
_B0_SCATTER, _RUN_SD, _SHELL_SD = (0.004, 0.015), 0.02, 3.0
_RIVAL_MARGIN = 4.0  # the air decides between causes within this log-likelihood of the best
_TIE = 2.0  # a cause is uncertain if a rival comes within this log-likelihood of it
_MOST_FROM_AIR = 10.0  # ghosts fill the air of real scans, so its say is limited
_MOST_DRIFT_ERROR = 0.02  # in logs; a drift with a larger standard error is not fitted


@dataclass(frozen=True, eq=False)
class Cause:
    """One reason for a change of brightness.

    Attributes
    ----------
    kind : {"volume", "step", "drift", "bend", "run", "shell"}
        One volume is off; the gain steps; it drifts, in a line or in a parabola; a whole run has
        another gain; or one run's shell differs from the same shell in another.
    run : int
        Counting from 0.
    pattern : (volumes,) array
        What a size of one adds to the log of each volume.
    cost : float
        In units of log-likelihood.
    size : float
        As fitted, in logs.
    certain : bool
        False if another cause explains the same change about as well.
    """

    kind: Kind
    run: int
    pattern: np.ndarray
    cost: float
    size: float = 0.0
    certain: bool = True

    @property
    def volumes(self) -> np.ndarray:
        return np.flatnonzero(self.pattern)


@dataclass(frozen=True, eq=False)
class Brightness:
    """The causes that were found, each run's log gain, and the SD between directions at b_max."""

    causes: list[Cause]
    run_gains: np.ndarray
    anisotropy: float


def explain_brightness(levels: Levels, gradients: Gradients, runs: np.ndarray) -> Brightness:
    """Find the causes of what the diffusion encoding does not explain.

    Parameters
    ----------
    levels : Levels
    gradients : Gradients
    runs : (volumes,) array of int
        The run of each volume, rising from 0.

    Returns
    -------
    Brightness
    """
    values = levels.brain - np.median(levels.brain)
    candidates = list(_candidates(gradients, runs))
    radial, angular, scatter = _covariances(gradients, runs)
    best, lowest = None, np.inf
    for anisotropy, noise in product(_ANISOTROPIES, _SCATTERS):
        variances = (
            np.where(gradients.is_b0, np.clip(noise / 2, *_B0_SCATTER), noise * scatter) ** 2
        )
        covariance = radial + anisotropy**2 * angular + np.diag(variances)
        # With few directions, a high anisotropy would explain any bad volume. It is rare.
        rarity = 2 * np.log(max(anisotropy / _ANISOTROPIES[-2], 1))
        total = rarity + _Search(values, covariance, candidates).run(lowest - rarity)
        if total < lowest:
            best, lowest = (covariance, anisotropy), total
    assert best
    search = _Search(values, best[0], candidates, _Air.of(levels, gradients, runs))
    search.run(np.inf)
    membership = runs[:, None] == np.arange(runs[-1] + 1)
    within = [cause for cause in search.causes if cause.kind != "run"]
    design = np.column_stack([membership, *(cause.pattern for cause in within)])
    weighted = np.linalg.solve(best[0], design)
    sizes = np.linalg.solve(design.T @ weighted + np.eye(design.shape[1]), weighted.T @ values)
    gains, sizes = np.split(sizes, [membership.shape[1]])
    causes = [replace(c, size=float(size)) for c, size in zip(within, sizes, strict=True)]
    return Brightness(causes, gains, best[1])


def shell_of(gradients: Gradients) -> np.ndarray:
    """Return 0 for each b0, and for other volumes the number of their cluster of b-values."""
    numbers = np.zeros(len(gradients), int)
    for number, cluster in enumerate(gradients.clusters, start=1):
        numbers[cluster.volumes] = number
    return numbers


def spanned_by_b0s(gradients: Gradients, run: np.ndarray) -> bool:
    """Whether the b0s of a run, given as a mask of volumes, span at least half of it."""
    b0s = np.flatnonzero(run & gradients.is_b0)
    return bool(len(b0s) > 1 and np.ptp(b0s) >= run.sum() / 2)


def _candidates(gradients: Gradients, runs: np.ndarray) -> Iterator[Cause]:
    order, shells = np.arange(len(runs)), shell_of(gradients)
    for run in map(int, np.unique(runs)):
        own = runs == run
        volumes, b0s = order[own], order[own & gradients.is_b0]
        yield from (Cause("volume", run, 1.0 * (order == k), _RARE_COST) for k in volumes)
        yield from (
            Cause("step", run, 1.0 * (own & (order >= k)), _STEP_COST) for k in volumes[2:-1]
        )
        if len(volumes) > 2:
            time = own * (order - volumes[0]) / (len(volumes) - 1)
            spanned = spanned_by_b0s(gradients, own)
            yield Cause("drift", run, time, _USUAL_COST if spanned else _RARE_COST)
            if spanned and np.sum(np.diff(b0s) > 1) >= 4:
                yield Cause("bend", run, 4 * time * (1 - time), _USUAL_COST)
        if not own.all():
            yield Cause("run", run, 1.0 * own, _USUAL_COST)
        for shell in np.intersect1d(shells[own], shells[~own]):
            part = own & (shells == shell)
            if shell and part.sum() > 1:
                yield Cause("shell", run, 1.0 * part, _RARE_COST)


def _covariances(gradients: Gradients, runs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the isotropic and the anisotropic covariance, and each volume's share of scatter."""
    radius, shells = np.sqrt(gradients.bvals / max(gradients.bvals.max(), 1)), shell_of(gradients)
    apart = np.subtract.outer(radius, radius) ** 2 / 2
    # A smooth decay serves scattered samples, and the slope within a jittered shell.
    radial = 4 * np.exp(-apart / 0.35**2) + 0.3**2 * np.exp(-apart / 0.1**2)
    own_level = np.where(gradients.is_b0 | bool(gradients.shells), _SHELL_SD, 0.02)
    radial += np.equal.outer(shells, shells) * own_level**2
    radial += np.equal.outer(runs, runs) * _RUN_SD**2
    cosines = np.clip(gradients.bvecs @ gradients.bvecs.T, -1, 1)
    angular = sum(share * eval_legendre(degree, cosines) for degree, share in _DEGREES.items())
    return radial, angular * np.outer(radius, radius) * np.exp(-apart / 0.5**2), 0.4 + 0.6 * radius


class _Air:
    """The background, which follows the receiver's gain whatever the b-value."""

    def __init__(self, air: np.ndarray, brain: np.ndarray, shells: np.ndarray, runs: np.ndarray):
        self._values = air - np.median(air)
        steps = np.diff(air)[np.diff(shells) == 0]
        noise = max(1.05 * float(np.median(np.abs(steps))) if len(steps) else 0.03, 0.005)
        self._plain = noise**2 * (np.eye(len(air)) + np.equal.outer(shells, shells))
        self._plain += np.equal.outer(runs, runs)
        by_shell = np.array([np.median(brain[shells == shell]) for shell in shells])
        signal = np.exp(by_shell - by_shell.max())
        self._ghosts = np.outer(signal, signal) + np.outer(signal**2, signal**2)

    @classmethod
    def of(cls, levels: Levels, gradients: Gradients, runs: np.ndarray) -> "_Air | None":
        if levels.air is None:
            return None
        return cls(levels.air, levels.brain, shell_of(gradients), runs)

    def support(self, rivals: list[Cause], accepted: list[Cause]) -> np.ndarray:
        """Return each rival's log-likelihood, with or without ghosts and its effect on the air."""
        known = sum(np.outer(cause.pattern, cause.pattern) for cause in accepted)
        residuals = np.array([self._values, *(self._values - r.size * r.pattern for r in rivals)])
        scores = []
        for covariance in (self._plain + known, self._plain + known + self._ghosts):
            misfits = np.sum(residuals.T * np.linalg.solve(covariance, residuals.T), axis=0)
            scores.append(-(misfits + np.linalg.slogdet(covariance)[1]) / 2)
        best = np.max(scores, axis=0)
        # A bad volume may have any noise, but a step that spares the noise is unusual.
        penalties = [_TIE if rival.kind == "step" else 0.0 for rival in rivals]
        support = np.maximum(best[1:], best[0] - penalties)
        return np.maximum(support - support.max(), -_MOST_FROM_AIR)


class _Search:
    """Takes the best cause, one at a time. Each has a size with a prior SD of one."""

    def __init__(
        self,
        values: np.ndarray,
        covariance: np.ndarray,
        candidates: list[Cause],
        air: _Air | None = None,
    ) -> None:
        self._values, self._candidates, self._air = values, candidates, air
        self._patterns = np.column_stack([cause.pattern for cause in candidates])
        precision = np.linalg.inv(covariance)
        self._weighted = precision @ self._patterns
        self._misfit = (values @ precision @ values + np.linalg.slogdet(covariance)[1]) / 2
        self._costs = np.array([cause.cost for cause in candidates])
        self._kinds = np.array([cause.kind for cause in candidates])
        self.causes: list[Cause] = []

    def run(self, to_beat: float) -> float:
        """Return the misfit plus the costs. Give up once that cannot be under ``to_beat``."""
        total = self._misfit
        for _ in range(3 + len(self._values) // 3):
            precisions = np.sum(self._weighted * self._patterns, axis=0) + 1
            sizes = self._values @ self._weighted / precisions
            gains = sizes**2 * precisions / 2
            profits = gains - self._costs - _BRIGHT_COST * ((self._kinds == "volume") & (sizes > 0))
            loose = np.isin(self._kinds, ("drift", "bend")) & (precisions < _MOST_DRIFT_ERROR**-2)
            profits[loose] = -np.inf
            # Causes mostly come in order of profit, which bounds what the rest can gain.
            if profits.max() <= 0 or total - profits.max() * len(self._values) / 3 > to_beat:
                break
            close = np.flatnonzero(
                (profits > 0) & (gains > gains[profits.argmax()] - _RIVAL_MARGIN)
            )
            chosen = self._choose(close, profits[close], sizes[close])
            total -= profits[chosen]
            direction = self._weighted[:, chosen] / np.sqrt(precisions[chosen])
            self._weighted -= np.outer(direction, direction @ self._patterns)
        return float(total)

    def _choose(self, close: np.ndarray, profits: np.ndarray, sizes: np.ndarray) -> int:
        rivals = [replace(self._candidates[k], size=s) for k, s in zip(close, sizes, strict=True)]
        if self._air and len(rivals) > 1:
            profits = profits + self._air.support(rivals, self.causes)
        winner = int(profits.argmax())
        # Two causes are rivals only if they explain the same change, and not each its own.
        own = self._weighted[:, close[winner]] @ self._patterns[:, close]
        others = np.sum(self._weighted[:, close] * self._patterns[:, close], axis=0)
        tied = (own**2 > 0.8 * own[winner] * others) & (profits > profits[winner] - _TIE)
        self.causes.append(replace(rivals[winner], certain=tied.sum() < 2))
        return int(close[winner])
