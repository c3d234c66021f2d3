"""What all orientation distribution functions share."""

import numpy as np

from hydiprep.models.spec import Maps
from hydiprep.numerics.harmonics import generalised_fa
from hydiprep.numerics.peaks import PeakFinder

# A diffusion ODF is smooth, so a bump under half the main peak is taken for noise.
ODF_PEAK_THRESHOLD = 0.5


def unit_mass(coefficients: np.ndarray) -> np.ndarray:
    """Scale each ODF to integrate to one. One with no positive mass becomes zero."""
    mass = coefficients[:, :1] * np.float32(np.sqrt(4 * np.pi))
    return coefficients / np.where(mass > 0, mass, np.inf)


def odf_maps(odf: np.ndarray, find_peaks: PeakFinder, amplitudes: np.ndarray | None = None) -> Maps:
    return {"odf": odf, "gfa": generalised_fa(odf), "peaks": find_peaks(odf, amplitudes)}
