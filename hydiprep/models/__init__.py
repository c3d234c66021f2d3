"""Reconstructions.

Each ``fit_*`` takes a signal whose last axis runs over volumes, and its `Gradients` or DIPY's
``GradientTable``. It returns float32 maps by name, which are zero where there is no fit. Directions
are in the axes of the gradients: world axes for `Gradients`, and its own for a ``GradientTable``.
"""

from hydiprep.models.adapter import adapt_dipy_model
from hydiprep.models.biexp import fit_biexp
from hydiprep.models.csd import fit_csd
from hydiprep.models.decon import fit_decon
from hydiprep.models.dipy_peaks import to_peaks_and_metrics
from hydiprep.models.dki import fit_dki
from hydiprep.models.dsi import fit_dsi
from hydiprep.models.fwdti import fit_fwdti
from hydiprep.models.gqi import fit_gqi
from hydiprep.models.mapmri import fit_mapmri
from hydiprep.models.mdti import fit_mdti
from hydiprep.models.noddi import fit_noddi
from hydiprep.models.qball import fit_qball
from hydiprep.models.qspace import fit_qspace
from hydiprep.models.quaq import fit_quaq
from hydiprep.models.registry import MODELS as MODELS
from hydiprep.models.responses import Responses
from hydiprep.models.shell_comparison import compare_shells
from hydiprep.models.shells import fit_shells
from hydiprep.models.spec import Model, Output, Undetermined
from hydiprep.models.tensor import fit_tensor
from hydiprep.models.water import FreeWater, estimate_free_water

__all__ = [
    "FreeWater",
    "Model",
    "Output",
    "Responses",
    "Undetermined",
    "adapt_dipy_model",
    "compare_shells",
    "estimate_free_water",
    "fit_biexp",
    "fit_csd",
    "fit_decon",
    "fit_dki",
    "fit_dsi",
    "fit_fwdti",
    "fit_gqi",
    "fit_mapmri",
    "fit_mdti",
    "fit_noddi",
    "fit_qball",
    "fit_qspace",
    "fit_quaq",
    "fit_shells",
    "fit_tensor",
    "to_peaks_and_metrics",
]
