"""Streamlines, and the connectivity that they give."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import traits

from hydiprep.bids import names
from hydiprep.findings import finding, sidecar_fields
from hydiprep.interfaces.base import Step, StepInputSpec, StepOutputSpec
from hydiprep.interfaces.labels import SegmentationsInputSpec, read_segmentations
from hydiprep.interfaces.ports import needed, optional, result, results
from hydiprep.io.images import Image
from hydiprep.io.streamlines import read_streamlines, write_streamlines
from hydiprep.io.tables import write_table
from hydiprep.tracts import tracking
from hydiprep.tracts.connectivity import connectivity


class _TrackInputSpec(StepInputSpec):
    peaks_file = needed("one or more world-axis vectors per voxel")
    anisotropy_file = optional(
        "QA, or another map whose low values end streamlines; by default the first peak's length"
    )
    mask_file = needed("the scan's mask")
    model = traits.Str("peaks", usedefault=True, desc="the peaks' model, for the outputs' names")
    count = traits.Int(35_000, usedefault=True, desc="how many streamlines")
    seed = traits.Int(0, usedefault=True, desc="of the random seeding")


class _TrackOutputSpec(StepOutputSpec):
    streamlines_file = result("model-{model}_streamlines.tck", "the tractogram")
    density_file = result("model-{model}_param-tdi_dwimap.nii", "streamlines per voxel")


class Track(Step):
    """Deterministic tractography; see `hydiprep.anatomy.track`."""

    input_spec = _TrackInputSpec
    output_spec = _TrackOutputSpec

    def _run(self) -> None:
        inputs, peaks = self.inputs, Image(self.inputs.peaks_file)
        grid, mask = peaks.grid, Image(inputs.mask_file).read_volume() > 0
        vectors, stopping_file = peaks.read(), self._given("anisotropy_file")
        anisotropy = (
            Image(stopping_file).read_volume()
            if stopping_file
            else np.linalg.norm(vectors[..., :3], axis=3)
        )
        threshold = tracking.stopping_threshold(anisotropy, mask)
        found = tracking.track(
            vectors,
            anisotropy,
            mask,
            grid,
            count=inputs.count,
            seed=inputs.seed,
            threshold=threshold,
        )
        count, stop = len(found.lengths), names.entities(stopping_file or inputs.peaks_file)
        warnings = []
        if count < inputs.count:
            warnings.append(finding("few-streamlines", found=count, wanted=inputs.count))
        sidecar = {
            "Model": {"Name": inputs.model, "Description": "Deterministic tractography"},
            "Count": count,
            "StoppingMap": " ".join(stop.get(key, "") for key in ("model", "param")).strip(),
            "StoppingThreshold": threshold,
            "MaxAngle": tracking.MAX_ANGLE,
            "RandomSeed": inputs.seed,
            **sidecar_fields(warnings),
        }
        path = write_streamlines(
            self._output("streamlines_file", model=inputs.model), found.points, found.lengths
        )
        density = {
            "Model": sidecar["Model"],
            "Description": "Streamlines that visit the voxel",
            "Units": "1",
        }
        self._keep(path, **sidecar)
        path = self._output("density_file", model=inputs.model)
        self._keep_image(path, found.density(grid) * mask, grid, **density)


class _ConnectivityInputSpec(SegmentationsInputSpec):
    streamlines_file = needed("a .tck file")
    gfa_file = needed("the map to average along streamlines")


class _ConnectivityOutputSpec(StepOutputSpec):
    count_files = results("seg-{seg}_meas-count_relmat.tsv", "the counts, for each label image")
    matrix_files = results("seg-{seg}_meas-{measure}_relmat.tsv", "the counts and the means")


class Connectivity(Step):
    """Matrices of streamline counts and of their mean GFA, for each label image."""

    input_spec = _ConnectivityInputSpec
    output_spec = _ConnectivityOutputSpec

    def _run(self) -> None:
        tractogram = tracking.Tractogram(*read_streamlines(Path(self.inputs.streamlines_file)))
        gfa = Image(self.inputs.gfa_file)
        averaged = names.entities(self.inputs.gfa_file).get("param", "gfa")
        for name, image, labels, _ in read_segmentations(self.inputs, gfa.grid):
            values = [label.value for label in labels]
            matrices = connectivity(tractogram, image, values, gfa.read_volume(), gfa.grid)
            self._output("count_files", seg=name)
            for measure, matrix in zip(("count", averaged), matrices, strict=True):
                rows = [
                    {"index": label.value, "name": label.name}
                    | dict(zip(map(str, values), row, strict=True))
                    for label, row in zip(labels, np.asarray(matrix).tolist(), strict=True)
                ]
                self._keep(
                    write_table(self._output("matrix_files", seg=name, measure=measure), rows),
                    Description=f"Streamline {measure} between labels; columns are label indices",
                )
