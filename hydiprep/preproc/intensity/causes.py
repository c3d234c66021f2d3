"""The possible causes of a change in the brightness of volumes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hydiprep.acquisition import Gradients

Kind = Literal["volume", "step", "drift", "bend", "run", "shell"]

# The log-likelihood that a cause must gain to be accepted. An effect of z standard errors gains
# z²/2, so a rare cause needs five standard errors.
_RARE_COST = 12.5
# Scanners often drift, and readjust between runs. These need only three, if b0s confirm them.
_COMMON_COST = 4.5
# A step costs more than one bad volume. Where both would fit, that is the smaller correction.
_STEP_COST = 14.0
_MIN_B0_GAPS_FOR_BEND = 4  # b0s at five separate times are needed to show that a drift is curved


@dataclass(frozen=True, eq=False)
class Cause:
    """One reason for a change of brightness.

    Attributes
    ----------
    kind : {"volume", "step", "drift", "bend", "run", "shell"}
        - ``"volume"``: one volume is too dark or too bright.
        - ``"step"``: the gain jumps within a run.
        - ``"drift"``, ``"bend"``: the gain drifts, along a line or along a parabola.
        - ``"run"``: a whole run has another gain.
        - ``"shell"``: a shell of one run differs from the same shell of another run.
    run : int
        The run that is affected, counting from 0.
    pattern : ndarray, shape (volumes,)
        What a size of one adds to the logarithm of each volume's mean.
    cost : float
        The log-likelihood that the cause must gain to be accepted.
    size : float
        The fitted multiple of ``pattern``.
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
        """The indices of the volumes that are affected."""
        return np.flatnonzero(self.pattern)


def candidate_causes(gradients: Gradients, runs: np.ndarray) -> list[Cause]:
    """Return every cause that could act on a series, given the run of each volume."""
    candidates: list[Cause] = []
    for run in np.unique(runs).tolist():
        in_run = runs == run
        candidates += _sudden_changes(run, in_run)
        candidates += _drifts(run, in_run, gradients)
        candidates += _differences_from_other_runs(run, in_run, gradients)
    return candidates


def shell_of(gradients: Gradients) -> np.ndarray:
    """Return 0 for each b0, and for other volumes the number of their cluster of b-values."""
    numbers = np.zeros(len(gradients), int)
    for number, cluster in enumerate(gradients.clusters, start=1):
        numbers[cluster.volumes] = number
    return numbers


def spanned_by_b0s(gradients: Gradients, run: np.ndarray) -> bool:
    """Return True if the b0s of a run, given as a mask of volumes, span at least half of it."""
    b0s = np.flatnonzero(run & gradients.is_b0)
    return bool(len(b0s) > 1 and np.ptp(b0s) >= run.sum() / 2)


def _sudden_changes(run: int, in_run: np.ndarray) -> Iterator[Cause]:
    index = np.arange(len(in_run))
    volumes = index[in_run]
    for volume in volumes:
        yield Cause("volume", run, (index == volume).astype(float), _RARE_COST)
    # A step needs two volumes on each side, or it would be the same as one bad volume.
    for volume in volumes[2:-1]:
        after_step = in_run & (index >= volume)
        yield Cause("step", run, after_step.astype(float), _STEP_COST)


def _drifts(run: int, in_run: np.ndarray, gradients: Gradients) -> Iterator[Cause]:
    volumes = np.flatnonzero(in_run)
    if len(volumes) <= 2:
        return
    # The time rises from 0 to 1 during the run, and is 0 in other runs.
    time = in_run * (np.arange(len(in_run)) - volumes[0]) / (len(volumes) - 1)
    if not spanned_by_b0s(gradients, in_run):
        yield Cause("drift", run, time, _RARE_COST)
        return
    yield Cause("drift", run, time, _COMMON_COST)
    b0s = np.flatnonzero(in_run & gradients.is_b0)
    if np.sum(np.diff(b0s) > 1) >= _MIN_B0_GAPS_FOR_BEND:
        yield Cause("bend", run, 4 * time * (1 - time), _COMMON_COST)


def _differences_from_other_runs(
    run: int, in_run: np.ndarray, gradients: Gradients
) -> Iterator[Cause]:
    if in_run.all():
        return
    yield Cause("run", run, in_run.astype(float), _COMMON_COST)
    shells = shell_of(gradients)
    for shell in np.intersect1d(shells[in_run], shells[~in_run]):
        in_shell = in_run & (shells == shell)
        if shell > 0 and in_shell.sum() > 1:
            yield Cause("shell", run, in_shell.astype(float), _RARE_COST)
