"""How fast a scan's tissue and water diffuse, beside those of a living brain."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.qspace.shells import arithmetic_means
from hydiprep.models.voxels import representative_voxels

# mm²/s. Living human brains give 0.00075 to 0.0008. Mice are about a tenth slower.
_USUAL_IN_VIVO, _LEAST_IN_VIVO = 0.75e-3, 0.58e-3
_LEAST_WARM_WATER = 2.4e-3  # between water at 20 °C, 0.002, and in the body, 0.003
_LEAST_B = 100.0  # under it, flow and noise outweigh diffusion
_MOST_VOXELS = 20_000


class Pace(NamedTuple):
    """Diffusivities at b = 0, in mm²/s: the lower quartile of the voxels, and the highest 1%."""

    tissue: float
    water: float

    @property
    def slowdown(self) -> float:
        """How many times as slow as a living brain the tissue is; 1 if it could be one."""
        return _USUAL_IN_VIVO / self.tissue if self.tissue < _LEAST_IN_VIVO else 1.0

    @property
    def is_surely_living(self) -> bool:
        return self.tissue >= _LEAST_IN_VIVO and self.water >= _LEAST_WARM_WATER


def measure_pace(signal: np.ndarray, gradients: Gradients) -> Pace:
    """Measure tissue on the shell nearest half of S0, and water on the lowest.

    Tissue is taken to decay with a kurtosis of one, E = (1 + bD/3)⁻³, so that its figure depends
    little on the protocol.
    """
    voxels = representative_voxels(signal, gradients, None, _MOST_VOXELS)[0]
    means = arithmetic_means(voxels, gradients)
    means = means[means[:, 0] > 0.3 * np.median(means[:, 0])]  # dimmer voxels are mostly noise
    fast, slow = np.clip(np.percentile(means[:, 1:] / means[:, :1], [1, 75], axis=0), 0.001, 0.99)
    b = np.array([shell.b for shell in gradients.clusters])
    half, lowest = np.abs(slow - 0.5).argmin(), np.argmax(b >= _LEAST_B)
    tissue = 3 * (slow[half] ** (-1 / 3) - 1) / b[half]
    return Pace(float(tissue), float(-np.log(fast[lowest]) / b[lowest]))
