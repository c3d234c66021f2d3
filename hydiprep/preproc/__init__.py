"""Corrections of raw series. A series is an array of (x, y, z, volumes)."""

from hydiprep.numerics.grid import Grid
from hydiprep.preproc.coregistration import coregister
from hydiprep.preproc.distortion.field import estimate_field
from hydiprep.preproc.geometry import Geometry, phase_vector, resample
from hydiprep.preproc.gibbs import remove_ringing
from hydiprep.preproc.gradient_check import GradientCheck, check_gradients
from hydiprep.preproc.intensity.coil import estimate_gain
from hydiprep.preproc.intensity.merge import intensity_scales
from hydiprep.preproc.mask import brain_mask
from hydiprep.preproc.motion.dropouts import repair_dropouts
from hydiprep.preproc.motion.estimation import estimate_motion
from hydiprep.preproc.motion.pose import Motion
from hydiprep.preproc.noise.denoising import denoise
from hydiprep.preproc.noise.estimation import estimate_noise, fit_noise_model
from hydiprep.preproc.noise.model import NoiseModel
from hydiprep.preproc.noise.phase import remove_phase

__all__ = [
    "Geometry",
    "GradientCheck",
    "Grid",
    "Motion",
    "NoiseModel",
    "brain_mask",
    "check_gradients",
    "coregister",
    "denoise",
    "estimate_field",
    "estimate_gain",
    "estimate_motion",
    "estimate_noise",
    "fit_noise_model",
    "intensity_scales",
    "phase_vector",
    "remove_phase",
    "remove_ringing",
    "repair_dropouts",
    "resample",
]
