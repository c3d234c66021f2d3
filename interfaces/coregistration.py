"""Aligning a subject's T1w or T2w to the series."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from hydiprep.findings import finding, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.ports import needed, result
from hydiprep.io.atomic import write_json
from hydiprep.io.transforms import write_itk_transform
from hydiprep.io.volumes import read_volume
from hydiprep.models import MODELS
from hydiprep.models.microstructure.tensor import inner_volumes, quick_tensor
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import transform_points
from hydiprep.numerics.sampling import inside, sample_linear
from hydiprep.preproc.coregistration import LEAST_EXPLAINED, coregister, mirrored

_LEAST_COVERED = 0.3
# A real head explains about 0.75 of its T1w, and 0.47 of the mirror image.
_SURELY_UNMIRRORED, _MIRROR_MARGIN = 0.7, 0.1


class _CoregisterInputSpec(SeriesInputSpec):
    anat_file = needed("a T1w or T2w of the same head, with or without the skull")
    space = traits.Str("T1w", usedefault=True, desc="a name for its space")


class _CoregisterOutputSpec(StepOutputSpec):
    quality_file = result(
        "desc-coreg{space}_metrics.json",
        "the affine from the series to the image, and the reason of a failure",
    )
    to_dwi_file = result(
        "from-{space}_to-dwi_mode-image_xfm.txt",
        "the ITK transform that brings the image over; absent on failure",
        always=False,
    )
    from_dwi_file = result("from-dwi_to-{space}_mode-image_xfm.txt", "its inverse", always=False)
    aligned_file = result("desc-{space}_dwiref.nii", "the image on the series' grid")


class Coregister(SeriesStep):
    """Align an anatomical image rigidly to the series; see `hydiprep.preproc.coregister`."""

    input_spec = _CoregisterInputSpec
    output_spec = _CoregisterOutputSpec

    def _run(self) -> None:
        source, space, grid = Path(self.inputs.anat_file), self.inputs.space, self._grid
        image, own_grid = read_volume(source)
        contrasts = self._contrasts()
        found = coregister(image, own_grid, contrasts, grid, self._mask)
        failure = None
        if found.covered < _LEAST_COVERED:
            failure = f"it covers only {found.covered:.0%} of the brain"
        elif found.explained < LEAST_EXPLAINED:
            failure = f"the series explains only {max(found.explained, 0):.0%} of its detail"
        if found.explained < _SURELY_UNMIRRORED:
            centre = np.argwhere(self._mask).mean(axis=0)
            flipped = mirrored(own_grid, transform_points(found.matrix @ grid.affine, centre))
            rival = coregister(image, flipped, contrasts, grid, self._mask).explained
            if rival > max(found.explained + _MIRROR_MARGIN, LEAST_EXPLAINED):
                failure = "it fits better mirrored, so it or the series has left and right swapped"
        report: dict[str, Any] = {
            "Image": source.name,
            "Space": space,
            "Affine": found.matrix,
            "Explained": found.explained,
            "AlignmentFailure": failure,
        }
        if failure:
            report |= sidecar_fields(
                [finding("anatomy-not-aligned", file=source.name, reason=failure)]
            )
            report["PartlyApplied"] = {"anat": f"{source.name} could not be aligned"}
        voxels = own_grid.voxels_at(transform_points(found.matrix, grid.points()))
        blurred = smooth(image, 0.29 * grid.zooms.min() / own_grid.zooms)
        self._keep_image(
            self._output("aligned_file", space=space),
            sample_linear(blurred, voxels) * inside(voxels, own_grid.shape),
            grid,
            Description=f"{source.name}, aligned to the series; not masked",
            Units="arbitrary",
        )
        self._keep(write_json(self._output("quality_file", space=space), report))
        if not failure:
            self._keep_transform("to_dwi_file", found.matrix)
            self._keep_transform("from_dwi_file", np.linalg.inv(found.matrix))

    def _contrasts(self) -> list[np.ndarray]:
        """Return b0, the mean of the inner shells, and FA where there is a tensor."""
        gradients, signal = self._gradients, self._image.read_masked(self._mask)
        inner = inner_volumes(gradients, 1500) & ~gradients.is_b0
        values = [signal[:, own].mean(axis=1) for own in (gradients.is_b0, inner)]
        if not MODELS["tensor"].unmet_requirement(gradients):
            values.append(quick_tensor(signal, gradients)["fa"])
        volumes = np.zeros((len(values), *self._grid.shape), np.float32)
        volumes[:, self._mask] = values
        return list(volumes)

    def _keep_transform(self, port: str, to_source: np.ndarray) -> None:
        path = self._output(port, space=self.inputs.space)
        self._keep(write_itk_transform(path, to_source), Description="Rigid, in ITK's format")
