"""Reconstructions.

Each ``fit_*`` takes a signal whose last axis runs over volumes, and its `Gradients` or DIPY's
``GradientTable``. It returns float32 maps by name, which are zero where there is no fit. Directions
are in the axes of the gradients: world axes for `Gradients`, and its own for a ``GradientTable``.
"""

from hydiprep.models.adapter import adapt_dipy_model
from hydiprep.models.microstructure.dki import fit_dki
from hydiprep.models.microstructure.fwdti import fit_fwdti
from hydiprep.models.microstructure.mdti import fit_mdti
from hydiprep.models.microstructure.noddi import fit_noddi
from hydiprep.models.microstructure.quaq import fit_quaq
from hydiprep.models.microstructure.tensor import fit_tensor
from hydiprep.models.orientation.csd import fit_csd
from hydiprep.models.orientation.decon import fit_decon
from hydiprep.models.orientation.dipy_peaks import to_peaks_and_metrics
from hydiprep.models.orientation.gqi import fit_gqi
from hydiprep.models.orientation.qball import fit_qball
from hydiprep.models.orientation.responses import Responses
from hydiprep.models.orientation.shell_comparison import compare_shells
from hydiprep.models.qspace.biexp import fit_biexp
from hydiprep.models.qspace.direct import fit_qspace
from hydiprep.models.qspace.dsi import fit_dsi
from hydiprep.models.qspace.mapmri import fit_mapmri
from hydiprep.models.qspace.shells import fit_shells
from hydiprep.models.registry import MODELS as MODELS
from hydiprep.models.spec import Model, Output, Undetermined
from hydiprep.models.water import FreeWater, estimate_free_water
from hydiprep.options import Option

__all__ = [
    "FreeWater",
    "Model",
    "Option",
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
