"""Finding changes of gain from the background noise.

In the brain, a gain that differs between whole shells or runs looks like diffusion. The background
shows it, because a gain scales the noise too. Ghosts also brighten the background, so they must be
ruled out first.
"""

from itertools import combinations

import numpy as np

from hydiprep.checks.origins import Origins, darker_or_brighter
from hydiprep.findings import Finding, finding
from hydiprep.preproc.intensity.levels import Levels

# These limits are differences of log signal.
_TOLERANCE = 0.04  # a smaller difference between two shells or runs is not reported
_MOST_SCATTER = 0.008  # within a shell; ghosts of fat vary more than this with the direction
_LEVEL_ERROR = 0.005  # allowed for in the background's level before ghosts are ruled out
_LEAST_DRIFT = 0.025  # a smaller drift is not reported
# Real b0s may have a background twice as bright as other volumes, and a gain is seldom so large.
_MOST_GAIN = 0.5

_LEAST_FOR_SCATTER = 3  # volumes; fewer cannot show how much the background scatters
_LEAST_FOR_DRIFT = 20  # volumes; a shorter run is not tested for drift
_STANDARD_ERRORS = 6  # a drift must be this far from zero, so that scatter is not taken for one

# These limits are ratios between a brighter and a dimmer group of volumes.
_SIMILAR_SIGNAL = 1.7  # up to this, the dimmer group's ghosts predict those of the brighter one
_DISTINCT_SIGNAL = 1.4  # above this, the brighter group must have clearly stronger ghosts
_CLEARLY_STRONGER = 1.2  # for ghosts; that ratio of signals should about double them


def uneven_background(levels: Levels, groups: list[np.ndarray], origins: Origins) -> list[Finding]:
    """Warn if the background differs between shells or runs in a way that ghosts cannot explain.

    Parameters
    ----------
    levels : Levels
        The levels after every gain that was found has been divided out.
    groups : list of arrays
        The volumes of b0 and of each shell.
    origins : Origins

    Returns
    -------
    list of Finding
    """
    air = levels.air
    parts = _split_by_run(groups, origins.runs)
    if air is None or not _is_even_within(air, parts):
        return []
    parts.sort(key=lambda part: -np.median(levels.brain[part]))  # the brightest comes first
    noise = np.array([np.median(air[part]) for part in parts])
    signal = np.array([np.median(levels.brain[part]) for part in parts])
    excess = noise - noise[-1]  # the dimmest part has the weakest ghosts
    for bright, dim in combinations(range(len(parts)), 2):
        signal_ratio = np.exp(signal[bright] - signal[dim])
        if _not_from_ghosts(excess[bright], excess[dim], signal_ratio):
            warning = finding(
                "background-differs",
                volumes=origins.name(parts[bright]),
                change=darker_or_brighter(excess[bright]),
                others=origins.name(parts[-1]),
            )
            return [warning]
    return []


def drifting_background(levels: Levels, origins: Origins, steady: list[int]) -> list[Finding]:
    """Warn of a drift that the brain cannot show, because b also changes steadily with time.

    Only the ``steady`` runs are tested, which are those in which no change of gain was found.
    """
    if levels.air is None:
        return []
    for run in steady:
        in_run = origins.runs == run
        if in_run.sum() < _LEAST_FOR_DRIFT:
            continue
        drift = _significant_drift(levels.air[in_run], levels.brain[in_run])
        if drift is not None:
            name = origins.images[run].name
            return [finding("background-drifts", file=name, change=darker_or_brighter(drift))]
    return []


def _split_by_run(groups: list[np.ndarray], runs: np.ndarray) -> list[np.ndarray]:
    parts = []
    for volumes in groups:
        for run in np.unique(runs[volumes]):
            parts.append(volumes[runs[volumes] == run])
    return parts


def _is_even_within(air: np.ndarray, parts: list[np.ndarray]) -> bool:
    """Whether the background is steady enough within the parts for them to be compared."""
    large_parts = [part for part in parts if len(part) >= _LEAST_FOR_SCATTER]
    if not large_parts:
        return False
    departures = np.concatenate([air[part] - np.median(air[part]) for part in large_parts])
    is_scattered = np.median(np.abs(departures)) > _MOST_SCATTER
    return not is_scattered


def _significant_drift(air: np.ndarray, brain: np.ndarray) -> float | None:
    """Return how much the background drifts over a run, or None if it does not clearly drift.

    The model is a straight line in time, plus ghosts that grow as the square of the signal.
    """
    signal = np.exp(brain - brain.max())
    design = np.column_stack([np.linspace(0, 1, len(air)), np.ones(len(air)), signal**2])
    inverse = np.linalg.pinv(design)
    drift = inverse[0] @ air
    scatter = np.std(air - design @ inverse @ air)
    by_chance = _STANDARD_ERRORS * scatter * np.linalg.norm(inverse[0])
    if scatter < 2 * _MOST_SCATTER and abs(drift) > max(_LEAST_DRIFT, by_chance):
        return drift
    return None


def _not_from_ghosts(bright: float, dim: float, signal_ratio: float) -> bool:
    """Whether ghosts cannot explain the excess background of a brighter and a dimmer part.

    Ghosts add to the background about as the square of the signal. Those of CSF fade faster.
    """
    if bright < dim - _TOLERANCE:  # ghosts never make the brighter part's background darker
        return True
    ratio_without_gain = signal_ratio / np.exp(bright - dim)
    most_from_ghosts = _TOLERANCE + 2 * (max(dim, 0) + _LEVEL_ERROR) * ratio_without_gain**2
    if ratio_without_gain < _SIMILAR_SIGNAL and most_from_ghosts < bright < _MOST_GAIN:
        return True
    # An excess that both parts share, although their signals differ, is no ghost either.
    is_shared = dim > _TOLERANCE and bright < _CLEARLY_STRONGER * dim
    return signal_ratio > _DISTINCT_SIGNAL and is_shared
