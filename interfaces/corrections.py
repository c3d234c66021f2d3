"""Gibbs ringing, motion, and the resampling that undoes motion and distortion."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep import preproc
from hydiprep.interfaces.base import (
    SeriesInputSpec,
    SeriesStep,
    Step,
    StepInputSpec,
    StepOutputSpec,
)
from hydiprep.interfaces.ports import needed, optional
from hydiprep.io.atomic import write_json
from hydiprep.io.images import Image, read_mask, write_image
from hydiprep.io.series import map_volumes
from hydiprep.io.text import read_json
from hydiprep.numerics import shapes
from hydiprep.preproc.geometry import Fields, mean_stretch, resampling_filter
from hydiprep.preproc.gibbs import ringing_filter
from hydiprep.preproc.series import refusing_gaps


def slice_axis_trait() -> Any:
    return traits.Enum(2, 1, 0, usedefault=True, desc="the axis across the slices")


def phase_trait(description: str, **metadata: Any) -> Any:
    vector = "as a phase_vector: the displacement in voxels per Hz"
    return traits.List(desc=f"{description}, {vector}", **metadata)


def read_motion(path: str) -> tuple[preproc.Motion, np.ndarray]:
    """Return what `EstimateMotion` saved: the motion, and volumes × slices of dropouts."""
    saved = read_json(Path(path))
    parameters, centre, failed, dropped = (
        np.array(saved[key]) for key in ("parameters", "centre", "failed", "dropped")
    )
    curvature = np.array(saved["curvature"]) if saved.get("curvature") else None
    withheld = tuple(saved.get("withheld", ()))
    return preproc.Motion(parameters, centre, failed, withheld, curvature), dropped


class _SeriesOutputSpec(StepOutputSpec):
    dwi_file = File(desc="the corrected series")


class _NoiseOutputSpec(_SeriesOutputSpec):
    noise_file = File(desc="a map of σ before denoising")


class _RemoveRingingInputSpec(StepInputSpec):
    dwi_file = needed("a series that has not been interpolated")
    mask_file = optional("the brain; only it and a margin are corrected")
    slice_axis = slice_axis_trait()


class RemoveRinging(Step):
    """Gibbs-ringing removal; see `hydiprep.preproc.remove_ringing`."""

    input_spec = _RemoveRingingInputSpec
    output_spec = _SeriesOutputSpec

    def _run(self) -> dict[str, Any]:
        image = Image(self.inputs.dwi_file)
        region = np.ones(image.grid.shape, bool)
        if path := self._given("mask_file"):
            mask = read_mask(Path(path), image.grid)
            region = shapes.surroundings(mask, image.grid.zooms, shapes.CORRECTED_MARGIN)
        unring = refusing_gaps(ringing_filter(region, self.inputs.slice_axis))
        return {"dwi_file": map_volumes(unring, image, self._folder / "dwi.nii")}


class _GeometryInputSpec(SeriesInputSpec):
    phase = phase_trait("each volume's phase encoding")
    field_file = optional("the off-resonance field in Hz; or several, as volumes")
    field_of_volume = traits.List(traits.Int, desc="which of several fields each volume has")


class _Geometric(SeriesStep):
    def _encoding(self) -> dict[str, Any]:
        field = self._given("field_file")
        phase = np.array(self._given("phase", np.zeros((self._image.n_volumes, 3))), float)
        if field and Image(field).n_volumes > 1:
            fields = Fields(list(Image(field).volumes()), np.array(self.inputs.field_of_volume))
            return {"phase": phase, "field": fields}
        return {"phase": phase, "field": self._read_beside(field) if field else None}


class _EstimateMotionInputSpec(_GeometryInputSpec):
    slice_axis = slice_axis_trait()


class _EstimateMotionOutputSpec(StepOutputSpec):
    dwi_file = File(desc="the series with dropped slices replaced, but not yet moved")
    motion_file = File(desc="the estimate, for Resample")


class EstimateMotion(_Geometric):
    """Motion, eddy currents and dropouts; see `hydiprep.preproc.estimate_motion`."""

    input_spec = _EstimateMotionInputSpec
    output_spec = _EstimateMotionOutputSpec

    def _run(self) -> dict[str, Any]:
        series = self._image.read()
        gradients = self._gradients
        grid = self._grid
        encoding = self._encoding()
        motion = preproc.estimate_motion(series, gradients, grid, self._mask, **encoding)
        geometry = motion.geometry(grid, **encoding)
        dropped = preproc.repair_dropouts(
            series, motion.rotate(gradients), geometry, self._mask, self.inputs.slice_axis
        )
        if dropped.any():
            motion = preproc.estimate_motion(
                series, gradients, grid, self._mask, start=motion, **encoding
            )
        return {
            "dwi_file": self._write_series(series) if dropped.any() else self.inputs.dwi_file,
            "motion_file": write_json(
                self._folder / "motion.json", asdict(motion) | {"dropped": dropped}
            ),
        }


class _ResampleInputSpec(_GeometryInputSpec):
    motion_file = optional("from EstimateMotion")
    noise_file = optional("a map of σ, which is scaled as the signal is")
    noise_findings = traits.Dict(
        desc="from EstimateNoise; Gaussian noise keeps its negative values"
    )


class Resample(_Geometric):
    """All geometric corrections in one interpolation; see `hydiprep.preproc.resample`."""

    input_spec = _ResampleInputSpec
    output_spec = _NoiseOutputSpec

    def _run(self) -> dict[str, Any]:
        grid, encoding = self._grid, self._encoding()
        if path := self._given("motion_file"):
            geometry = read_motion(path)[0].geometry(grid, **encoding)
        else:
            geometry = preproc.Geometry(
                grid, np.tile(np.eye(4), (self._image.n_volumes, 1, 1)), **encoding
            )
        region = shapes.surroundings(self._mask, grid.zooms, shapes.CORRECTED_MARGIN)
        signed = self._given("noise_findings", {}).get("NoiseModel") == "gaussian"
        correct = refusing_gaps(resampling_filter(geometry, region, signed))
        results = {"dwi_file": map_volumes(correct, self._image, self._folder / "dwi.nii")}
        if path := self._given("noise_file"):
            noise = self._read_beside(path) * mean_stretch(geometry)
            results["noise_file"] = write_image(self._folder / "noise.nii", noise, grid.affine)
        return results
