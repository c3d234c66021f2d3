"""Tissue segmentation: of Po, built in or by FSL's FAST, or of other features."""

import shlex
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces import fsl
from nipype.interfaces.base import File, traits

from hydiprep.anatomy import Label, segment_tissues
from hydiprep.anatomy.labels.coverage import covered_by
from hydiprep.anatomy.segmentation.anatomical_prior import tissue_coverage, with_template_prior
from hydiprep.anatomy.segmentation.hmrf import (
    BY_RISING_PO,
    LEAST_B_FOR_PO,
    LEAST_PO_CONTRAST,
    NO_PO_CONTRAST,
    TISSUES,
    po_contrast,
    suppress_edge_voxels,
)
from hydiprep.anatomy.segmentation.tissue_classes import FEATURES, classify_tissues
from hydiprep.bids import names
from hydiprep.bids.sidecars import stated_channels
from hydiprep.errors import UsageError
from hydiprep.findings import Finding, as_finding, finding, read_findings, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepInputSpec, StepOutputSpec
from hydiprep.interfaces.labels import LabelOutputSpec, LabelStep
from hydiprep.interfaces.ports import files, find_result, needed, optional, result, result_traits
from hydiprep.io.images import Image, write_image
from hydiprep.io.text import read_json
from hydiprep.numerics.chi import RICIAN
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.mask import mean_of_volumes

# FAST takes voxels above zero as its mask and works on log(1 + intensity).
_FAST_TOP, _FAST_BOTTOM = 1000.0, 1.0
_SEGMENTERS = {"hmrf": "a hidden Markov random field", "fast": "FSL FAST"}
_PO = ("Po",)


def _prepare_po(po: np.ndarray, s0: np.ndarray, mask: np.ndarray) -> np.ndarray:
    po = suppress_edge_voxels(po, s0, mask)
    return np.maximum(po * (_FAST_TOP / max(po.max(), 1e-9)), _FAST_BOTTOM) * mask


class _PreparePoInputSpec(SeriesInputSpec):
    po_file = needed("a Po map on the series' grid")


class _PreparePoOutputSpec(StepOutputSpec):
    po_file = File(desc="Po without its edge voxels, scaled to 1000, positive just in the mask")


class PreparePo(SeriesStep):
    """Make a Po map fit for either segmenter."""

    input_spec = _PreparePoInputSpec
    output_spec = _PreparePoOutputSpec

    def _run(self) -> dict[str, Any]:
        s0 = mean_of_volumes(self._image.volumes(), self._gradients.is_b0)
        scaled = _prepare_po(self._read_beside(self.inputs.po_file), s0, self._mask)
        return {"po_file": write_image(self._folder / "po.nii", scaled, self._grid.affine)}


class _TissuesOutputSpec(LabelOutputSpec):
    gm_file = result("seg-tissue_label-GM_probseg.nii", "the probability of grey matter")
    wm_file = result("seg-tissue_label-WM_probseg.nii", "the probability of white matter")
    csf_file = result("seg-tissue_label-CSF_probseg.nii", "the probability of CSF")


class _AnatomyInputSpec(StepInputSpec):
    transform_file = optional("Register's from_template_file, if the template is the built-in one")


class _Tissues(LabelStep):
    output_spec: type = _TissuesOutputSpec

    def _keep_tissues(
        self,
        probabilities: np.ndarray,
        grid: Grid,
        segmenter: str,
        features: Sequence[str] = _PO,
        **findings: Any,
    ) -> None:
        what = "Po" if features == _PO else "the anisotropy and the mean of the signal over S0"
        sidecar = {
            "Segmenter": segmenter,
            "Features": list(features),
            "Description": f"Three classes of {what}, by {_SEGMENTERS[segmenter]}",
            **findings,
        }
        if path := self._given("transform_file"):
            points = np.moveaxis(Image(path).read(), 3, 0)
            probabilities = with_template_prior(probabilities, points)
            coverage = tissue_coverage(covered_by(points, probabilities.sum(axis=3) > 0))
            sidecar |= {"TemplatePrior": True, "Coverage": coverage}
        for index, tissue in enumerate(TISSUES):
            self._keep_image(
                self._output(f"{tissue.lower()}_file"), probabilities[..., index], grid, **sidecar
            )
        image = (probabilities.argmax(axis=3) + 1) * probabilities.any(axis=3)
        labels = [Label(value, name, name) for value, name in enumerate(TISSUES, start=1)]
        self._keep_labels("tissue", image, labels, grid, **sidecar)


class _SegmentTissuesInputSpec(_AnatomyInputSpec):
    po_file = needed("Po, positive just in the brain")


class SegmentTissues(_Tissues):
    """GM, WM and CSF by the built-in HMRF; see `hydiprep.anatomy.segment_tissues`."""

    input_spec = _SegmentTissuesInputSpec

    def _run(self) -> None:
        image = Image(self.inputs.po_file)
        po = image.read_volume()
        probabilities = segment_tissues(po, po > 0, image.grid.zooms)
        self._keep_tissues(probabilities, image.grid, "hmrf")


class _ClassifyTissuesInputSpec(SeriesInputSpec, _AnatomyInputSpec):
    features = traits.Enum(
        "auto", "po", "anisotropy", usedefault=True, desc="auto takes Po if the series' b is high"
    )
    po_bmax = traits.Float(desc="the b out to which Po was integrated, if not the highest")
    po_file = optional("a Po map on the series' grid")
    noise_file = optional("a map of σ before any denoising, on that grid")
    warnings = traits.List(traits.Str, desc="to add to the sidecars")


