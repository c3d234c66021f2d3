"""The noise model of a series, and denoising under it."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations
from nipype.interfaces.base import File, traits

from hydiprep import preproc
from hydiprep.bids import sidecars
from hydiprep.errors import InputError
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepInputSpec, StepOutputSpec
from hydiprep.interfaces.ports import needed, optional
from hydiprep.io.images import Image, write_image
from hydiprep.numerics import chi, shapes
from hydiprep.numerics.grid import regrid
from hydiprep.preproc.noise import findings as noise_findings
from hydiprep.preproc.noise import maps as noise_maps
from hydiprep.preproc.noise.model import KINDS


class _InRAS(SeriesStep):
    """Works in RAS order, so that patches are the same however the image is stored."""

    def _upright(self, array: np.ndarray) -> np.ndarray:
        return orientations.apply_orientation(array, orientations.io_orientation(self._grid.affine))

    def _as_stored(self, array: np.ndarray) -> np.ndarray:
        back = orientations.ornt_transform(
            orientations.axcodes2ornt("RAS"), orientations.io_orientation(self._grid.affine)
        )
        return orientations.apply_orientation(array, back)

    def _write_noise(self, upright: np.ndarray) -> Path:
        return write_image(self._folder / "noise.nii", self._as_stored(upright), self._grid.affine)


class _EstimateNoiseInputSpec(SeriesInputSpec):
    noise_model = traits.Enum("auto", *KINDS, usedefault=True, desc="overrules the data")
    sigma_file = optional("a map of σ made elsewhere, or a series of noise alone; on any grid")


class _EstimateNoiseOutputSpec(StepOutputSpec):
    noise_file = File(desc="a map of σ before any denoising")
    source = traits.Str(desc="what it was measured in")
    noise_findings = traits.Dict(desc="the rest of the noise model, as fields of the quality file")


class EstimateNoise(_InRAS):
    """The kind, level and correlation of the noise; see `hydiprep.preproc.fit_noise_model`."""

    input_spec = _EstimateNoiseInputSpec
    output_spec = _EstimateNoiseOutputSpec

    def _run(self) -> dict[str, Any]:
        series, mask = self._upright(self._image.read()), self._upright(self._mask)
        sigma, channels, source = self._stated()
        model = preproc.fit_noise_model(
            series,
            self._gradients,
            mask,
            kind=self.inputs.noise_model,
            channels=channels,
            sigma=sigma,
            denoised=self._metadata.get("Denoised") is True,
        )
        findings = noise_findings.describe(model, series, self._gradients, mask)
        findings["NoiseSource"] = source or model.source
        return {
            "noise_file": self._write_noise(model.sigma),
            "source": findings["NoiseSource"],
            "noise_findings": findings,
        }

    def _stated(self) -> tuple[np.ndarray | float | None, float | None, str | None]:
        """Return σ and the channels as far as they are given, and where σ is from."""
        channels = sidecars.stated_channels(self._metadata, self._image.path)
        if not (path := self._given("sigma_file")):
            sigma = self._metadata.get("NoiseSigma")
            sigma = 0.0 if sigma == 0 else sidecars.number(self._metadata, "NoiseSigma")
            return sigma, channels, None if sigma is None else "sidecar"
        image = Image(path)
        values = np.nan_to_num(image.read(), posinf=0, neginf=0)
        if image.n_volumes > 1:
            values, channels = noise_maps.from_noise_scan(values)
        values = values.reshape(image.grid.shape)
        covered = regrid(values > 0, image.grid, self._grid) > 0.5
        if covered[self._mask].mean() < 0.5:
            raise InputError(path, "has no σ for most of the brain. Is it in another space?")
        sigma_map = regrid(noise_maps.fill_in(values, values > 0), image.grid, self._grid)
        return self._upright(sigma_map * covered), channels, "supplied"


class _DenoiseInputSpec(StepInputSpec):
    dwi_file = needed("a series that has not been interpolated")
    mask_file = optional("the brain; only it and a margin are denoised")
    noise_findings = traits.Dict(desc="from EstimateNoise; without it the noise is taken as Rician")


class _DenoiseOutputSpec(StepOutputSpec):
    dwi_file = File(desc="the corrected series")
    noise_file = File(desc="a map of σ before denoising; absent if the series was denoised already")


class Denoise(_InRAS):
    """MP-PCA denoising; see `hydiprep.preproc.denoise`."""

    input_spec = _DenoiseInputSpec
    output_spec = _DenoiseOutputSpec

    def _run(self) -> dict[str, Any]:
        findings = self._given("noise_findings", {})
        if findings.get("DenoisedBefore"):  # a second pass would take signal for noise
            return {"dwi_file": self.inputs.dwi_file}
        region = shapes.surroundings(self._mask, self._grid.zooms, shapes.CORRECTED_MARGIN)
        correlation = findings.get("NoiseCorrelation")
        series, noise = preproc.denoise(
            self._upright(self._image.read()),
            self._upright(region),
            channels=findings.get("NoiseChannels", chi.RICIAN),
            correlation=None if correlation is None else np.array(correlation),
        )
        return {
            "dwi_file": self._write_series(self._as_stored(series)),
            "noise_file": self._write_noise(noise),
        }
