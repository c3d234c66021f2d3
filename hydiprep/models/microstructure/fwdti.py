"""DIPY's free-water tensor."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.findings import finding
from hydiprep.models.adapter import dipy_details, fit_dipy_model, refusal
from hydiprep.models.microstructure import tensor
from hydiprep.models.spec import DIFFUSIVITY, RATIO, Maps, Model, Output
from hydiprep.models.voxels import as_voxels, zero_unfitted
from hydiprep.models.water import WATER_IN_VIVO, FreeWater

# s/mm². Beyond it, tissue does not decay as a tensor does. Hoy et al. 2014 advise 1500.
_GAUSSIAN_BMAX = 2500.0


def fit_fwdti(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    tensor_bmax: float | None = None,
    water: FreeWater | None = None,
) -> Maps:
    """Fit DIPY's S = S0 · ((1 − f) exp(−b gᵀDg) + f exp(−b · 0.003)) (Hoy et al. 2014).

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
    tensor_bmax : float, optional
        The highest b to use, in s/mm². By default all volumes are used, as in DIPY. Above about
        2500, tissue does not decay as a tensor does, and ``f`` comes out too high.
    water : FreeWater, optional
        Not used in the fit. The command warns if it is slower than water in the body.

    Returns
    -------
    dict of ndarray, shape (...)
        ``f``, the fraction of free water; and the tissue's ``fa``, ``md``, ``ad`` and ``rd``
        (mm²/s), which DIPY sets to zero where it finds water alone.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients, tensor_bmax=tensor_bmax)
    used = _volumes(gradients, tensor_bmax)
    samples = as_voxels(signal, gradients)[:, used].reshape(*np.shape(signal)[:-1], -1)
    measures = {output.key: output.key for output in MODEL.outputs}
    maps = fit_dipy_model(_build, measures, samples, gradients.select(used))
    zero_unfitted(maps, np.ndim(signal) - 1)
    return maps


def _build(table: Any) -> Any:
    from dipy.reconst.fwdti import FreeWaterTensorModel

    return FreeWaterTensorModel(table)


def _volumes(gradients: Gradients, tensor_bmax: float | None) -> np.ndarray:
    return tensor.inner_volumes(gradients, tensor_bmax or np.inf)


def _unmet_requirement(
    gradients: Gradients, tensor_bmax: float | None = None, **_: Any
) -> str | None:
    used = gradients.select(_volumes(gradients, tensor_bmax))
    if len(used.clusters) < 2:
        within = " up to --tensor-bmax" if tensor_bmax else ""
        return f"it needs 2 shells{within}, and there is only 1"
    return tensor.MODEL.unmet_requirement(used) or refusal(_build, used)


def _review(
    maps: Maps,
    gradients: Gradients,
    tensor_bmax: float | None = None,
    water: FreeWater | None = None,
) -> list[str]:
    if water and water.diffusivity < WATER_IN_VIVO:
        return [finding("fwdti-slow-tissue")]
    highest = _details(gradients, tensor_bmax)["BMax"]
    if highest > tensor.B_SLACK * _GAUSSIAN_BMAX:
        return [finding("fwdti-high-b", b=highest)]
    return []


def _details(gradients: Gradients, tensor_bmax: float | None = None, **_: Any) -> dict[str, Any]:
    return dipy_details(gradients.select(_volumes(gradients, tensor_bmax)))


MODEL = Model(
    name="fwdti",
    title="Free-water tensor (DIPY)",
    fit=fit_fwdti,
    outputs=(
        Output("f", RATIO, "Fraction of free water"),
        Output("fa", RATIO, "Fractional anisotropy of the tissue", outside="f"),
        Output("md", DIFFUSIVITY, "Mean diffusivity of the tissue", outside="f"),
        Output("ad", DIFFUSIVITY, "Axial diffusivity of the tissue", outside="f"),
        Output("rd", DIFFUSIVITY, "Radial diffusivity of the tissue", outside="f"),
    ),
    unmet_requirement=_unmet_requirement,
    details=_details,
    review=_review,
    by_default=False,
    zero_means_unfitted=True,
    method="A tensor beside free water [@hoy2014] was fitted up to b = {BMax} s/mm² by DIPY"
    " {DIPYVersion} [@garyfallidis2014].",
)