class _ClassifyTissuesOutputSpec(_TissuesOutputSpec):
    po_has_contrast = traits.Bool(desc="whether the classes are those of Po")


class ClassifyTissues(_Tissues, SeriesStep):
    """GM, WM and CSF at any b: from Po if the protocol gives it contrast, or else other features.

    See `hydiprep.anatomy.classify_tissues`, whose classes also show whether Po really differs
    between grey and white matter.
    """

    input_spec = _ClassifyTissuesInputSpec
    output_spec = _ClassifyTissuesOutputSpec

    @cached_property
    def _signal(self) -> np.ndarray:
        return self._image.read_masked(self._mask)

    def _run(self) -> dict[str, Any]:
        mask, zooms = self._mask, self._grid.zooms
        po, noise = (
            self._read_beside(path) if (path := self._given(name)) else None
            for name in ("po_file", "noise_file")
        )
        channels = stated_channels(self._metadata, self._image.path)
        probabilities, warnings = classify_tissues(
            self._signal,
            self._gradients,
            mask,
            zooms,
            noise=None if noise is None else noise[mask],
            channels=RICIAN if channels is None else channels,
        )
        contrast = None if po is None else po_contrast(po, probabilities)
        features: Sequence[str] = FEATURES
        weight = 0.0
        if po is not None and self._wants_po():
            limits = NO_PO_CONTRAST, LEAST_PO_CONTRAST
            features, weight = _PO, float(np.interp(contrast or np.inf, limits, (0, 1)))
            of_po = self._segment_po(po, probabilities)
            probabilities = weight * of_po + (1 - weight) * probabilities
        self._keep_tissues(
            probabilities,
            self._grid,
            "hmrf",
            features,
            PoContrast=contrast and round(contrast, 3),
            PoWeight=round(weight, 2),
            **sidecar_fields([*map(as_finding, self._given("warnings", ())), *warnings]),
        )
        return {"po_has_contrast": weight == 1}

    def _wants_po(self) -> bool:
        if self.inputs.features != "auto":
            return self.inputs.features == "po"
        return min(self._gradients.b_max, self._given("po_bmax", np.inf)) >= LEAST_B_FOR_PO

    def _segment_po(self, po: np.ndarray, guide: np.ndarray) -> np.ndarray:
        s0 = np.zeros(self._grid.shape, np.float32)
        s0[self._mask] = self._signal[:, self._gradients.is_b0].mean(axis=1)
        prepared = _prepare_po(po, s0, self._mask)
        return segment_tissues(prepared, self._mask, self._grid.zooms, guide=guide)


class QuotedFAST(fsl.FAST):
    """Nipype's FAST, which by itself would split a path at its spaces."""

    def _format_arg(self, name: str, spec: Any, value: Any) -> Any:
        return super()._format_arg(
            name, spec, list(map(shlex.quote, value)) if name == "in_files" else value
        )


class _OptionalFASTInputSpec(fsl.FAST.input_spec):
    enabled = traits.Bool(True, usedefault=True, desc="whether to run at all")


class OptionalFAST(QuotedFAST):
    """FAST, unless an earlier node finds no use for it. It then has no outputs."""

    input_spec = _OptionalFASTInputSpec

    def _run_interface(self, runtime: Any) -> Any:
        return super()._run_interface(runtime) if self.inputs.enabled else runtime

    def _list_outputs(self) -> dict[str, Any]:
        return super()._list_outputs() if self.inputs.enabled else {}


class _CollectFASTInputSpec(_AnatomyInputSpec):
    partial_volume_files = files("FAST's three classes, by rising mean")
    built_in = files("the derivatives of ClassifyTissues, which stand in if FAST did not run")


class CollectFAST(_Tissues):
    """Give FAST's classes the labels and names that BIDS has."""

    input_spec = _CollectFASTInputSpec

    def _run(self) -> dict[str, Any] | None:
        if not self._given("partial_volume_files"):
            return self._pass_on_built_in()
        images = dict(zip(BY_RISING_PO, map(Image, self.inputs.partial_volume_files), strict=True))
        probabilities = np.stack([images[tissue].read_volume() for tissue in TISSUES], axis=3)
        self._keep_tissues(probabilities, images["GM"].grid, "fast", **self._findings())
        return None

    def _built_in(self) -> dict[str, str]:
        ports = result_traits(_TissuesOutputSpec)
        return {port: find_result(trait, self.inputs.built_in) for port, trait in ports.items()}

    def _pass_on_built_in(self) -> dict[str, Any]:
        if not self._given("built_in"):
            raise UsageError("CollectFAST needs partial_volume_files")
        self._derivatives += map(Path, self.inputs.built_in)
        return self._built_in()

    def _findings(self) -> dict[str, Any]:
        if not self._given("built_in"):
            return {}
        found = read_json(names.beside(Path(self._built_in()["dseg_file"]), ".json"))
        contrast, warnings = found["PoContrast"], read_findings(found)
        if found["Features"] != list(_PO):
            warnings = [_low_contrast_warning(contrast)]
        return {"PoContrast": contrast, **sidecar_fields(warnings)}


def _low_contrast_warning(contrast: float | None) -> Finding:
    detail = "no grey and white matter were found to compare"
    if contrast:
        detail = f"that of WM is {contrast:.2f} times that of GM at this b"
    return finding("fast-low-contrast", detail=detail)
