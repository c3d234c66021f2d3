"""From weights on a grid of directions to a fibre orientation distribution."""

import numpy as np

from hydiprep.models.spec import Maps
from hydiprep.numerics import harmonics
from hydiprep.numerics.peaks import PeakFinder

_PEAK_THRESHOLD = 0.25
_TAPER = 0.6  # the highest degree is scaled by exp(−0.6), which keeps ringing under the threshold


class FodBuilder:
    """Each weight on `harmonics.hemisphere` becomes a narrow lobe whose integral it is."""

    def __init__(self, order: int) -> None:
        degree = harmonics.degrees(order)
        taper = np.exp(-_TAPER * degree * (degree + 1) / (order * (order + 1)))
        self._lobes = (harmonics.basis(harmonics.hemisphere(), order) * taper).astype(np.float32)
        self._find_peaks = PeakFinder(order, _PEAK_THRESHOLD)
        self.unit_height = float(taper.sum() / (4 * np.pi))  # of the lobe of a weight of one

    def __call__(self, weights: np.ndarray) -> Maps:
        fod = weights.astype(np.float32) @ self._lobes
        return {"fod": fod, "peaks": self._find_peaks(fod)}
