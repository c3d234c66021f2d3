"""Slices of a b0 that lost signal. Every map is a ratio to b0, so these spoil them all."""

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics.shapes import samples_at
from hydiprep.preproc.bands import bands
from hydiprep.preproc.intensity.levels import Core

# In logs. Against another b0, a slice's median changes by a few percent when the head moves.
_FROM_OTHER_B0 = 0.08
# Against weighted volumes, anatomy changes it by up to 10% from one slice to the next, and by up
# to 30% over the brain. That is where b·D is one, and it grows with b·D.
_FROM_NEIGHBOURS, _FROM_BRAIN, _NEIGHBOURS = 0.12, 0.35, 7
_LEAST_SLICES = 3  # with fewer, no slice has a neighbour on both sides to be compared with


def damaged_slices(
    series: np.ndarray, gradients: Gradients, runs: np.ndarray, mask: np.ndarray, slice_axis: int
) -> dict[int, list[int]]:
    """Find the b0s that have slices of the wrong brightness.

    In each run, the b0 whose slices follow the weighted volumes most smoothly is held against
    those, and the other b0s against it. Another run may be distorted otherwise.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    runs : ndarray of int, shape (volumes,)
    mask : ndarray of bool, shape (x, y, z)
    slice_axis : int

    Returns
    -------
    dict
        The damaged slices of each b0 that has any.
    """
    core, found = Core(mask, slice_axis), {}
    if len(core.slices) < _LEAST_SLICES or not gradients.clusters:
        return {}
    signal, numbers = samples_at(series, core.voxels), np.array(list(core.slices))
    judged = np.ones(len(numbers), bool)
    if mask.shape[slice_axis] >= 8:  # a correction made elsewhere leaves its end slices empty
        judged = (numbers > 0) & (numbers < mask.shape[slice_axis] - 1)
    for run in np.unique(runs[gradients.is_b0]):
        b0s, own = np.flatnonzero((runs == run) & gradients.is_b0), runs == run
        is_alone = not (own & ~gradients.is_b0).any()
        pool = np.flatnonzero(own | is_alone)
        weighted = np.median(signal[:, pool[bands(gradients.select(pool))[1]]], axis=1)
        logs = _log(signal[:, b0s])
        profiles, brightness = (
            np.array([np.median(values[voxels], axis=0) for voxels in core.slices.values()]).T
            for values in (logs - _log(weighted)[:, None], logs)
        )
        for b0, damaged in zip(b0s, _damage(profiles, brightness, is_alone) & judged, strict=True):
            if damaged.any():
                found[int(b0)] = numbers[damaged].tolist()
    return found


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-30))


def _damage(profiles: np.ndarray, brightness: np.ndarray, is_alone: bool) -> np.ndarray:
    """Judge b0s × slices, by the logs of their ratio to the weighted signal and of themselves."""
    # A volume of quite another brightness may be no b0 at all. That is for another check.
    tops = np.percentile(profiles, 80, axis=1)
    alike = np.flatnonzero(np.abs(tops - np.sort(tops)[len(tops) // 2]) < _FROM_BRAIN)
    smoothest = alike[np.abs(np.diff(profiles[alike])).sum(axis=1).argmin()]
    best = profiles[smoothest]
    decay = max(float(np.median(best)), 1)
    least = decay * (_FROM_BRAIN if is_alone else _FROM_NEIGHBOURS)
    in_best, damage = _dips(best, brightness[smoothest], least), np.zeros(profiles.shape, bool)
    for b0 in alike:
        damage[b0] = in_best & _dips(profiles[b0], brightness[b0], least)
        damage[b0, ~in_best] = _jumps((profiles[b0] - best)[~in_best])
    return damage


def _dips(profile: np.ndarray, brightness: np.ndarray, least: float) -> np.ndarray:
    # A closing fills every dip that is narrower than its window, and leaves slopes as they are.
    filled = ndimage.grey_closing(profile, _NEIGHBOURS, mode="mirror")
    in_dip = profile < np.minimum(filled, np.percentile(profile, 75)) - least
    # Pulsation darkens the weighted signal of low slices, and so makes dips between them.
    filled = ndimage.grey_closing(np.pad(brightness, _NEIGHBOURS, "edge"), _NEIGHBOURS)
    in_dip &= brightness < filled[_NEIGHBOURS:-_NEIGHBOURS] - _FROM_NEIGHBOURS
    steps = np.abs(np.diff(profile, append=profile[-1]))
    is_sudden = ndimage.maximum_filter1d(steps, _NEIGHBOURS) > least
    return (in_dip & is_sudden) | (
        profile < np.median(profile) - least * _FROM_BRAIN / _FROM_NEIGHBOURS
    )


def _jumps(difference: np.ndarray) -> np.ndarray:
    """Movement in the coil tilts the difference between two b0s; only damage makes it jump."""
    if len(difference) < 2 or np.abs(np.diff(difference)).max() < _FROM_OTHER_B0:
        return np.zeros(len(difference), bool)
    return np.abs(difference - np.median(difference)) > _FROM_OTHER_B0
