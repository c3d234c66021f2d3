"""DIPY's MAP-MRI."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.acquisition.timing import HOW_TO_SUPPLY
from hydiprep.findings import finding
from hydiprep.models.adapter import dipy_details, fit_dipy_model
from hydiprep.models.spec import Maps, Model, Output, too_few_directions
from hydiprep.models.voxels import representative_voxels, zero_unfitted

# These are DIPY's defaults. They are fixed here so that a new DIPY cannot change the results.
_RADIAL_ORDER = 6
_LAPLACIAN_WEIGHT = 0.2
# DIPY raises every sample to 0.0001, whatever the image's scale, so a faint image is rescaled.
_LEAST_S0 = 10.0
_RESCALED_S0 = 1000
_VOXELS_FOR_S0 = 1000
_LEAST_DIRECTIONS = 15  # as many as there are spherical harmonics up to order 4
# mm²/s. Across fibres, tissue is about a third as fast, which is under DIPY's limit of 0.0001.
_LEAST_MD = 0.25e-3
_MOST_NEGATIVE = 0.01  # A larger share of voxels with a negative measure gets a warning.


def fit_mapmri(signal: np.ndarray, gradients: AnyGradients) -> Maps:
    """Fit DIPY's mean apparent propagator (Özarslan et al. 2013; Fick et al. 2016).

    The radial order is 6 and the Laplacian's weight 0.2. The noise floor stays in the signal, and
    the propagator is not constrained to be positive.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        With the pulse timing, which gives the maps their units.

    Returns
    -------
    dict of ndarray, shape (...)
        ``rtop`` (mm⁻³), ``rtap`` (mm⁻²), ``rtpp`` (mm⁻¹), ``msd`` (mm²) and ``qiv`` (mm⁵).
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    voxels, _ = representative_voxels(signal, gradients, None, _VOXELS_FOR_S0)
    s0 = np.median(voxels[:, gradients.is_b0])
    if s0 < _LEAST_S0:
        signal = np.asarray(signal) * (_RESCALED_S0 / s0)
    measures = {output.key: output.key for output in MODEL.outputs}
    maps = fit_dipy_model(_build, measures, signal, gradients)
    zero_unfitted(maps, np.ndim(signal) - 1)
    return maps


def _build(table: Any) -> Any:
    from dipy.reconst.mapmri import MapmriModel

    return MapmriModel(table, radial_order=_RADIAL_ORDER, laplacian_weighting=_LAPLACIAN_WEIGHT)


def _unmet_requirement(gradients: Gradients) -> str | None:
    if len(gradients.clusters) < 2:
        return "it needs 2 shells, and there is only 1"
    if not gradients.timing:  # DIPY would take τ = 1/4π², and give numbers in no real unit
        return f"it needs the pulse timing ({HOW_TO_SUPPLY})"
    return too_few_directions(gradients, _LEAST_DIRECTIONS)


def _review(maps: Maps, gradients: Gradients) -> list[str]:
    negative = np.mean((maps["rtop"] < 0) | (maps["rtap"] < 0) | (maps["msd"] < 0))
    warnings: list[str] = []
    if negative >= _MOST_NEGATIVE:
        warnings.append(finding("mapmri-negative", share=negative))
    if gradients.timing:
        md = np.median(maps["msd"]) / (6 * gradients.timing.tau)
        if md < _LEAST_MD:
            warnings.append(finding("mapmri-slow-tissue"))
    return warnings


def _details(gradients: Gradients) -> dict[str, Any]:
    parameters = {"RadialOrder": _RADIAL_ORDER, "LaplacianWeight": _LAPLACIAN_WEIGHT}
    return dipy_details(gradients) | parameters


MODEL = Model(
    name="mapmri",
    title="Mean apparent propagator (DIPY)",
    fit=fit_mapmri,
    outputs=(
        Output("rtop", "mm^-3", "Return-to-origin probability"),
        Output("rtap", "mm^-2", "Return-to-axis probability"),
        Output("rtpp", "mm^-1", "Return-to-plane probability"),
        Output("msd", "mm^2", "Mean squared displacement"),
        Output("qiv", "mm^5", "Q-space inverse variance"),
    ),
    unmet_requirement=_unmet_requirement,
    details=_details,
    review=_review,
    by_default=False,
    zero_means_unfitted=True,
    method="The mean apparent propagator [@ozarslan2013] was fitted by DIPY {DIPYVersion}"
    " [@garyfallidis2014], to radial order {RadialOrder} and with a Laplacian weight of"
    " {LaplacianWeight} [@fick2016].",
)
