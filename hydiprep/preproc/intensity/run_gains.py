"""Giving all runs of a scan one profile of gain.

A scanner may even out its coil's gain in one run and not in another, or calibrate it anew. The
ratio of their b0s is then a smooth field, which would pass for a decay with b.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import shapes
from hydiprep.numerics.fields import fit_field
from hydiprep.numerics.filters import smooth

_DEGREE = 4  # as for the coil's own gain
_REMAINDER_BLUR = 0.04  # of the brain's length; wide enough to average noise and moved edges away
_REMAINDER_ROUNDS = 3
_MIN_VOXELS = 500  # fewer cannot tell a field from noise
_RANGE_PERCENTILES = [2, 98]
_MIN_RANGE = 1.08  # of a field that is divided out; movements between runs give up to 1.04
# The field must explain this share of the ratio's spread, which a movement's edges do not allow.
_MIN_EXPLAINED = 0.3


def match_gain_profiles(
    series: np.ndarray,
    gradients: Gradients,
    runs: np.ndarray,
    mask: np.ndarray,
    zooms: np.ndarray,
    phase: np.ndarray | None = None,
    fields: Mapping[int, Hashable] | None = None,
) -> Iterator[tuple[int, int, float]]:
    """Divide runs, in place, by the field that makes their b0s unlike those of one target run.

    The target is the run with the highest b, whose noise matters most and so is left as it is.
    The fields have a median of one, so each run keeps its overall gain.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    runs : ndarray, shape (volumes,)
        The run of each volume.
    mask : ndarray of bool, shape (x, y, z)
    zooms : ndarray, shape (3,)
    phase : ndarray, shape (volumes, 3), optional
        Each volume's `phase_vector`.
    fields : mapping, optional
        For each run, something that is equal only for runs known to share their B0 field.

    Yields
    ------
    run, target : int
        A run that was changed, and the run that it now matches.
    span : float
        The ratio of the field's highest values in the brain to its lowest.
    """
    b0s = {
        int(run): np.flatnonzero(gradients.is_b0 & (runs == run)) for run in runs[gradients.is_b0]
    }
    # Another distortion also brightens and darkens whole lobes, so only like runs are compared.
    by_distortion = defaultdict(list)
    for run, volumes in b0s.items():
        direction = () if phase is None else tuple(np.sign(phase[volumes[0]]))
        by_distortion[direction, (fields or {}).get(run)].append(run)
    for alike in (alike for alike in by_distortion.values() if len(alike) > 1):
        target = max(alike, key=lambda run: gradients.bvals[runs == run].max())
        # The median of a few b0s ignores one that is damaged.
        images = {run: np.median(series[..., b0s[run][:3]], axis=3) for run in alike}
        for run in alike:
            gain = None if run == target else _gain(images[run], images[target], mask, zooms)
            if gain is not None:
                for volume in np.flatnonzero(runs == run):
                    series[..., volume] /= gain
                yield run, target, _span(gain[mask])


def _gain(
    b0: np.ndarray, target: np.ndarray, mask: np.ndarray, zooms: np.ndarray
) -> np.ndarray | None:
    """Return the smooth ratio of two b0s, or None if they do not clearly differ by one."""
    brain = mask & (b0 > 0) & (target > 0)
    interior = shapes.strip_rim(mask, 2) & brain
    if interior.sum() < _MIN_VOXELS:
        return None
    # A slight blur keeps the edges that a movement has shifted from counting much.
    blurred_target = smooth(target, 1.0)

    def log_ratio(field: np.ndarray | float, where: np.ndarray) -> np.ndarray:
        blurred = smooth(b0 * np.exp(-field, dtype=np.float32), 1.0)
        return np.log(np.maximum(blurred[where], 1e-30) / np.maximum(blurred_target[where], 1e-30))

    ratio = log_ratio(0.0, interior)
    field = fit_field(ratio, interior, zooms, _DEGREE)[interior]
    explained = 1 - _spread(ratio - field) / max(_spread(ratio), 1e-9)
    if _span(np.exp(field)) < _MIN_RANGE or explained < _MIN_EXPLAINED:
        return None
    # It is fitted again out to the rim, because a polynomial cannot be trusted beyond its points.
    field = fit_field(log_ratio(0.0, brain), brain, zooms, _DEGREE)
    # Kurtosis changes by several times any error of the gain, so the smooth remainder goes too.
    blur = _REMAINDER_BLUR * shapes.brain_length(mask, zooms) / zooms
    weights = smooth(brain.astype(np.float32), blur) + 0.01
    for _ in range(_REMAINDER_ROUNDS):
        ratio, remainder = log_ratio(field, brain), np.zeros(mask.shape, np.float32)
        remainder[brain] = np.clip(ratio, -4 * _spread(ratio), 4 * _spread(ratio))
        field += smooth(remainder, blur) / weights
    return np.exp(field - np.median(field[brain]))


def _span(values: np.ndarray) -> float:
    low, high = np.percentile(values, _RANGE_PERCENTILES)
    return float(high / low)


def _spread(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))
