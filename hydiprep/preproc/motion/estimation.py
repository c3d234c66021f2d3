"""Head motion and eddy currents, measured against what the other volumes predict.

No volume is compared with b0, which the outer shells do not resemble. Within a band of b-values,
each volume is aligned to its prediction from all the others. Then the band's mean, which has far
more signal than a volume, is aligned to the bands below it.
"""

from dataclasses import replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import (
    FOR_COARSE_MOTION,
    FOR_FINE_MOTION,
    SignalInterpolator,
)
from hydiprep.errors import UsageError
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest
from hydiprep.preproc.bands import align_bands, bands
from hydiprep.preproc.geometry import Field, Geometry, Probe
from hydiprep.preproc.motion.detail import determined_movements
from hydiprep.preproc.motion.eddy import shows_curvature
from hydiprep.preproc.motion.pose import Motion
from hydiprep.preproc.motion.trajectory import smooth_path
from hydiprep.preproc.motion.volumes import VolumeAligner, head_lattice

_LEAST_VOLUMES = 7  # a b0 and the six directions of a tensor; fewer cannot predict each other
# Spacing of the points compared (of the brain's length), the prediction's prior, and most rounds.
_LEVELS = ((1 / 22, FOR_COARSE_MOTION, 12), (1 / 45, FOR_FINE_MOTION, 7))
_LEAST_HARM = 0.03  # of the misfit; interpolation alone moves it by less
_LEAST_HARM_TO_ONE = 0.2  # the same for one volume, whose misfit scatters more than a band's
_STILL = 0.005  # of the brain's length: under a millimetre
_LEAST_EXPLAINED = 0.12  # of a band's detail; real heads give 0.4 and more, and noise 0.02 to 0.1


def unmet_requirement(shape: tuple[int, ...], n_volumes: int) -> str | None:
    too_few = f"it needs {_LEAST_VOLUMES} volumes" if n_volumes < _LEAST_VOLUMES else None
    return shapes.too_small(shape) or too_few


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
    phase = np.zeros((len(gradients), 3)) if phase is None else phase
    centre = transform_points(grid.affine, np.argwhere(mask).mean(axis=0)).astype(float)
    motion = start or Motion(np.zeros((len(gradients), 9)), centre, np.zeros(len(gradients), bool))
    length = shapes.brain_length(mask, grid.zooms)
    determined = determined_movements(series, gradients, grid, mask, motion.centre)
    if not (count := round(np.trace(determined))):
        reason = "the image has no detail inside that would show a movement"
        return replace(motion, parameters=np.zeros((len(gradients), 9)), withheld=(reason,))

    def constrained(motion: Motion) -> Motion:
        rigid, eddy = np.hsplit(motion.parameters, [6])
        return replace(motion, parameters=np.hstack([rigid @ determined.T, eddy]))

    def converged(motion: Motion, rounds: int) -> Motion:
        for _ in range(rounds):
            before = motion.parameters
            motion = constrained(level.improve(motion, gradients, predictor, length, not coarse))
            if alignment.reach(motion.parameters - before, length).max() < 0.015 * share * length:
                break
        return motion

    levels = _LEVELS[-1:] if start else _LEVELS
    for share, prior, rounds in levels:
        coarse = share > _LEVELS[-1][0]
        level = VolumeAligner(series, grid, mask, share * length, phase, field, motion.centre)
        predictor = SignalInterpolator(motion.rotate(gradients), prior).leave_one_out()
        predictor = predictor.astype(np.float32)
        motion = converged(motion, rounds)
        if not coarse:
            equations, _, errors = level.compare(motion, predictor, review=True)
            equations.normals[motion.failed], equations.vectors[motion.failed] = 0, 0
            if motion.curvature is None and shows_curvature(
                equations, gradients, phase, bands(gradients)
            ):
                curved = replace(motion, curvature=np.zeros((len(gradients), 6)))
                motion = converged(curved, rounds)
            motion = _smoothed(motion, gradients, errors)
            motion = _undo_harmful_corrections(motion, gradients, level, predictor, length)
        geometry = motion.geometry(grid, phase, field)
        motion = constrained(_join_bands(series, gradients, mask, motion, geometry, coarse))
    if count < 6:
        reason = f"the image shows only {count} of the six ways to move"
        motion = replace(motion, withheld=(reason, *motion.withheld))
    return motion


