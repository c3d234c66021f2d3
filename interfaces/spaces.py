"""Carrying the scalar maps over to the template, or to the subject's anatomical image."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from hydiprep.acquisition import write_gradients
from hydiprep.anatomy.registration.normalisation import (
    gradients_in_template,
    sample_fitted,
    template_sampler,
)
from hydiprep.bids.scalar_maps import read_scalar_maps, scalar_maps
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.ports import as_paths, maps_trait, needed, optional, result, results
from hydiprep.io.images import Image, write_volumes
from hydiprep.io.text import read_json
from hydiprep.io.volumes import read_volume
from hydiprep.numerics.grid import Grid, transform_points


class _SpaceOutputSpec(StepOutputSpec):
    mask_file = result("space-{space}_desc-brain_mask.nii", "the mask there", always=False)
    map_files = results("space-{space}_{entities}_dwimap.nii", "the maps there")


class _ToSpace(SeriesStep):
    def _carry_maps(
        self, space: str, positions: np.ndarray, grid: Grid, reference: dict[str, Any]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Write the mask and the maps as they are at ``positions``. Return the resampler."""
        sample, brain = template_sampler(positions, self._mask, self._grid)
        mask_file = self._output("mask_file", space=space)
        self._keep_image(mask_file, brain, grid, Type="Brain", **reference)
        paths, volume = as_paths(self.inputs.maps), np.zeros(self._grid.shape, np.float32)
        maps = read_scalar_maps(paths, self._mask, self._grid)
        for own, read in zip(scalar_maps(paths), maps, strict=True):
            path = self._output("map_files", space=space, entities=own.entities)
            volume[self._mask] = read.values
            if read.fitted is None or read.fitted.all():
                values = sample(volume)
            else:
                fitted = self._mask.copy()
                fitted[self._mask] = read.fitted
                values = np.nan_to_num(sample_fitted(sample, volume, fitted))
            self._keep_image(path, values, grid, **(own.sidecar | reference))
        return sample


class _ToTemplateInputSpec(SeriesInputSpec):
    maps = maps_trait()
    transform_file = optional("Register's to_template_file; without it nothing is written")
    quality_file = needed("Register's quality_file")
    series = traits.Bool(False, usedefault=True, desc="also write the series, by the affine alone")


class _ToTemplateOutputSpec(_SpaceOutputSpec):
    dwi_file = result("space-{space}_desc-preproc_dwi.nii", "the series there", always=False)
    bval_file = result("space-{space}_desc-preproc_dwi.bval", "its b-values", always=False)
    bvec_file = result("space-{space}_desc-preproc_dwi.bvec", "its directions", always=False)


class ToTemplate(_ToSpace):
    """Resample the scalar maps, and perhaps the series, into template space."""

    input_spec = _ToTemplateInputSpec
    output_spec = _ToTemplateOutputSpec

    def _run(self) -> None:
        if not self._given("transform_file"):
            return
        field = Image(self.inputs.transform_file)
        registration = read_json(Path(self.inputs.quality_file))
        space, grid = registration["Template"], field.grid
        # BIDS asks for this of any space that is not one of its own.
        own = registration.get("TemplateFile")
        reference = {"SpatialReference": own} if own else {}
        sample = self._carry_maps(space, np.moveaxis(field.read(), 3, 0), grid, reference)
        if self.inputs.series:
            gradients = gradients_in_template(self._gradients, np.array(registration["Affine"]))
            path, shape = self._output("dwi_file", space=space), (*grid.shape, len(gradients))
            write_volumes(path, map(sample, self._image.volumes()), shape, grid.affine)
            write_gradients(gradients, grid.affine, path.with_suffix(""))
            self._keep(path, **(self._metadata | reference))
            self._keep(self._output("bval_file", space=space))
            self._keep(self._output("bvec_file", space=space))


class _ToAnatomyInputSpec(SeriesInputSpec):
    maps = maps_trait()
    anat_file = needed("the image on whose grid the maps are written")
    quality_file = needed("Coregister's quality_file; after a failure nothing is written")


class ToAnatomy(_ToSpace):
    """Resample the scalar maps on to the grid of the T1w or T2w."""

    input_spec = _ToAnatomyInputSpec
    output_spec = _SpaceOutputSpec

    def _run(self) -> None:
        alignment = read_json(Path(self.inputs.quality_file))
        if not alignment["AlignmentFailure"]:
            grid = read_volume(Path(self.inputs.anat_file))[1]
            positions = transform_points(np.linalg.inv(alignment["Affine"]), grid.points())
            reference = {"SpatialReference": alignment["Image"]}
            self._carry_maps(alignment["Space"], positions, grid, reference)
