"""The scan's free water, which is the reference for its gain and for its diffusivities."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.models.voxels import as_voxels, representative_indices

WATER_IN_VIVO = 2.51e-3  # mm²/s; the customary value, which sampling lengths are quoted against
# The highest ratio of water's diffusivity to the median MD. It is above that of any living brain,
# so water is taken to be slower only in slower tissue.
_WATER_TO_TISSUE = 6.0
_WATER_PERCENTILE = 90  # of MD, and then of S0; the lower ranks are partial volumes
_MOST_VOXELS = 50_000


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
    """Measure free water in the voxels of a whole brain that have the highest MD and S0.

    Parameters
    ----------
    signal : ndarray, shape (..., volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable

    Returns
    -------
    FreeWater
    """
    gradients = as_gradients(gradients)
    chosen = representative_indices(signal, gradients, _MOST_VOXELS)
    tensor = quick_tensor(as_voxels(signal, gradients)[chosen], gradients)
    md, s0 = tensor["md"], tensor["s0"]
    is_fluid = md >= np.percentile(md, _WATER_PERCENTILE)
    water_signal = float(np.percentile(s0[is_fluid], _WATER_PERCENTILE))
    diffusivity = min(WATER_IN_VIVO, _WATER_TO_TISSUE * float(np.median(md)))
    return FreeWater(water_signal, diffusivity)
