"""Free water as the scan's own yardstick, for gain and for how fast things diffuse."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.models.voxels import as_voxels, representative_indices

WATER_IN_VIVO = 2.51e-3  # mm²/s; the customary value, which sampling lengths are quoted against
_WATER_TO_TISSUE = 6.0  # above the ratio in any living brain, so only slower tissue is rescaled


class FreeWater(NamedTuple):
    """The S0 and the diffusivity (mm²/s) of free water in a scan.

    Parameters
    ----------
    signal : float
        In the units of the image.
    diffusivity : float
        The customary 0.00251, or less if the tissue is much slower than a living brain.
    """

    signal: float
    diffusivity: float


def estimate_free_water(signal: np.ndarray, gradients: AnyGradients) -> FreeWater:
    """Take the brightest of the fastest voxels of a whole brain for water.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable

    Returns
    -------
    FreeWater
    """
    gradients = as_gradients(gradients)
    chosen = representative_indices(signal, gradients, 50_000)
    tensor = quick_tensor(as_voxels(signal, gradients)[chosen], gradients)
    md, s0 = tensor["md"], tensor["s0"]
    brightest = np.percentile(s0[md >= np.percentile(md, 90)], 90)
    return FreeWater(float(brightest), min(WATER_IN_VIVO, _WATER_TO_TISSUE * float(np.median(md))))