def _smoothed(motion: Motion, gradients: Gradients, errors: np.ndarray) -> Motion:
    parameters = motion.parameters.copy()
    for band in bands(gradients)[1:]:
        sound = band[~motion.failed[band]]
        if len(sound):
            error = np.sqrt(np.mean(errors[sound] ** 2, axis=0))
            parameters[sound, :6] = smooth_path(
                parameters[sound, :6], error, sound, gradients.bvecs[sound]
            )
    return replace(motion, parameters=parameters).fill_failed()


def _undo_harmful_corrections(
    motion: Motion, gradients: Gradients, level: VolumeAligner, predictor: np.ndarray, length: float
) -> Motion:
    """Leave a band's volumes, or single ones, at the band's mean if they fit better so."""
    parameters, groups = motion.parameters.copy(), bands(gradients)
    curvature = None if motion.curvature is None else motion.curvature.copy()
    unmoved = np.zeros_like(parameters)
    for band in groups[1:]:
        unmoved[band, :6] = parameters[band, :6].mean(axis=0)
    gains = level.gain_in_fit(
        motion, replace(motion, parameters=unmoved, curvature=None), predictor
    )
    # Anisotropy can mislead one faint volume by degrees, which the path then keeps as a jerk.
    harmed = (gains < -_LEAST_HARM_TO_ONE) & ~gradients.is_b0 & ~motion.failed
    withheld = []
    for band in groups:
        if len(band) > 2 and gains[band].mean() < -_LEAST_HARM:
            # In a still head it is just the estimate's own error that goes, which is no news.
            if alignment.reach(parameters[band] - unmoved[band], length).max() > _STILL * length:
                withheld.append(
                    f"the volumes at {_band_name(band, gradients)} fit better uncorrected"
                )
            harmed[band] = True
    parameters[harmed] = unmoved[harmed]
    if curvature is not None:
        curvature[harmed] = 0
    return replace(motion, parameters=parameters, curvature=curvature, withheld=tuple(withheld))


def _band_name(band: np.ndarray, gradients: Gradients) -> str:
    return f"b = {gradients.bvals[band].mean():.0f}"


def _join_bands(
    series: np.ndarray,
    gradients: Gradients,
    mask: np.ndarray,
    motion: Motion,
    geometry: Geometry,
    coarse: bool,
) -> Motion:
    """Move each band as a whole onto the bands below it."""
    grid = geometry.grid
    spacing = shapes.brain_length(mask, grid.zooms) / (55 if coarse else 90)
    lattice, voxels = head_lattice(grid, mask, spacing)
    probe = Probe(voxels.reshape(3, -1), geometry.field)

    def average(volumes: np.ndarray) -> np.ndarray:
        total = np.zeros((2, probe.points.shape[1]), np.float32)
        for k in volumes:
            where = probe.locate(geometry, k)
            total[0] += sample_linear(series[..., k], where) * probe.stretch(geometry, k)
            total[1] += inside(where, grid.shape, margin=-0.4)
        return total.reshape(2, *lattice.shape) / len(volumes)

    groups = [band for band in bands(gradients) if not motion.failed[band].all()]
    if len(groups) < 2:
        return motion
    sound = [band[~motion.failed[band]] for band in groups]
    means, seen = zip(*parallel_map(average, sound), strict=True)
    brain, in_view = sample_nearest(mask, voxels), np.min(seen, axis=0) > 0.9
    shifts, explained = align_bands(list(means), lattice, brain, in_view, motion.centre, coarse)
    parameters, withheld = motion.parameters.copy(), list(motion.withheld)
    for number, band in enumerate(groups):
        if explained[number] > _LEAST_EXPLAINED:
            parameters[band, :6] += shifts[number]
            continue
        below = parameters[groups[number - 1], :6].mean(axis=0)
        parameters[band, :6] += below - parameters[band, :6].mean(axis=0)
        withheld.append(f"{_band_name(band, gradients)} has too little detail to align to lower b")
    return replace(motion, parameters=parameters, withheld=tuple(withheld))
