"""What the steps that fit the signal share: the noise, the coil's gain and free water."""

from functools import cached_property
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from hydiprep.bids.sidecars import stated_channels
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep
from hydiprep.interfaces.ports import optional
from hydiprep.models import FreeWater
from hydiprep.numerics.chi import RICIAN
from hydiprep.preproc import fit_noise_model


class NoiseInputSpec(SeriesInputSpec):
    noise_file = optional("a map of σ before any denoising; see noise_floor")
    channels = traits.Float(desc="of the noise; by default the sidecar's NoiseChannels, or 1")
    noise_floor = traits.Enum(
        "rician",
        "threshold",
        "none",
        desc="by default, the model's own if there is a noise_file, and else none. If it is set and"
        " there is no noise_file, the noise is estimated",
    )


class GainInputSpec(SeriesInputSpec):
    gain_file = optional("the coil's gain, which is divided out")


class FittingStep(SeriesStep):
    """A step that fits the signal in a mask."""

    def _options(self) -> dict[str, Any]:
        """Return all that a fit might take, from the inputs and from hydiprep's own sidecar."""
        options = self.inputs.get_traitsfree()
        channels = options.get("channels", stated_channels(self._metadata, self._image.path))
        denoised = bool(self._metadata.get("Denoised"))
        if "noise_file" in options:
            options["noise"] = self._read_beside(options["noise_file"])[self._mask] / self._gain
        elif options.setdefault("noise_floor", "none") != "none":
            found = fit_noise_model(
                self._image.read(),
                self._gradients,
                self._mask,
                channels=channels,
                denoised=denoised,
            )
            options["noise"] = found.sigma[self._mask] / self._gain
            channels, denoised = found.channels, found.denoised
        if water := self._metadata.get("FreeWater"):
            options["water"] = FreeWater(**water)
        return options | {
            "denoised": denoised,
            "channels": RICIAN if channels is None else channels,
        }

    @cached_property
    def _gain(self) -> np.ndarray:
        path = self.inputs.get_traitsfree().get("gain_file")
        gain = self._read_beside(path)[self._mask] if path else np.zeros(1, np.float32)
        return np.where(gain > 0, gain, np.float32(1))

    def _signal(self) -> np.ndarray:
        signal = self._image.read_masked(self._mask)
        signal /= self._gain[:, None]
        return signal
