"""The last steps of preprocessing: mask, gain, gradients, and the derivatives themselves."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep import preproc
from hydiprep.acquisition import write_gradients
from hydiprep.checks.corrections import judge_corrections, steps_left_undone
from hydiprep.checks.masks import judge_own_mask, judge_supplied_mask, judge_voxel_size
from hydiprep.checks.origins import Origins
from hydiprep.errors import UsageError
from hydiprep.findings import Finding, read_findings, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.corrections import read_motion
from hydiprep.interfaces.ports import optional, result
from hydiprep.io.atomic import write_json
from hydiprep.io.images import Image, read_mask
from hydiprep.io.series import map_volumes
from hydiprep.io.tables import write_table
from hydiprep.models import MODELS, estimate_free_water
from hydiprep.numerics.shapes import brain_length, voxels_in
from hydiprep.preproc import quality
from hydiprep.preproc.bands import bands
from hydiprep.preproc.mask import dark_share, mean_volume
from hydiprep.preproc.neighbours import neighbour_correlation


class _BrainMaskInputSpec(SeriesInputSpec):
    supplied_file = optional("a mask made elsewhere, to use instead")
    gaps_file = optional("voxels to leave out")
    correct_gain = traits.Bool(
        False, usedefault=True, desc="find the coil's gain, and allow for it"
    )


class _BrainMaskOutputSpec(StepOutputSpec):
    mask_file = result("desc-brain_mask.nii", "the voxels to analyse")
    b0_file = result("desc-b0_dwiref.nii", "the mean b0, not masked")
    water = traits.Dict(desc="free water in the whole brain, whatever mask was supplied")
    gain_file = result("desc-gain_dwiref.nii", "the coil's gain, with correct_gain", always=False)


class BrainMask(SeriesStep):
    """The mask and the coil's gain; see `hydiprep.preproc.brain_mask` and `estimate_gain`."""

    input_spec = _BrainMaskInputSpec
    output_spec = _BrainMaskOutputSpec

    def _run(self) -> dict[str, Any]:
        series = self._image.read()
        gradients = self._gradients
        supplied = self._given("supplied_file")
        brain = preproc.brain_mask(
            series, gradients, self._grid.zooms, flatten=self.inputs.correct_gain
        )
        b0 = mean_volume(series, gradients.is_b0)
        findings = self._judge(series, brain, supplied) + judge_voxel_size(brain, self._grid.zooms)
        # A signal that does not decay is noise, in a vessel or in bone, and would give wild maps.
        brain &= b0 > mean_volume(series, ~gradients.is_b0)
        mask = read_mask(Path(supplied), self._grid) if supplied else brain
        self._keep_image(
            self._output("b0_file"),
            b0,
            self._grid,
            Description="The mean b0, not masked",
            Units="arbitrary",
        )
        mask = mask & (b0 > 0)
        if gaps := self._given("gaps_file"):
            mask &= self._read_beside(gaps) == 0
        if not mask.any():
            raise UsageError(
                "no voxel of the mask has signal in every volume. Check the image and the mask."
            )
        measurable = not MODELS["tensor"].unmet_requirement(gradients)
        sidecar = {
            "Type": "Brain",
            "Description": f"From {Path(supplied).name}" if supplied else "Made from the series",
            **sidecar_fields(findings),
        }
        self._keep_image(self._output("mask_file"), mask, self._grid, **sidecar)
        signal = voxels_in(series, brain)
        if self.inputs.correct_gain:
            gain = preproc.estimate_gain(series, gradients, brain, self._grid.zooms)
            signal /= gain[brain][:, None]
            self._keep_image(
                self._output("gain_file"),
                gain * mask,
                self._grid,
                Description="The coil's gain, with a median of one in the brain",
                Units="1",
                Range=np.percentile(gain[mask], [1, 99]),
            )
        water = estimate_free_water(signal, gradients)._asdict() if measurable else {}
        return {"water": water}

    def _judge(self, series: np.ndarray, brain: np.ndarray, supplied: str | None) -> list[Finding]:
        zooms = self._grid.zooms
        if supplied:
            mask = read_mask(Path(supplied), self._grid)
            return judge_supplied_mask(mask, brain, zooms, Path(supplied).name)
        return judge_own_mask(dark_share(series, self._gradients, brain, zooms))


class _CheckGradientsInputSpec(SeriesInputSpec):
    fix = traits.Bool(False, usedefault=True, desc="write the corrected table, if it is another")


class _CheckGradientsOutputSpec(StepOutputSpec):
    bvec_file = File(desc="the directions, corrected only if asked")
    verdict = traits.Dict(desc="axes, margin, passed, decided and fixed")


class CheckGradients(SeriesStep):
    """Flipped or swapped gradient axes; see `hydiprep.preproc.check_gradients`."""

    input_spec = _CheckGradientsInputSpec
    output_spec = _CheckGradientsOutputSpec

    def _run(self) -> dict[str, Any]:
        check = preproc.check_gradients(self._image.read(), self._gradients, self._grid, self._mask)
        fixed = self.inputs.fix and not check.passed
        gradients = check.fix(self._gradients) if fixed else self._gradients
        return {
            "bvec_file": write_gradients(gradients, self._grid.affine, self._folder / "dwi")[1],
            "verdict": {
                "axes": check.axes,
                "margin": check.margin,
                "passed": check.passed,
                "decided": check.decided,
                "fixed": fixed,
            },
        }


