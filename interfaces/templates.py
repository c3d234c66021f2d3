"""Registration to a template, and the regions that are defined in it."""

from functools import cached_property
from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from hydiprep import anatomy
from hydiprep.anatomy.labels.regions import left_out, region_warnings
from hydiprep.anatomy.registration import icbm
from hydiprep.checks.masks import judge_mask_by_template
from hydiprep.findings import finding, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.labels import LabelOutputSpec, LabelStep
from hydiprep.interfaces.ports import optional, result
from hydiprep.io.atomic import write_json
from hydiprep.io.images import Image
from hydiprep.io.volumes import content_digest, read_volume
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.numerics import shapes
from hydiprep.numerics.grid import Grid

_DEFORMATION = "Each voxel holds the world position (mm) of the same point in the other space"


class _Anatomical(SeriesStep):
    @cached_property
    def _tensor(self) -> dict[str, np.ndarray]:
        """FA, MD and S0, fitted here so that regions do not depend on the choice of models."""
        fitted = quick_tensor(self._image.read_masked(self._mask), self._gradients)
        maps = {name: np.zeros(self._grid.shape, np.float32) for name in ("s0", "fa", "md")}
        for name, volume in maps.items():
            volume[self._mask] = fitted[name]
        return maps


class _RegisterInputSpec(SeriesInputSpec):
    template_file = optional("a skull-stripped template; by default ICBM 2009a, non-linearly")
    space = traits.Str(icbm.SPACE, usedefault=True, desc="the template's name")


class _RegisterOutputSpec(StepOutputSpec):
    from_template_file = result(
        "from-{space}_to-dwi_mode-image_xfm.nii",
        "template positions on the scan's grid; absent on failure",
        always=False,
    )
    to_template_file = result(
        "from-dwi_to-{space}_mode-image_xfm.nii",
        "scan positions on the template's grid; absent on failure",
        always=False,
    )
    quality_file = result(
        "desc-registration_metrics.json", "the affine, the quality, and the reason of a failure"
    )


class Register(_Anatomical):
    """Register a scan to a template; see `hydiprep.anatomy.register_to_icbm`."""

    input_spec = _RegisterInputSpec
    output_spec = _RegisterOutputSpec

    def _run(self) -> None:
        grid, space, box = self._grid, self.inputs.space, shapes.box_in_view(self._mask)
        s0, fa, md, mask = (volume[box] for volume in (*self._tensor.values(), self._mask))
        if path := self._given("template_file"):
            template = Image(path)
            target = template.grid
            found = anatomy.register_to_template(
                s0, fa, md, mask, grid.cropped(box), template.read_volume(), target
            )
        else:
            target = icbm.output_grid()
            found = anatomy.register_to_icbm(fa, md, mask, grid.cropped(box))
        report = {
            "Template": space,
            "Affine": found.matrix,
            **found.quality,
            "Failure": found.failure,
        }
        if path:
            report["TemplateFile"] = Path(path).name
            report["TemplateContent"] = content_digest(*read_volume(Path(path)))
        findings = [] if path else judge_mask_by_template(found, self._mask, grid)
        if found.failure:
            findings.append(finding("registration-failed", reason=found.failure))
        report |= sidecar_fields(findings)
        self._keep(write_json(self._output("quality_file"), report))
        if not found.failure:
            self._keep_field("from_template_file", found.to_template(grid.points()), grid)
            self._keep_field("to_template_file", found.from_template(target.points()), target)

    def _keep_field(self, port: str, positions: np.ndarray, grid: Grid) -> None:
        path, field = self._output(port, space=self.inputs.space), np.moveaxis(positions, 0, 3)
        self._keep_image(path, field, grid, Description=_DEFORMATION, Units="mm")


class _PlaceRegionsInputSpec(SeriesInputSpec):
    transform_file = optional("Register's from_template_file; without it there are no regions")


class PlaceRegions(_Anatomical, LabelStep):
    """The paper's nine regions; see `hydiprep.anatomy.place_regions`."""

    input_spec = _PlaceRegionsInputSpec
    output_spec = LabelOutputSpec

    def _run(self) -> None:
        if not self._given("transform_file"):
            return
        points = np.moveaxis(Image(self.inputs.transform_file).read(), 3, 0)
        image, labels = anatomy.place_regions(
            points, self._mask, self._tensor["fa"], self._tensor["md"]
        )
        missing = left_out(points, self._mask, image)
        self._keep_labels(
            "hydi",
            image,
            labels,
            self._grid,
            Description="The regions of Wu and Alexander 2007, from model-labelled definitions",
            LeftOut=missing,
            Coverage={str(own.value): [1, _seen_share(missing[own.name])] for own in labels},
            **sidecar_fields(region_warnings(missing)),
        )


def _seen_share(left_out: dict[str, float]) -> float:
    return round(1 - left_out["OutsideFieldOfView"] - left_out["OutsideMask"], 3)
