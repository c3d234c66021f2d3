"""The first step: runs in, one screened series out."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep.acquisition import Gradients, write_gradients
from hydiprep.acquisition.gradient_files import read_table
from hydiprep.acquisition.gradients import B0_THRESHOLD
from hydiprep.checks.origins import Origins
from hydiprep.checks.screening import Screening
from hydiprep.checks.values import unwrap_values
from hydiprep.errors import InputError, UsageError
from hydiprep.findings import Finding, finding, sidecar_fields
from hydiprep.interfaces.base import Step, StepInputSpec, StepOutputSpec
from hydiprep.interfaces.ports import files, optional
from hydiprep.io.images import Image, read_mask, write_image
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import inside, sample_cubic, sample_linear
from hydiprep.preproc import brain_mask
from hydiprep.preproc.intensity.merge import intensity_scales, patch_gaps

_EDGE_MARGIN = 0.51  # in voxels; a run has signal out to the edges of its outermost voxels


class _MergeRunsInputSpec(StepInputSpec):
    dwi_files = files("runs on one grid, or on grids that are a little apart", mandatory=True)
    bval_files = files("the b-values of each", mandatory=True)
    bvec_files = files("the directions of each, or its .b table", mandatory=True)
    source_files = files("the runs as the user knows them, if dwi_files were made from those")
    volumes = traits.List(
        traits.List(traits.Int), desc="the volumes to take of each; by default all"
    )
    mask_file = optional("a brain mask made elsewhere, which is then covered too")
    drift = traits.Bool(True, usedefault=True, desc="remove drift within runs, besides their gains")
    correct_gain = traits.Bool(False, usedefault=True, desc="allow for the coil's gain in the mask")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="the highest b of a b0")
    screen = traits.Bool(False, usedefault=True, desc="mend, drop or refuse what is faulty")
    fix_gradients = traits.Bool(False, usedefault=True, desc="turn runs whose axes disagree")
    slice_axis = traits.Enum(2, 1, 0, usedefault=True, desc="the axis across the slices")
    phase = traits.List(desc="a phase_vector for each volume that is taken")
    field_sources = traits.List(desc="as EstimateField takes them")


class _MergeRunsOutputSpec(StepOutputSpec):
    dwi_file = File(desc="the series")
    bval_file = File(desc="its b-values")
    bvec_file = File(desc="its directions")
    mask_file = File(desc="where the brain is before any correction")
    gaps_file = File(desc="voxels that held NaN or infinity, or have no sound b0")
    scales = traits.List(traits.Float, desc="the gain that was divided out of each volume")
    phase = traits.List(desc="that of the volumes that were kept")
    sound_b0s = traits.Dict(desc="for the name of each run, the indices of the b0s that were kept")
    screening_findings = traits.Dict(desc="fields for the quality file")


class MergeRuns(Step):
    """Join runs, screen them, and remove gain and drift; see `hydiprep.checks.screening`."""

    input_spec = _MergeRunsInputSpec
    output_spec = _MergeRunsOutputSpec

    def _run(self) -> dict[str, Any]:
        images = [Image(path) for path in self.inputs.dwi_files]
        origins, gradients = self._choose_volumes(images)
        grid = images[origins.runs[np.argmax(gradients.is_b0)]].grid
        series, unseen, findings = _read_runs(images, origins, grid)
        gaps, scan = patch_gaps(series) | unseen, Screening(series, gradients, origins, findings)
        if self.inputs.screen:
            mask, scales, turned = self._screen(scan, images, grid)
            gaps |= scan.padding
            np.moveaxis(gaps, self.inputs.slice_axis, 0)[scan.lost_slices] = True
        else:
            mask, lengths, turned = self._mask(scan, grid), np.bincount(origins.runs), False
            scan.match_gain_profiles(mask, grid.zooms, self._given("phase"), self._fields())
            scales = intensity_scales(
                series,
                gradients,
                mask,
                lengths.tolist(),
                drift=self.inputs.drift,
                slice_axis=self.inputs.slice_axis,
            )
            series /= scales.astype(np.float32)
        bval_file, bvec_file = write_gradients(scan.gradients, grid.affine, self._folder / "dwi")
        arrays = {"dwi": scan.series, "mask": mask, "gaps": gaps}
        results: dict[str, Any] = {
            f"{name}_file": write_image(self._folder / f"{name}.nii", array, grid.affine)
            for name, array in arrays.items()
        }
        if phase := self._given("phase"):
            results["phase"] = [phase[k] for k in scan.kept]
        b0s = scan.origins.select(scan.gradients.is_b0)
        changes = {"DroppedVolumes": scan.dropped, "RunAxesFixed": turned}
        return results | {
            "bval_file": bval_file,
            "bvec_file": bvec_file,
            "scales": scales.tolist(),
            "sound_b0s": {
                image.name: b0s.volumes[b0s.runs == run].tolist()
                for run, image in enumerate(b0s.images)
            },
            "screening_findings": scan.origins.describe() | changes | sidecar_fields(scan.findings),
        }

    def _screen(
        self, scan: Screening, images: list[Image], grid: Grid
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the mask, the gains, and whether any run's axes were corrected."""
        axis = self.inputs.slice_axis
        ends = np.cumsum(np.bincount(scan.origins.runs, minlength=len(images)))
        for image, source, run in zip(
            images, scan.origins.images, np.split(scan.series, ends[:-1], axis=3), strict=True
        ):
            if image.path == source and run.size and image.grid.matches(grid):
                scan.findings += unwrap_values(run, image)
        scan.drop_blank_volumes()
        scan.drop_copies()
        mask, count = self._mask(scan, grid), len(scan.gradients)
        scan.look_for_clipping(mask)
        scan.look_for_padding(mask)
        scan.match_gain_profiles(mask, grid.zooms, self._given("phase"), self._fields())
        scales = scan.level_gains(grid, mask, axis, self.inputs.drift)
        if len(scan.gradients) < count:
            mask = self._mask(scan, grid)
        return mask, scales, scan.reconcile_tables(grid, mask, self.inputs.fix_gradients)

    def _fields(self) -> dict[int, tuple[int, int | None]]:
        """Key each run by its field's source. One of unknown polarity is unlike every other."""
        return {
            run: (number, run if source["guess"] else None)
            for number, source in enumerate(self._given("field_sources", ()))
            for run in source["runs"]
        }

    def _mask(self, scan: Screening, grid: Grid) -> np.ndarray:
        try:
            mask = brain_mask(
                scan.series, scan.gradients, grid.zooms, flatten=self.inputs.correct_gain
            )
        except UsageError as error:
            raise InputError(scan.origins.images[0], f"{error}. Convert it again.") from None
        supplied = self._given("mask_file")
        return mask | read_mask(Path(supplied), grid) if supplied else mask

    def _choose_volumes(self, images: list[Image]) -> tuple[Origins, Gradients]:
        threshold, wanted = self.inputs.b0_threshold, self._given("volumes")
        sources, bval_files, bvec_files = (
            list(map(Path, self._given(name, self.inputs.dwi_files)))
            for name in ("source_files", "bval_files", "bvec_files")
        )
        taken, bvals, bvecs = [], [], []
        for run, image in enumerate(images):
            if not image.grid.is_near(images[0].grid):
                raise InputError(
                    image.path, f"is not on or near the grid of {images[0].path.name}."
                )
            table = read_table(bval_files[run], bvec_files[run], image, threshold)
            chosen = np.isin(table.volumes, wanted[run] if wanted else table.volumes)
            taken.append(table.volumes[chosen])
            bvals.append(table.bvals[chosen])
            bvecs.append(table.bvecs[chosen])
        gradients = Gradients(np.concatenate(bvals), np.vstack(bvecs), b0_threshold=threshold)
        if not gradients.is_b0.any():
            raise InputError(bval_files[0], "has no b0 volume. Add one.")
        runs = np.repeat(np.arange(len(taken)), list(map(len, taken)))
        return Origins(sources, bval_files, bvec_files, runs, np.concatenate(taken)), gradients


