"""The description of a scan's noise that all the steps share."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hydiprep.numerics import chi

KINDS = ("rician", "chi", "gaussian")


class Alternative(NamedTuple):
    """Another noise model that the data do not rule out. ``sigma_factor`` scales the map of σ."""

    reason: str
    sigma_factor: float
    channels: float


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise that a series had before any denoising.

    Parameters
    ----------
    sigma : ndarray, shape (x, y, z)
        The standard deviation of one channel, in the image's units.
    channels : float
        The effective number of complex channels in a sum of squares: 1 for Rician noise, 0.5 for
        the absolute value of a real image, and 0 for Gaussian noise, which has no floor.
    correlation : ndarray, shape (3, 4)
        Along each axis, the correlation between voxels that are 1 to 4 apart.
    denoised : bool
        Whether the series has been denoised, so that its scatter no longer shows σ.
    source, channels_source : str
        What σ, and what the number of channels, were taken from.
    estimates : dict of str to float
        The σ that each source gives, as a median over the brain.
    alternatives : tuple of Alternative
        Other models that the data allow. They bound the error of Po.

    Examples
    --------
    The floor of Rician noise is σ·√(π/2):

    >>> model = NoiseModel(np.full((1, 1, 1), 10.0), 1.0, np.zeros((3, 4)), False, "air", "air")
    >>> model.kind, round(float(model.floor[0, 0, 0]), 2)
    ('rician', 12.53)
    """

    sigma: np.ndarray
    channels: float
    correlation: np.ndarray
    denoised: bool
    source: str
    channels_source: str
    estimates: dict[str, float] = field(default_factory=dict)
    alternatives: tuple[Alternative, ...] = ()

    @property
    def kind(self) -> str:
        """``"rician"``, ``"chi"`` or ``"gaussian"``."""
        return kind_of(self.channels)

    @property
    def floor(self) -> np.ndarray:
        """The mean of each voxel where it has no signal."""
        return self.sigma * chi.floor(self.channels)

    def describe(self) -> dict[str, Any]:
        """Return the fields of the quality file that need no map."""
        return {
            "NoiseModel": self.kind,
            "NoiseChannels": self.channels,
            "NoiseChannelsSource": self.channels_source,
            "NoiseSource": self.source,
            "NoiseEstimates": self.estimates,
            "NoiseCorrelation": self.correlation.round(3).tolist(),
            "DenoisedBefore": self.denoised,
        }


def kind_of(channels: float) -> str:
    """Return which of `KINDS` a number of channels stands for."""
    if channels == chi.GAUSSIAN:
        return "gaussian"
    if channels == chi.RICIAN:
        return "rician"
    return "chi"


def name_of(channels: float) -> str:
    """Return the kind of noise in words, for the report."""
    if channels == chi.GAUSSIAN:
        return "Gaussian, with no floor"
    if channels == chi.RICIAN:
        return "Rician"
    return f"non-central chi with {channels:.3g} effective channels"
