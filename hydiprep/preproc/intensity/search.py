"""Select the causes of a change of brightness, one at a time (forward selection)."""

from dataclasses import replace

import numpy as np

from hydiprep.preproc.intensity.causes import Cause

# These are differences of log-likelihood.
# Damage mostly removes signal. So a bright volume costs more, and of two b0s the darker is blamed.
_BRIGHT_VOLUME_COST = 1.5
_RIVAL_MARGIN = 4.0  # background noise breaks the tie between causes that are this close
_TIE_MARGIN = 2.0  # a cause is uncertain if a rival comes this close to it
_MAX_BACKGROUND_WEIGHT = 10.0  # the background's weight is capped, because of ghosting

_MAX_DRIFT_ERROR = 0.02  # in logs; a drift with a larger standard error is not fitted
# Two causes explain the same change if the squared correlation of their patterns is above this.
_SAME_CHANGE = 0.8

# The SD of the logarithm of the background's mean, from volume to volume.
_SD_PER_MEDIAN_STEP = 1.05  # for normal values, the SD over the median absolute difference of two
_DEFAULT_BACKGROUND_SD = 0.03  # used if no two successive volumes belong to the same shell
_MIN_BACKGROUND_SD = 0.005  # keeps a very steady background from deciding on tiny differences


class Background:
    """The noise around the head, which follows the receiver's gain at any b-value.

    A change of gain therefore shows in the background too, while a loss of signal does not.

    Parameters
    ----------
    air, brain : ndarray, shape (volumes,)
        The logarithm of each volume's mean, in the background and in the brain.
    shells, runs : ndarray of int, shape (volumes,)
        The shell and the run of each volume.
    """

    def __init__(
        self, air: np.ndarray, brain: np.ndarray, shells: np.ndarray, runs: np.ndarray
    ) -> None:
        self._values = air - np.median(air)
        steps_within_shells = np.diff(air)[np.diff(shells) == 0]
        sd = _DEFAULT_BACKGROUND_SD
        if len(steps_within_shells):
            sd = _SD_PER_MEDIAN_STEP * float(np.median(np.abs(steps_within_shells)))
        sd = max(sd, _MIN_BACKGROUND_SD)

        # Each volume and each shell may differ by that SD, and each run by any amount.
        self._covariance = sd**2 * (np.eye(len(air)) + np.equal.outer(shells, shells))
        self._covariance += np.equal.outer(runs, runs)
        # Ghosts add a part that grows with the signal of the brain.
        shell_levels = np.array([np.median(brain[shells == shell]) for shell in shells])
        signal = np.exp(shell_levels - shell_levels.max())
        self._ghost_covariance = np.outer(signal, signal) + np.outer(signal**2, signal**2)

    def support(self, rivals: list[Cause], accepted: list[Cause]) -> np.ndarray:
        """Return the log-likelihood of the background under each rival, relative to the best."""
        of_accepted = sum(np.outer(cause.pattern, cause.pattern) for cause in accepted)
        without_ghosts = self._covariance + of_accepted
        with_ghosts = without_ghosts + self._ghost_covariance

        # The first row is the background as it is. The others have a rival's effect removed.
        corrected = [self._values - rival.size * rival.pattern for rival in rivals]
        residuals = np.array([self._values, *corrected])
        likelihoods = np.maximum(
            _log_likelihoods(residuals, without_ghosts), _log_likelihoods(residuals, with_ghosts)
        )
        if_unaffected, if_affected = likelihoods[0], likelihoods[1:]

        # A bad volume may have any background, but a step that leaves it unaffected is unusual.
        penalties = [_TIE_MARGIN if rival.kind == "step" else 0.0 for rival in rivals]
        support = np.maximum(if_affected, if_unaffected - penalties)
        return np.maximum(support - support.max(), -_MAX_BACKGROUND_WEIGHT)