def _read_runs(
    images: list[Image], origins: Origins, grid: Grid
) -> tuple[np.ndarray, np.ndarray, list[Finding]]:
    """Return the chosen volumes on one grid, the voxels that some run lacks, and what was moved."""
    series = np.empty((*grid.shape, len(origins.runs)), np.float32, order="F")
    unseen, findings = np.zeros(grid.shape, bool), []
    for run, image in enumerate(images):
        places = np.flatnonzero(origins.runs == run)
        place_of = dict(zip(origins.volumes[places].tolist(), places, strict=True))
        voxels = None if image.grid.matches(grid) else image.grid.voxels_at(grid.points())
        if voxels is not None:
            unseen |= ~inside(voxels, image.grid.shape, _EDGE_MARGIN)
            findings.append(finding("run-resampled", file=origins.images[run].name))
        for index, volume in enumerate(image.volumes()):
            if index in place_of:
                series[..., place_of[index]] = volume if voxels is None else _moved(volume, voxels)
    return series, unseen, findings


def _moved(volume: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Interpolate a volume. Gaps stay gaps, and magnitudes stay positive."""
    is_gap = ~np.isfinite(volume)
    finite = volume.copy()
    patch_gaps(finite[..., None])
    moved = np.maximum(sample_cubic(finite, voxels), finite.min())
    moved[sample_linear(is_gap, voxels) > 0.5] = np.nan
    return moved
