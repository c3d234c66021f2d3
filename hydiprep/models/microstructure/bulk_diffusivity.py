"""How fast a scan's tissue and water diffuse, compared with those of a living brain."""

from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.models.qspace.shells import arithmetic_means
from hydiprep.models.voxels import representative_voxels

# mm²/s. Living human brains give 0.00075 to 0.0008. Mice are about a tenth slower.
_USUAL_IN_VIVO = 0.75e-3
_LEAST_IN_VIVO = 0.58e-3
# With warm water beside it, even the tissue of a large stroke counts as living. So disease does not
# choose the shells or the diffusivities of a model.
_LEAST_IN_DISEASE = 0.42e-3
_LEAST_WARM_WATER = 2.4e-3  # between water at 20 °C, 0.002, and in the body, 0.003
_LEAST_B = 100.0  # At a lower b, flow and noise outweigh diffusion.
_LEAST_S0 = 0.3  # of the median S0; dimmer voxels are mostly noise
_WATER_AND_TISSUE_PERCENTILES = [1, 75]  # of S/S0
_MOST_VOXELS = 20_000


class BulkDiffusivity(NamedTuple):
    """The diffusivities of a whole scan at b = 0, in mm²/s.

    Attributes
    ----------
    tissue : float
        The lower quartile of the voxels.
    water : float
        The 99th percentile of the voxels.
    """

    tissue: float
    water: float

    @property
    def slowdown(self) -> float:
        """How many times slower than a living brain the tissue is, or 1 if it could be living."""
        if self.tissue < _LEAST_IN_VIVO and not self.is_surely_living:
            return _USUAL_IN_VIVO / self.tissue
        return 1.0

    @property
    def is_surely_living(self) -> bool:
        """True if the tissue is as fast as a living brain, and the water is at body temperature."""
        return self.tissue >= _LEAST_IN_DISEASE and self.water >= _LEAST_WARM_WATER


def measure_bulk_diffusivity(signal: np.ndarray, gradients: Gradients) -> BulkDiffusivity:
    """Measure tissue on the shell whose signal is nearest half of S0, and water on the lowest.

    Tissue is assumed to decay with a kurtosis of one, E = (1 + bD/3)⁻³, so that its diffusivity
    depends little on the protocol.
    """
    voxels, _ = representative_voxels(signal, gradients, None, _MOST_VOXELS)
    means = arithmetic_means(voxels, gradients)
    means = means[means[:, 0] > _LEAST_S0 * np.median(means[:, 0])]
    attenuation = means[:, 1:] / means[:, :1]
    percentiles = np.percentile(attenuation, _WATER_AND_TISSUE_PERCENTILES, axis=0)
    of_water, of_tissue = np.clip(percentiles, 0.001, 0.99)  # Both must give a finite, positive D.

    b = np.array([shell.b for shell in gradients.clusters])
    tissue_shell = np.abs(of_tissue - 0.5).argmin()
    water_shell = np.argmax(b >= _LEAST_B)
    tissue = 3 * (of_tissue[tissue_shell] ** (-1 / 3) - 1) / b[tissue_shell]
    water = -np.log(of_water[water_shell]) / b[water_shell]
    return BulkDiffusivity(float(tissue), float(water))
