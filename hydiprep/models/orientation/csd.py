"""Multi-shell, multi-tissue constrained spherical deconvolution."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.floor import floor_treatment
from hydiprep.models.orientation.fod import FodBuilder
from hydiprep.models.orientation.lobes import FibreFit
from hydiprep.models.orientation.responses import Responses, TissueSample
from hydiprep.models.qspace.shells import shell_membership
from hydiprep.models.spec import RATIO, Maps, Model, Output, too_few_directions, too_few_shells
from hydiprep.models.voxels import Noise, fit_voxels

_RESPONSE_ORDER = 10
_ORDER = 8


def fit_csd(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
    responses: Responses | None = None,
) -> Maps:
    """Explain each voxel as non-negative amounts of fibres, grey matter and CSF.

    This is the model of Jeurissen et al. 2014, with fibres on 321 axes instead of in harmonics,
    so that no order limits the fit.
    A tissue with no response (grey matter, on a single shell) has no map.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.
    responses : Responses, optional
        By default they are learnt from the voxels given, which must then be a brain.

    Returns
    -------
    dict of ndarray
        ``fod`` (..., 45), as harmonics in MRtrix3's basis; its ``peaks`` (..., 9); and the amounts
        ``wm``, ``gm`` and ``csf``, which are 1 in a voxel equal to that response.
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    if responses is None:
        responses = TissueSample(signal, gradients, noise, treat).responses(_RESPONSE_ORDER)
    members = shell_membership(gradients)
    tissues = {"gm": responses.gm, "csf": responses.csf}
    isotropic = {name: members @ row for name, row in tissues.items() if row is not None}
    columns = np.reshape(list(isotropic.values()), (-1, len(gradients))).T
    solve = FibreFit(columns, members @ responses.fibre, gradients.bvecs, FodBuilder(_ORDER))

    def fit(attenuation: np.ndarray, s0: np.ndarray, sigma: np.ndarray) -> Maps:
        weights, maps = solve(treat(attenuation, sigma) * s0[:, None])
        maps["wm"] = weights[:, len(isotropic) :].sum(axis=1)
        return maps | dict(zip(isotropic, weights.T, strict=False))

    return fit_voxels(fit, signal, gradients, noise)


def _details(gradients: Gradients, noise_floor: str = "rician", **_: Any) -> dict[str, Any]:
    return {"Order": _ORDER, "BMax": round(gradients.b_max), "NoiseFloor": noise_floor}


MODEL = Model(
    name="csd",
    title="Multi-tissue constrained spherical deconvolution",
    fit=fit_csd,
    outputs=(
        Output("fod", RATIO, "Fibre ODF; a voxel equal to the response integrates to one", "sh"),
        Output("wm", RATIO, "Amount of the fibre response, the integral of the fibre ODF"),
        Output("gm", RATIO, "Amount of the grey-matter response; needs two shells", optional=True),
        Output("csf", RATIO, "Amount of the CSF response", optional=True),
        Output("peaks", RATIO, "Up to three maxima of the fibre ODF", "3vector"),
    ),
    unmet_requirement=lambda gradients, **_: (
        too_few_shells(gradients, 1) or too_few_directions(gradients, 15)
    ),
    details=_details,
    zero_means_unfitted=True,
    needs_even_gain=True,
    method="Fibre ODFs (order {Order}) were estimated by multi-tissue constrained spherical "
    "deconvolution [@jeurissen2014], with responses from the scan itself.",
)
