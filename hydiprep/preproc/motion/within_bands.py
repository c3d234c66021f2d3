"""Align the volumes within each band of b-values, each to its prediction from all the others."""

from dataclasses import dataclass, replace

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment
from hydiprep.preproc.bands import band_name, bands
from hydiprep.preproc.motion.comparison import VolumeComparer
from hydiprep.preproc.motion.eddy import constrain_eddy, shows_curvature
from hydiprep.preproc.motion.pose import EDDY, N_CURVED, N_LINEAR, RIGID, Motion
from hydiprep.preproc.motion.trajectory import smooth_path

_DAMPING = 0.8  # a full step would overshoot, since each volume and its target move at once
# A volume's registration has failed if it moved by more than this share of the brain's length, or
# if its correlation with its prediction is under this value.
_MAX_MOTION = 0.2
_MIN_CORRELATION = 0.1
# A correction is undone if it raises the logarithm of the misfit by more than this.
_MAX_HARM_TO_BAND = 0.03  # interpolation alone changes the misfit by less
_MAX_HARM_TO_VOLUME = 0.2  # the misfit of one volume scatters more than that of a band
_STILL = 0.005  # of the brain's length, so under a millimetre; a smaller movement is not reported


@dataclass(frozen=True, eq=False)
class VolumeAligner:
    """Refines an estimate of motion at one resolution.

    Attributes
    ----------
    comparer : VolumeComparer
        The series at that resolution.
    predictor : ndarray, shape (volumes, volumes)
        Row k holds the weights by which the other volumes predict volume k.
    gradients, phase
        As in `estimate_motion`.
    determined : ndarray, shape (6, 6)
        The projection from `determined_movements`.
    brain_length, tolerance : float
        In mm. The iteration ends when no volume moves further than ``tolerance``.
    max_rounds : int
    coarse : bool
        True for the first pass, in which a volume may still be far from its prediction.
    """

    comparer: VolumeComparer
    predictor: np.ndarray
    gradients: Gradients
    phase: np.ndarray
    determined: np.ndarray
    brain_length: float
    tolerance: float
    max_rounds: int
    coarse: bool

    def align(self, motion: Motion) -> Motion:
        """Take Gauss-Newton steps until the estimate stops changing."""
        for _ in range(self.max_rounds):
            before = motion.parameters
            motion = self._step(motion).restricted(self.determined)
            change = alignment.reach(motion.parameters - before, self.brain_length)
            if change.max() < self.tolerance:
                break
        return motion

    def finish(self, motion: Motion) -> Motion:
        """Fit second-order eddy currents if there are any, and remove errors from the estimate."""
        equations, _, errors = self.comparer.compare(motion, self.predictor, review=True)
        equations.leave_out(motion.failed)
        if motion.curvature is None and shows_curvature(
            equations, self.gradients, self.phase, bands(self.gradients)
        ):
            no_curvature = np.zeros((len(self.gradients), N_CURVED - N_LINEAR))
            motion = self.align(replace(motion, curvature=no_curvature))
        motion = self._smooth_paths(motion, errors)
        return self._undo_harmful_corrections(motion)

    def _step(self, motion: Motion) -> Motion:
        all_bands = bands(self.gradients)
        b0s = all_bands[0]
        equations, correlations, _ = self.comparer.compare(motion, self.predictor)

        distances = alignment.reach(motion.parameters, self.brain_length)
        failed = distances > _MAX_MOTION * self.brain_length
        failed |= correlations < (-1 if self.coarse else _MIN_CORRELATION)
        failed[b0s[0]] = False  # it is the reference
        equations.leave_out(failed)

        eddy = motion.parameters[:, EDDY]
        if motion.curvature is not None:
            eddy = np.hstack([eddy, motion.curvature * self.comparer.radius])
        updates = constrain_eddy(equations, eddy, self.gradients, self.phase, all_bands)
        for band in all_bands:
            volumes = band[~failed[band]]
            if len(volumes):
                # Comparing a band's volumes with each other cannot show a movement of all of them.
                updates[volumes, RIGID] -= updates[volumes, RIGID].mean(axis=0)
                updates[volumes, RIGID] *= _DAMPING * (1 - 1 / len(volumes))

        parameters = motion.parameters + updates[:, :N_LINEAR]
        parameters[b0s, RIGID] -= parameters[b0s[0], RIGID].copy()
        curvature = motion.curvature
        if curvature is not None:
            curvature = curvature + updates[:, N_LINEAR:] / self.comparer.radius
        return Motion(parameters, motion.centre, failed, curvature=curvature).fill_failed()

    def _smooth_paths(self, motion: Motion, errors: np.ndarray) -> Motion:
        parameters = motion.parameters.copy()
        for band in bands(self.gradients)[1:]:
            volumes = band[~motion.failed[band]]
            if len(volumes):
                rms_errors = np.sqrt(np.mean(errors[volumes] ** 2, axis=0))
                directions = self.gradients.bvecs[volumes]
                path = parameters[volumes, RIGID]
                parameters[volumes, RIGID] = smooth_path(path, rms_errors, volumes, directions)
        return replace(motion, parameters=parameters).fill_failed()

    def _undo_harmful_corrections(self, motion: Motion) -> Motion:
        """Leave a volume, or a whole band, at the band's mean position if it fits better there."""
        all_bands = bands(self.gradients)
        parameters = motion.parameters.copy()
        band_means = np.zeros_like(parameters)
        for band in all_bands[1:]:
            band_means[band, RIGID] = parameters[band, RIGID].mean(axis=0)
        uncorrected = replace(motion, parameters=band_means, curvature=None)
        gains = self.comparer.gain_in_fit(motion, uncorrected, self.predictor)

        # Anisotropy can turn one faint volume by degrees, and the path keeps that as a jerk.
        harmed = (gains < -_MAX_HARM_TO_VOLUME) & ~self.gradients.is_b0 & ~motion.failed
        withheld = []
        for band in all_bands:
            if len(band) > 2 and gains[band].mean() < -_MAX_HARM_TO_BAND:
                harmed[band] = True
                # If the head was still, only the estimate's own error is removed.
                undone = alignment.reach(parameters[band] - band_means[band], self.brain_length)
                if undone.max() > _STILL * self.brain_length:
                    name = band_name(band, self.gradients)
                    withheld.append(f"the volumes at {name} fit better uncorrected")

        parameters[harmed] = band_means[harmed]
        curvature = motion.curvature
        if curvature is not None:
            curvature = np.where(harmed[:, None], 0, curvature)
        return replace(motion, parameters=parameters, curvature=curvature, withheld=tuple(withheld))
