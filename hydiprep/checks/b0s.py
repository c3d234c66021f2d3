"""Finding slices of a b0 that lost signal.

Every map is computed from a ratio to b0, so one such slice spoils all of them. A *profile* is the
median, in each slice, of the logarithm of a b0 over the weighted signal.
"""

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics.shapes import samples_at
from hydiprep.preproc.bands import bands
from hydiprep.preproc.intensity.levels import Core

# The next three limits are differences of log signal.
# Between two b0s, head motion alone changes a slice's median by a few percent.
_FROM_OTHER_B0 = 0.08
# Anatomy changes a profile by up to 10% from one slice to the next, and by up to 30% over the whole
# brain. These figures hold where b·D is one, and they grow with b·D.
_FROM_NEIGHBOURS = 0.12
_FROM_BRAIN = 0.35

_WINDOW = 7  # slices; a wider dip is compared with the whole brain instead of its neighbours
_LEAST_SLICES = 3  # with fewer, no slice has a neighbour on both sides to be compared with
_LEAST_SLICES_TO_TRIM = 8  # a thinner slab cannot spare its two end slices
# Damage only darkens slices, so high percentiles of a profile describe its undamaged part.
_LEVEL_PERCENTILE = 80
_CEILING_PERCENTILE = 75


def damaged_slices(
    series: np.ndarray, gradients: Gradients, runs: np.ndarray, mask: np.ndarray, slice_axis: int
) -> dict[int, list[int]]:
    """Find the b0s that have slices of the wrong brightness.

    In each run, the b0 with the smoothest profile is compared with the weighted volumes, and the
    other b0s are compared with that b0. Runs are kept apart because their distortions may differ.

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
    core = Core(mask, slice_axis)
    if len(core.slices) < _LEAST_SLICES or not gradients.clusters:
        return {}
    signal = samples_at(series, core.voxels)
    slice_numbers = np.array(list(core.slices))
    is_judged = np.ones(len(slice_numbers), bool)
    n_slices = mask.shape[slice_axis]
    if n_slices >= _LEAST_SLICES_TO_TRIM:
        # A correction that was made elsewhere may have left the two end slices empty.
        is_judged = (slice_numbers > 0) & (slice_numbers < n_slices - 1)

    damage = {}
    for run in np.unique(runs[gradients.is_b0]):
        in_run = runs == run
        b0s = np.flatnonzero(in_run & gradients.is_b0)
        # A run of b0s alone is compared with the weighted volumes of the whole scan.
        has_only_b0s = not (in_run & ~gradients.is_b0).any()
        pool = np.flatnonzero(in_run | has_only_b0s)
        lowest_band = pool[bands(gradients.select(pool))[1]]
        log_weighted = _log(np.median(signal[:, lowest_band], axis=1))
        log_b0s = _log(signal[:, b0s])
        profiles = _slice_medians(log_b0s - log_weighted[:, None], core)
        brightness = _slice_medians(log_b0s, core)
        is_damaged = _find_damage(profiles, brightness, has_only_b0s) & is_judged
        for b0, in_slice in zip(b0s, is_damaged, strict=True):
            if in_slice.any():
                damage[int(b0)] = slice_numbers[in_slice].tolist()
    return damage


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-30))


def _slice_medians(values: np.ndarray, core: Core) -> np.ndarray:
    """Reduce an array of voxels × b0s to one of b0s × slices."""
    medians = [np.median(values[voxels], axis=0) for voxels in core.slices.values()]
    return np.array(medians).T


def _find_damage(profiles: np.ndarray, brightness: np.ndarray, has_only_b0s: bool) -> np.ndarray:
    """Return which slices of one run's b0s are damaged. All arrays are b0s × slices."""
    # A volume of a very different brightness may not be a b0 at all. `decay` deals with that case.
    levels = np.percentile(profiles, _LEVEL_PERCENTILE, axis=1)
    middle_level = np.sort(levels)[len(levels) // 2]
    comparable = np.flatnonzero(np.abs(levels - middle_level) < _FROM_BRAIN)

    roughness = np.abs(np.diff(profiles[comparable])).sum(axis=1)
    smoothest = comparable[roughness.argmin()]
    reference = profiles[smoothest]
    decay = max(float(np.median(reference)), 1)  # this is b·D
    least_depth = decay * (_FROM_BRAIN if has_only_b0s else _FROM_NEIGHBOURS)
    bad_in_reference = _dips(reference, brightness[smoothest], least_depth)

    # Where the reference is damaged itself, each b0 has to be judged by its own profile.
    is_damaged = np.zeros(profiles.shape, bool)
    for b0 in comparable:
        is_damaged[b0] = bad_in_reference & _dips(profiles[b0], brightness[b0], least_depth)
        difference = profiles[b0] - reference
        is_damaged[b0, ~bad_in_reference] = _jumps(difference[~bad_in_reference])
    return is_damaged


def _dips(profile: np.ndarray, brightness: np.ndarray, least_depth: float) -> np.ndarray:
    """Return the slices that lie in a sudden dip of a profile, or far below its median."""
    # A closing fills every dip that is narrower than its window, and leaves slopes as they are.
    filled_profile = ndimage.grey_closing(profile, _WINDOW, mode="mirror")
    ceiling = np.minimum(filled_profile, np.percentile(profile, _CEILING_PERCENTILE))
    in_dip = profile < ceiling - least_depth

    # Pulsation darkens the weighted signal of some low slices, so the slices between them look like
    # dips. Require that the b0 itself is darker too.
    filled_brightness = ndimage.grey_closing(np.pad(brightness, _WINDOW, "edge"), _WINDOW)
    is_darker = brightness < filled_brightness[_WINDOW:-_WINDOW] - _FROM_NEIGHBOURS

    steps = np.abs(np.diff(profile, append=profile[-1]))
    is_sudden = ndimage.maximum_filter1d(steps, _WINDOW) > least_depth
    is_far_below = profile < np.median(profile) - least_depth * _FROM_BRAIN / _FROM_NEIGHBOURS
    return (in_dip & is_darker & is_sudden) | is_far_below


def _jumps(difference: np.ndarray) -> np.ndarray:
    """Return the slices in which the difference between two b0s jumps.

    Movement within the coil tilts the difference smoothly. Only damage makes it jump.
    """
    if len(difference) < 2 or np.abs(np.diff(difference)).max() < _FROM_OTHER_B0:
        return np.zeros(len(difference), bool)
    return np.abs(difference - np.median(difference)) > _FROM_OTHER_B0
