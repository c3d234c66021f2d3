"""Head motion and eddy currents, measured against what the other volumes predict.

No volume is compared with b0, which the outer shells do not resemble. Within a band of b-values,
each volume is aligned to its prediction from all the others. Then the band's mean, which has far
more signal than a volume, is aligned to the bands below it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import (
    FOR_COARSE_MOTION,
    FOR_FINE_MOTION,
    Prior,
    SignalInterpolator,
)
from hydiprep.errors import UsageError
from hydiprep.numerics import shapes
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.preproc.geometry import Field
from hydiprep.preproc.motion.between_bands import join_bands
from hydiprep.preproc.motion.comparison import VolumeComparer
from hydiprep.preproc.motion.detail import determined_movements
from hydiprep.preproc.motion.pose import N_LINEAR, N_RIGID, Motion
from hydiprep.preproc.motion.within_bands import VolumeAligner


class _Pass(NamedTuple):
    """One pass over the series. Its resolutions are numbers of points along the brain."""

    volume_points: int
    band_points: int  # more, because a band's mean has far less noise than a volume
    prior: Prior
    max_rounds: int


_COARSE = _Pass(22, 55, FOR_COARSE_MOTION, 12)
_FINE = _Pass(45, 90, FOR_FINE_MOTION, 7)
_TOLERANCE = 0.015  # of the spacing of the points; a smaller step ends a pass
_MIN_VOLUMES = 7  # a b0 and the six directions of a tensor; fewer cannot predict each other


def unmet_requirement(shape: tuple[int, ...], n_volumes: int) -> str | None:
    """Return why motion cannot be estimated in a series of this size, or None if it can."""
    if reason := shapes.too_small(shape):
        return reason
    if n_volumes < _MIN_VOLUMES:
        return f"it needs {_MIN_VOLUMES} volumes"
    return None


def estimate_motion(
    series: np.ndarray,
    gradients: Gradients,
    grid: Grid,
    mask: np.ndarray,
    *,
    phase: np.ndarray | None = None,
    field: Field = None,
    start: Motion | None = None,
) -> Motion:
    """Estimate head motion and eddy currents in each volume, relative to the first b0.

    Motion that the images cannot determine, or that does not make them fit better, is not
    corrected. The result's ``withheld`` says so.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
    grid : Grid
        That of the series.
    mask : ndarray of bool, shape (x, y, z)
        The brain.
    phase : ndarray, shape (volumes, 3), optional
        Each volume's `phase_vector`, in voxels per Hz. Without it, eddy currents are not fitted.
    field : ndarray, shape (x, y, z), or Fields, optional
        The off-resonance field in Hz, as in `Geometry`. It needs ``phase``.
    start : Motion, optional
        An earlier estimate, which is then only refined.

    Returns
    -------
    Motion
        With a row per volume, in mm and radians. To apply it, pass its ``geometry`` to `resample`,
        and turn the gradients with its ``rotate``.

    Raises
    ------
    UsageError
        If there are under 7 volumes, under 8 voxels along an axis, or under 4,096 voxels in all.
    """
    if reason := unmet_requirement(grid.shape, len(gradients)):
        raise UsageError(f"motion correction cannot run: {reason}.")
    if phase is None:
        phase = np.zeros((len(gradients), 3))
    centre = transform_points(grid.affine, np.argwhere(mask).mean(axis=0)).astype(float)
    still = np.zeros((len(gradients), N_LINEAR))
    motion = start or Motion(still, centre, failed=np.zeros(len(gradients), bool))

    determined = determined_movements(series, gradients, grid, mask, motion.centre)
    n_determined = round(np.trace(determined))
    if not n_determined:
        reason = "the image has no detail inside that would show a movement"
        return replace(motion, parameters=still, withheld=(reason,))

    length = shapes.brain_length(mask, grid.zooms)
    for this_pass in [_FINE] if start else [_COARSE, _FINE]:
        coarse = this_pass is _COARSE
        spacing = length * (1 / this_pass.volume_points)
        interpolator = SignalInterpolator(motion.rotate(gradients), this_pass.prior)
        aligner = VolumeAligner(
            comparer=VolumeComparer(series, grid, mask, spacing, phase, field, motion.centre),
            predictor=interpolator.leave_one_out().astype(np.float32),
            gradients=gradients,
            phase=phase,
            determined=determined,
            brain_length=length,
            tolerance=_TOLERANCE * spacing,
            max_rounds=this_pass.max_rounds,
            coarse=coarse,
        )
        motion = aligner.align(motion)
        if not coarse:
            motion = aligner.finish(motion)

        geometry = motion.geometry(grid, phase, field)
        spacing = length / this_pass.band_points
        motion = join_bands(series, gradients, mask, motion, geometry, spacing, coarse)
        motion = motion.restricted(determined)

    if n_determined < N_RIGID:
        reason = f"the image shows only {n_determined} of the six ways to move"
        motion = replace(motion, withheld=(reason, *motion.withheld))
    return motion
