"""What to do about the noise floor of magnitude images."""

from collections.abc import Callable

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.interpolation import FOR_FLOOR, SignalInterpolator
from hydiprep.errors import UsageError
from hydiprep.numerics import chi

Treatment = Callable[[np.ndarray, np.ndarray], np.ndarray]
_NO_NOISE = np.float32(1e-12)


def floor_treatment(
    method: str, gradients: Gradients, denoised: bool = False, channels: float = chi.RICIAN
) -> Treatment:
    """Return a function of voxels × volumes and each voxel's σ, the noise before any denoising.

    ``rician`` subtracts the bias of each sample, judged from a smooth estimate of its mean, for
    any number of ``channels``. Only means enter, so it holds after denoising and interpolation,
    which keep the floor.

    ``threshold`` zeroes what is under twice the mean of air (Wu and Alexander 2007). Samples that
    are denoised or not Rician are given the mean that noisy Rician ones would have after that.
    """
    if method not in ("rician", "threshold", "none"):
        raise UsageError(f"the noise floor must be rician, threshold or none, not {method!r}")
    if channels != chi.GAUSSIAN and not chi.FEWEST_CHANNELS <= channels <= chi.MOST_CHANNELS:
        raise UsageError(
            f"the noise must have {chi.FEWEST_CHANNELS:g} to {chi.MOST_CHANNELS:g} channels, or 0"
            f" if it is Gaussian, not {channels:g}"
        )
    if method == "none" or (method == "rician" and channels == chi.GAUSSIAN):
        return lambda signal, _: signal
    if method == "threshold" and channels == chi.RICIAN and not denoised:
        threshold = 2 * chi.floor(chi.RICIAN)
        return lambda signal, sigma: signal * (signal >= threshold * sigma[:, None])
    excess_at = chi.bias_at if method == "rician" else chi.thresholding_loss_at
    interpolator = SignalInterpolator(gradients, FOR_FLOOR)
    smoother = interpolator.smoother().T.astype(np.float32)

    def subtract(signal: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        # Smoothing denoised samples again would only lift the troughs along fibres off the floor.
        mean = signal if denoised else signal @ smoother
        sigma = np.maximum(sigma, _NO_NOISE)[:, None]
        return signal - sigma * excess_at(mean / sigma, channels)

    return subtract