def _log_likelihoods(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each row under a normal distribution, up to a constant."""
    distances = np.sum(rows.T * np.linalg.solve(covariance, rows.T), axis=0)
    return -(distances + np.linalg.slogdet(covariance).logabsdet) / 2


class CauseSearch:
    """Accepts the best cause, again and again, until none gains more than it costs.

    The size of each cause has a normal prior with an SD of one.

    Parameters
    ----------
    values : ndarray, shape (volumes,)
        The logarithm of each volume's mean in the brain.
    covariance : ndarray, shape (volumes, volumes)
        That of ``values``, if no cause acts.
    candidates : list of Cause
    background : Background, optional
        Breaks ties between causes.

    Attributes
    ----------
    causes : list of Cause
        Those that `run` has accepted.
    """

    def __init__(
        self,
        values: np.ndarray,
        covariance: np.ndarray,
        candidates: list[Cause],
        background: Background | None = None,
    ) -> None:
        self._values = values
        self._candidates = candidates
        self._background = background
        self._costs = np.array([cause.cost for cause in candidates])
        self._is_volume = np.array([cause.kind == "volume" for cause in candidates])
        self._is_drift = np.array([cause.kind in ("drift", "bend") for cause in candidates])
        self._patterns = np.column_stack([cause.pattern for cause in candidates])

        precision = np.linalg.inv(covariance)
        self._weighted_patterns = precision @ self._patterns
        log_determinant = np.linalg.slogdet(covariance).logabsdet
        self._misfit = (values @ precision @ values + log_determinant) / 2
        self.causes: list[Cause] = []

    def run(self, score_to_beat: float = np.inf) -> float:
        """Select the causes. Return the score: the negative log-likelihood, plus their costs.

        The search stops early once the score cannot fall below ``score_to_beat``.
        """
        score = self._misfit
        n_volumes = len(self._values)
        max_causes = 3 + n_volumes // 3
        for _ in range(max_causes):
            precisions = np.sum(self._weighted_patterns * self._patterns, axis=0) + 1
            sizes = self._values @ self._weighted_patterns / precisions
            gains = sizes**2 * precisions / 2
            net_gains = self._subtract_costs(gains, sizes, precisions)

            best = net_gains.argmax()
            # Later causes seldom gain more than this one, which bounds what is left to gain.
            lowest_reachable = score - net_gains[best] * n_volumes / 3
            if net_gains[best] <= 0 or lowest_reachable > score_to_beat:
                break
            rivals = np.flatnonzero((net_gains > 0) & (gains > gains[best] - _RIVAL_MARGIN))
            chosen = self._accept_one_of(rivals, net_gains[rivals], sizes[rivals])
            score -= net_gains[chosen]

            # Add the cause to the covariance, by the Sherman-Morrison formula.
            update = self._weighted_patterns[:, chosen] / np.sqrt(precisions[chosen])
            self._weighted_patterns -= np.outer(update, update @ self._patterns)
        return float(score)

    def _subtract_costs(
        self, gains: np.ndarray, sizes: np.ndarray, precisions: np.ndarray
    ) -> np.ndarray:
        is_bright_volume = self._is_volume & (sizes > 0)
        net_gains = gains - self._costs - _BRIGHT_VOLUME_COST * is_bright_volume
        is_imprecise = precisions < _MAX_DRIFT_ERROR**-2
        net_gains[self._is_drift & is_imprecise] = -np.inf
        return net_gains

    def _accept_one_of(self, indices: np.ndarray, net_gains: np.ndarray, sizes: np.ndarray) -> int:
        """Add the best of these candidates to ``causes``, and return its index."""
        rivals = []
        for index, size in zip(indices, sizes, strict=True):
            rivals.append(replace(self._candidates[index], size=size))
        if self._background is not None and len(rivals) > 1:
            net_gains = net_gains + self._background.support(rivals, self.causes)
        winner = int(net_gains.argmax())

        # A close rival casts doubt on the winner only if both explain the same change.
        patterns = self._patterns[:, indices]
        overlaps = self._weighted_patterns[:, indices[winner]] @ patterns
        squared_norms = np.sum(self._weighted_patterns[:, indices] * patterns, axis=0)
        same_change = overlaps**2 > _SAME_CHANGE * overlaps[winner] * squared_norms
        is_close = net_gains > net_gains[winner] - _TIE_MARGIN
        n_tied = np.sum(same_change & is_close)  # this counts the winner too
        self.causes.append(replace(rivals[winner], certain=n_tied < 2))
        return int(indices[winner])
