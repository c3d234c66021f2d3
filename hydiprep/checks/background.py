"""A gain that differs between whole shells or runs. The brain cannot show it, but the air can."""

from itertools import combinations

import numpy as np

from hydiprep.checks.origins import Origins, darker_or_brighter
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.preproc.intensity.levels import Levels

# In logs.
_TOLERANCE = 0.04  # a smaller difference between the air of two shells or runs is not reported
_MOST_SCATTER = 0.008  # within a shell; ghosts of fat change more than this with the direction
_ERROR = 0.005  # allowed for in the air's level, before ghosts are ruled out
_LEAST_DRIFT, _LEAST_VOLUMES = 0.025, 20  # the smallest drift reported, and shortest run judged
_GROSS = 0.5  # real b0s have air twice as bright as other volumes, and a gain seldom does that


def uneven_background(levels: Levels, groups: list[np.ndarray], origins: Origins) -> list[Finding]:
    """Warn if the air differs between shells or runs in a way that ghosts cannot explain.

    Parameters
    ----------
    levels : Levels
        After every gain that was found has been divided out.
    groups : list of arrays
        The volumes of b0 and of each shell.
    origins : Origins

    Returns
    -------
    list of Finding
    """
    air, runs = levels.air, origins.runs
    parts = [own[runs[own] == run] for own in groups for run in np.unique(runs[own])]
    if air is None or max(map(len, parts)) < 3:
        return []
    departures = [air[own] - np.median(air[own]) for own in parts if len(own) > 2]
    if np.median(np.abs(np.concatenate(departures))) > _MOST_SCATTER:
        return []
    parts.sort(key=lambda own: -np.median(levels.brain[own]))
    noise, signal = (np.array([np.median(v[own]) for own in parts]) for v in (air, levels.brain))
    excess = noise - noise[-1]
    for bright, dim in combinations(range(len(parts)), 2):
        if _not_from_ghosts(excess[bright], excess[dim], np.exp(signal[bright] - signal[dim])):
            return [
                finding(
                    "background-differs",
                    volumes=origins.name(parts[bright]),
                    change=darker_or_brighter(noise[bright] - noise[-1]),
                    others=origins.name(parts[-1]),
                )
            ]
    return []


def drifting_background(levels: Levels, origins: Origins, steady: list[int]) -> list[Finding]:
    """Warn of a drift that the brain cannot show, because b changes steadily with time too.

    Only the ``steady`` runs are judged, in which no change of gain was found.
    """
    for run in steady:
        own = origins.runs == run
        if levels.air is None or own.sum() < _LEAST_VOLUMES:
            continue
        signal, air = np.exp(levels.brain[own] - levels.brain[own].max()), levels.air[own]
        design = np.column_stack([np.linspace(0, 1, own.sum()), np.ones(own.sum()), signal**2])
        inverse = np.linalg.pinv(design)
        drift, scatter = inverse[0] @ air, np.std(air - design @ inverse @ air)
        if scatter < 2 * _MOST_SCATTER and abs(drift) > max(
            _LEAST_DRIFT, 6 * scatter * np.linalg.norm(inverse[0])
        ):
            return [
                finding(
                    "background-drifts",
                    file=origins.images[run].name,
                    change=darker_or_brighter(drift),
                )
            ]
    return []


def _not_from_ghosts(bright: float, dim: float, signal_ratio: float) -> bool:
    """Ghosts add to the air about as the square of the signal. Those of CSF fade faster."""
    if bright < dim - _TOLERANCE:
        return True
    close = signal_ratio / np.exp(bright - dim)  # as it would be without the suspected gain
    if (
        close < 1.7
        and bright > _TOLERANCE + 2 * (max(dim, 0) + _ERROR) * close**2
        and bright < _GROSS
    ):
        return True
    return signal_ratio > 1.4 and dim > _TOLERANCE and bright < 1.2 * dim
