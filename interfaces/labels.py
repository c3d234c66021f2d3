"""Label images: bringing them to the scan, keeping them and reading them."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nipype.interfaces.base import isdefined, traits

from hydiprep.anatomy import Label
from hydiprep.anatomy.labels.checks import check_sides, check_table
from hydiprep.anatomy.labels.coverage import covered_by
from hydiprep.anatomy.labels.images import LabelImage
from hydiprep.anatomy.labels.naming import read_own_labels, write_labels
from hydiprep.bids import names
from hydiprep.bids.dataset import listing
from hydiprep.errors import InputError, UsageError
from hydiprep.findings import finding, sidecar_fields
from hydiprep.interfaces.base import Step, StepInputSpec, StepOutputSpec
from hydiprep.interfaces.ports import as_paths, files, needed, one_or_more, optional, result
from hydiprep.io.atomic import write_json
from hydiprep.io.images import Image, read_on_grid
from hydiprep.io.text import read_json
from hydiprep.numerics.grid import Grid, transform_points

_DSEG = "seg-{seg}_dseg.nii"


class SegmentationsInputSpec(StepInputSpec):
    dseg_files = one_or_more("label images on the scan's grid")
    labels_files = one_or_more("the table of each; by default the .tsv beside it")
    segmentations = files("instead of those two, the derivatives of steps that give label images")

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """Let Nipype's cache notice a change to a table that lies beside its image."""
        described, digest = super().get_hashval(hash_method)
        if isdefined(self.dseg_files) and not isdefined(self.labels_files):
            tables = (names.beside(path, ".tsv") for path in as_paths(self.dseg_files))
            texts = b"".join(path.read_bytes() for path in tables if path.is_file())
            digest = hashlib.sha256(digest.encode() + texts).hexdigest()[:32]
        return described, digest


class Segmentation(NamedTuple):
    """``coverage`` is the field of that name in the image's sidecar, if it has one."""

    name: str
    image: np.ndarray
    labels: list[Label]
    coverage: dict[str, list[float]]


def read_segmentations(inputs: Any, grid: Grid) -> Iterator[Segmentation]:
    """Yield each segmentation among a step's inputs."""
    if isdefined(inputs.dseg_files):
        images = as_paths(inputs.dseg_files)
    elif isdefined(inputs.segmentations):
        images = [Path(path) for path in inputs.segmentations if names.ends_as(path, "dseg.nii")]
    else:
        raise UsageError("no label image was given. Set dseg_files.")
    tables = [names.beside(image, ".tsv") for image in images]
    if isdefined(inputs.labels_files):
        tables = as_paths(inputs.labels_files)
    called = [names.label_for_image(image, "seg", "atlas") for image in images]
    if len(tables) != len(images) or len(set(called)) < len(images):
        raise UsageError("each of dseg_files needs a name of its own, and one of labels_files.")
    for name, path, table in zip(called, images, tables, strict=True):
        image, sidecar = read_on_grid(path, grid, np.float64), names.beside(path, ".json")
        coverage = read_json(sidecar).get("Coverage", {}) if sidecar.exists() else {}
        yield Segmentation(name, image.astype(np.int32), read_own_labels(table), coverage)


class LabelOutputSpec(StepOutputSpec):
    dseg_file = result(_DSEG, "the label image; absent if its alignment failed", always=False)
    labels_file = result("seg-{seg}_dseg.tsv", "the table that names its labels", always=False)


class LabelStep(Step):
    def _keep_labels(
        self, name: str, image: np.ndarray, labels: Sequence[Label], grid: Grid, /, **sidecar: Any
    ) -> None:
        compact = image.astype(np.int16 if image.max() < 2**15 else np.int32)
        self._keep_image(self._output("dseg_file", seg=name), compact, grid, **sidecar)
        self._keep(write_labels(self._output("labels_file", seg=name), labels))


class _ImportLabelsInputSpec(StepInputSpec):
    label_file = needed("a label image on any grid, with its table beside it")
    table_file = optional("that table, named only so that a change to it is noticed")
    seg = traits.Str(mandatory=True, desc="a name for the outputs")
    mask_file = needed("the scan's mask")
    in_template = traits.Bool(
        False, usedefault=True, desc="whether the labels are in template space"
    )
    transform_file = optional("from Register; without it, labels in template space give nothing")
    coregistration_file = optional("Coregister's quality_file, for labels on an anatomical image")


class _ImportLabelsOutputSpec(LabelOutputSpec):
    refusal_file = result(
        "seg-{seg}_desc-refusal_metrics.json", "why the image was not used, if so", always=False
    )


class ImportLabels(LabelStep):
    """Bring an atlas, or regions drawn on the scan or on its T1w, onto the scan's grid."""

    input_spec = _ImportLabelsInputSpec
    output_spec = _ImportLabelsOutputSpec

    def _run(self) -> None:
        mask, source = Image(self.inputs.mask_file), Path(self.inputs.label_file)
        name, points = self.inputs.seg, mask.grid.points()
        if self.inputs.in_template:
            if not self._given("transform_file"):
                return
            points = np.moveaxis(Image(self.inputs.transform_file).read(), 3, 0)
        if path := self._given("coregistration_file"):
            if (alignment := read_json(Path(path)))["AlignmentFailure"]:
                return
            points = transform_points(np.array(alignment["Affine"]), points)
        brain = mask.read_volume() > 0
        try:
            supplied = LabelImage(source)
            findings = check_table(supplied)
            check_sides(supplied, points[0][brain])
        except InputError as error:
            refusal = finding("labels-refused", file=Path(error.path).name, problem=error.problem)
            self._keep(
                write_json(self._output("refusal_file", seg=name), sidecar_fields([refusal]))
            )
            return

        image = supplied.at(points) * brain
        if lost := supplied.lost_between_voxels(image[brain], points[:, brain]):
            empty = listing([label.name for label in supplied.labels if label.value in lost])
            findings.append(finding("label-empty", file=source.name, labels=empty))
        elif not image.any():
            findings.append(finding("labels-outside-brain", file=source.name))
        self._keep_labels(
            name,
            image,
            supplied.labels,
            mask.grid,
            Description=f"From {source.name}",
            Content=supplied.digest,
            Coverage=supplied.coverage(covered_by(points, brain)),
            **sidecar_fields(findings),
        )