class _FinishPreprocessingInputSpec(SeriesInputSpec):
    noise_file = File(exists=True, mandatory=True, desc="σ before any denoising")
    noise_source = traits.Str("MP-PCA", usedefault=True, desc="what σ was measured in")
    noise_findings = traits.Dict(desc="from EstimateNoise; without it the noise is taken as Rician")
    screening_findings = traits.Dict(desc="from MergeRuns")
    raw_file = optional("the merged series before any correction, for the report")
    outlier_findings = traits.Dict(desc="from ReplaceOutliers")
    phase_findings = traits.Dict(desc="from RemovePhase")
    motion_file = optional("from EstimateMotion; the directions are rotated by it")
    scales = traits.List(traits.Float, desc="from MergeRuns")
    verdict = traits.Dict(desc="from CheckGradients")
    water = traits.Dict(desc="from BrainMask")
    corrections = traits.List(traits.Str, usedefault=True, desc="the names of those that ran")


class _FinishPreprocessingOutputSpec(StepOutputSpec):
    dwi_file = result("desc-preproc_dwi.nii", "the series, zero outside the mask")
    bval_file = result("desc-preproc_dwi.bval", "its b-values")
    bvec_file = result("desc-preproc_dwi.bvec", "its directions, rotated with the head")
    metadata_file = result("desc-preproc_dwi.json", "its sidecar")
    noise_file = result("desc-noise_dwiref.nii", "σ before any denoising")
    quality_file = result("desc-qc_metrics.json", "the quality figures and the findings")
    confounds_file = result("desc-confounds_timeseries.tsv", "motion and outliers per volume")
    comparison_file = result(
        "desc-comparison_dwiref.nii", "some volumes before and after any corrections", always=False
    )


class FinishPreprocessing(SeriesStep):
    """Write the corrected series with its gradients, noise map, confounds and quality figures."""

    input_spec = _FinishPreprocessingInputSpec
    output_spec = _FinishPreprocessingOutputSpec

    def _run(self) -> None:
        grid, mask, gradients, inputs = self._grid, self._mask, self._gradients, self.inputs
        motion, dropped = (
            read_motion(inputs.motion_file) if self._given("motion_file") else (None, None)
        )
        gradients = motion.rotate(gradients) if motion else gradients
        noise = self._read_beside(inputs.noise_file) * mask
        sigma = float(np.median(noise[mask]))
        confounds = quality.confounds(
            gradients, self._given("scales"), motion, dropped, brain_length(mask, grid.zooms)
        )
        metrics = quality.metrics(
            self._image.read_masked(mask),
            gradients,
            sigma,
            grid.zooms,
            confounds,
            self._given("verdict"),
        )
        metrics["NoiseSource"], findings = inputs.noise_source, []
        for step in ("screening", "phase", "noise", "outlier"):
            metrics |= self._given(f"{step}_findings", {})
            findings += read_findings(self._given(f"{step}_findings", {}))
        origins = Origins.from_quality(metrics, self._image.path, len(gradients))
        confounds |= {"run": origins.runs, "source_volume": origins.volumes}
        findings += judge_corrections(metrics, motion, origins, grid.zooms)
        metrics |= sidecar_fields(findings) | steps_left_undone(metrics, motion, inputs.corrections)
        if self._given("raw_file") and inputs.corrections:
            self._keep_comparison(confounds)
            raw = Image(inputs.raw_file).read_masked(mask)
            metrics["RawNeighborCorrelation"] = neighbour_correlation(raw, self._gradients)
        self._keep(write_json(self._output("quality_file"), metrics))
        rows = [
            dict(zip(confounds, row, strict=True)) for row in zip(*confounds.values(), strict=True)
        ]
        self._keep(
            write_table(self._output("confounds_file"), rows),
            **quality.describe(confounds, motion),
        )

        timing = gradients.timing
        denoised = self._metadata.get("Denoised") is True or metrics.get("DenoisedBefore", False)
        sidecar = (
            self._metadata
            | {key: metrics[key] for key in ("NoiseModel", "NoiseChannels") if key in metrics}
            | {
                "SkullStripped": True,
                "Corrections": list(inputs.corrections),
                "Denoised": "denoise" in inputs.corrections or denoised,
                "NoiseSigma": sigma,
                "FreeWater": dict(self._given("water", {})),
            }
            | ({"SmallDelta": timing.small_delta, "BigDelta": timing.big_delta} if timing else {})
        )
        dwi_file = map_volumes(lambda own, _: own * mask, self._image, self._output("dwi_file"))
        write_gradients(gradients, grid.affine, dwi_file.with_suffix(""))
        self._keep(self._output("bval_file"))
        self._keep(self._output("bvec_file"))
        self._keep(dwi_file)
        self._keep(write_json(self._output("metadata_file"), sidecar))
        described = {
            "Description": "σ of one channel's noise before any denoising",
            "Units": "arbitrary",
        }
        self._keep_image(self._output("noise_file"), noise, grid, **described)

    def _keep_comparison(self, confounds: dict[str, np.ndarray]) -> None:
        """Keep a few volumes as they were and as they are: a b0, an inner and an outer one."""
        changed = confounds.get("framewise_displacement", 0) + confounds.get("outlier_slices", 0)
        changed = np.broadcast_to(changed, len(self._gradients))
        groups = bands(self._gradients)
        shown = [int(band[changed[band].argmax()]) for band in (*groups[:2], *groups[2:][-1:])]
        pairs = [(Image(self.inputs.raw_file).volume(k), self._image.volume(k)) for k in shown]
        self._keep_image(
            self._output("comparison_file"),
            np.stack([volume for pair in pairs for volume in pair], axis=3),
            self._grid,
            Description="Some volumes, each before and then after the corrections; not masked",
            Volumes=shown,
            Units="arbitrary",
        )
