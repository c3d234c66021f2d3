"""The replacement of what does not fit in the aligned series."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep.checks.origins import Origins, numbered
from hydiprep.checks.replacement import replace_outliers
from hydiprep.findings import finding, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.corrections import slice_axis_trait
from hydiprep.io.series import map_volumes


class _ReplaceOutliersInputSpec(SeriesInputSpec):
    slice_axis = slice_axis_trait()
    screening_findings = traits.Dict(desc="from MergeRuns, for the names of the volumes")


class _ReplaceOutliersOutputSpec(StepOutputSpec):
    dwi_file = File(desc="the series; the same file if nothing was replaced")
    outlier_findings = traits.Dict(desc="fields for the quality file")


class ReplaceOutliers(SeriesStep):
    """Replace spiked, striped or misplaced volumes and slices by their prediction."""

    input_spec = _ReplaceOutliersInputSpec
    output_spec = _ReplaceOutliersOutputSpec

    def _run(self) -> dict[str, Any]:
        mask, gradients = self._mask, self._gradients
        signal = self._image.read_masked(mask)
        replaced = replace_outliers(signal, gradients, mask, self.inputs.slice_axis)
        if not replaced.any():
            return {"dwi_file": self.inputs.dwi_file, "outlier_findings": {}}

        def mend(volume: np.ndarray, index: int) -> np.ndarray:
            if replaced[index].any():
                volume = volume.copy(order="F")
                volume[mask] = signal[:, index]
            return volume

        return {
            "dwi_file": map_volumes(mend, self._image, self._folder / "dwi.nii"),
            "outlier_findings": self._describe(replaced),
        }

    def _describe(self, replaced: np.ndarray) -> dict[str, Any]:
        screening = self._given("screening_findings", {})
        origins = Origins.from_quality(screening, self._image.path, len(replaced))
        whole = np.asarray(replaced.all(axis=1))
        in_part = replaced & ~whole[:, None]
        findings = []
        if whole.any():
            findings.append(
                finding("volumes-replaced", volumes=origins.name(np.flatnonzero(whole)))
            )
        if in_part.any():
            volumes = origins.name(np.flatnonzero(in_part.any(axis=1)))
            slices = numbered("slice", np.flatnonzero(in_part.any(axis=0)))
            findings.append(finding("slices-replaced", volumes=volumes, slices=slices))
        return {
            "ReplacedVolumes": np.flatnonzero(whole).tolist(),
            "ReplacedSlices": np.argwhere(in_part).tolist(),
            **sidecar_fields(findings),
        }
