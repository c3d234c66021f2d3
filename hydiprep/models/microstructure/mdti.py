"""One or two axially symmetric tensors per voxel."""

from typing import Any

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.floor import floor_treatment
from hydiprep.models.microstructure.fibres import OUTPUTS, fit_fibres
from hydiprep.models.spec import Maps, Model, too_few_directions
from hydiprep.models.voxels import Noise


def fit_mdti(
    signal: np.ndarray,
    gradients: AnyGradients,
    *,
    noise: Noise = None,
    noise_floor: str = "rician",
    denoised: bool = False,
    channels: float = 1.0,
) -> Maps:
    """Fit E = Σ fₘ exp(−b gᵀDₘg), where the tensors share D∥ and D⊥ (Raguin et al., Eq. 6).

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
        Directions in the results are in the axes of its vectors.
    noise, noise_floor, denoised, channels : optional
        As in `fit_qspace`.

    Returns
    -------
    dict of ndarray
        ``dpar`` and ``dperp`` (mm²/s); ``nfibres``; ``peaks`` (..., 9), each as long as its
        fraction; and ``rms``.

    Examples
    --------
    >>> from hydiprep.simulate.schemes import hydi
    >>> gradients = hydi()
    >>> along_x = gradients.bvecs[:, 0] ** 2
    >>> signal = 1000 * np.exp(-gradients.bvals * (0.0001 + 0.0008 * along_x))
    >>> round(float(fit_mdti(signal, gradients)["dpar"]), 5)
    0.0009
    """
    gradients = as_gradients(gradients)
    MODEL.require(gradients)
    treat = floor_treatment(noise_floor, gradients, denoised, channels)
    return fit_fibres(signal, gradients, noise, treat, None)


def _details(gradients: Gradients, noise_floor: str = "rician", **_: Any) -> dict[str, Any]:
    return {"BMax": round(gradients.b_max), "NoiseFloor": noise_floor}


MODEL = Model(
    name="mdti",
    title="Multiple diffusion tensors",
    fit=fit_mdti,
    outputs=OUTPUTS,
    unmet_requirement=lambda gradients, **_: too_few_directions(gradients, 15),
    details=_details,
    by_default=False,
    zero_means_unfitted=True,
    method="One or two axially symmetric tensors were fitted in each voxel [@raguin], the number "
    "being chosen by the Bayesian information criterion.",
)
