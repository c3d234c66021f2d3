"""The last check of a scan's results."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import traits

from hydiprep.checks import ranges, residuals
from hydiprep.checks.origins import Origins
from hydiprep.checks.tables import judge_fit_of_tables
from hydiprep.findings import Finding, finding, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.ports import optional, result
from hydiprep.io.atomic import write_json
from hydiprep.io.tables import write_table
from hydiprep.io.text import read_json
from hydiprep.models import MODELS
from hydiprep.models.microstructure.tensor import INNER_BMAX, inner_volumes, quick_tensor
from hydiprep.numerics import shapes


class _ReviewInputSpec(SeriesInputSpec):
    quality_file = optional("desc-qc_metrics.json, for the noise and the names of the runs")
    po_file = optional("qspace's Po")
    po_bmax = traits.Float(desc="the b out to which it was integrated")
    dseg_file = optional("the tissue classes")
    slice_axis = traits.Enum(2, 1, 0, usedefault=True, desc="the axis across the slices")
    subject = traits.Enum("human", "infant", "animal", "object", usedefault=True, desc="for ranges")


class _ReviewOutputSpec(StepOutputSpec):
    review_file = result("desc-review_metrics.json", "the figures and the findings")
    residuals_file = result(
        "desc-residuals_timeseries.tsv", "the residual of each volume and slice"
    )


class Review(SeriesStep):
    """Residuals, the ranges of the results, and left against right; see `hydiprep.checks`."""

    input_spec = _ReviewInputSpec
    output_spec = _ReviewOutputSpec

    def _run(self) -> None:
        gradients, mask, axis = self._gradients, self._mask, self.inputs.slice_axis
        quality = read_json(Path(path)) if (path := self._given("quality_file")) else {}
        origins = Origins.from_quality(quality, self._image.path, len(gradients))
        signal = self._image.read_masked(mask)
        some = residuals.inner_voxels(mask)
        found = residuals.residuals_of_brain(signal, gradients, mask, axis)
        sigma, denoised = quality.get("NoiseSigma", 0), bool(self._metadata.get("Denoised"))
        findings = judge_fit_of_tables(signal[some], gradients, origins, sigma, denoised)
        figures: dict[str, Any] = {"Causes": [own for own in findings if own.explains_others]}
        findings += residuals.judge_residuals(found, gradients, origins)
        worst = residuals.worst_volume(found, gradients)
        figures["WorstVolume"] = {
            "Index": worst,
            "Image": origins.images[origins.runs[worst]].name,
            "Volume": int(origins.volumes[worst]),
        }
        if MODELS["tensor"].unmet_requirement(gradients):
            findings.append(finding("ranges-not-checked"))
        else:
            figures |= self._judge_maps(signal, origins, findings)
        self._keep(write_json(self._output("review_file"), figures | sidecar_fields(findings)))
        self._keep_residuals(found)

    def _judge_maps(
        self, signal: np.ndarray, origins: Origins, findings: list[Finding]
    ) -> dict[str, Any]:
        gradients, mask = self._gradients, self._mask
        tensor = quick_tensor(signal, gradients)
        maps = {"MD": tensor["md"], "FA": tensor["fa"]}
        if path := self._given("po_file"):
            maps["Po"] = self._read_beside(path)[mask]
        tissues = self._read_beside(path)[mask] if (path := self._given("dseg_file")) else None
        tensor_b = gradients.bvals[inner_volumes(gradients, INNER_BMAX)].max()
        figures, of_ranges = ranges.judge_ranges(
            maps,
            tissues,
            self.inputs.subject,
            (tensor_b, self._given("po_bmax", gradients.b_max)),
            float(mask.sum() * self._grid.zooms.prod() / 1000),
            origins,
        )
        findings += of_ranges
        # A slice of an animal may be of a cord or a piece of brain, and lie any way round.
        specimen = self.inputs.subject == "animal" and shapes.too_small(mask.shape)
        if self.inputs.subject != "object" and not specimen:
            tissue = maps["MD"] < 2 * np.median(maps["MD"])
            sides, of_sides = ranges.judge_sides(maps, tissue, mask, self._grid)
            findings += of_sides
            figures |= sides
        return figures

    def _keep_residuals(self, found: residuals.Residuals) -> Path:
        rows = [
            {"rms": float(rms)} | {f"slice_{k}": round(float(s), 4) for k, s in enumerate(shifts)}
            for rms, shifts in zip(found.volume_rms, found.shift, strict=True)
        ]
        return self._keep(
            write_table(self._output("residuals_file"), rows),
            Description="Each volume of the corrected series less its prediction from the others,"
            " over the mean signal of its shell: the root mean square, and each slice's mean",
            Units="1",
        )
