"""The correction of the noise floor of magnitude images."""

from collections.abc import Callable

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_FLOOR, SignalInterpolator
from hydiprep.errors import UsageError
from hydiprep.numerics import chi

Treatment = Callable[[np.ndarray, np.ndarray], np.ndarray]
_LEAST_SIGMA = np.float32(1e-12)  # This avoids a division by zero where there is no noise.


def floor_treatment(
    method: str, gradients: Gradients, denoised: bool = False, channels: float = chi.RICIAN
) -> Treatment:
    """Return a function that takes voxels × volumes and σ, and returns the corrected samples.

    σ is each voxel's noise before any denoising.

    ``rician`` subtracts the bias of each sample, for any number of ``channels``. The bias depends
    only on the sample's mean, which is estimated by smoothing in q-space. The correction therefore
    also holds after denoising and interpolation, which leave the floor as it is.

    ``threshold`` sets to zero what is under twice the mean of air (Wu and Alexander 2007). Samples
    that are denoised or not Rician get the mean that thresholded Rician samples would have.
    """
    _check(method, channels)
    if method == "none" or (method == "rician" and channels == chi.GAUSSIAN):
        return _unchanged
    if method == "threshold" and channels == chi.RICIAN and not denoised:
        return _thresholded
    excess_at = chi.bias_at if method == "rician" else chi.thresholding_loss_at
    interpolator = SignalInterpolator(gradients, FOR_FLOOR)
    smoother = interpolator.smoother().T.astype(np.float32)

    def subtract(signal: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        # Denoised samples are not smoothed again: that would raise the low signal along fibres.
        mean = signal if denoised else signal @ smoother
        sigma = np.maximum(sigma, _LEAST_SIGMA)[:, None]
        return signal - sigma * excess_at(mean / sigma, channels)

    return subtract


def _check(method: str, channels: float) -> None:
    if method not in ("rician", "threshold", "none"):
        raise UsageError(f"the noise floor must be rician, threshold or none, not {method!r}")
    if channels != chi.GAUSSIAN and not chi.FEWEST_CHANNELS <= channels <= chi.MOST_CHANNELS:
        raise UsageError(
            f"the noise must have {chi.FEWEST_CHANNELS:g} to {chi.MOST_CHANNELS:g} channels, or 0"
            f" if it is Gaussian, not {channels:g}"
        )


def _unchanged(signal: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return signal


def _thresholded(signal: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    threshold = 2 * chi.floor(chi.RICIAN)
    return signal * (signal >= threshold * sigma[:, None])
