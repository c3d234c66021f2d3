"""Which corrections a scan supports, and the reason for each that it does not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from hydiprep.findings import Finding, finding
from hydiprep.stages.models import why_no_tensor
from hydiprep.stages.spec import Step

if TYPE_CHECKING:
    from hydiprep.bids.fieldmaps import FieldSource
    from hydiprep.planning import Plan


def preprocessing_steps(plan: Plan) -> Iterator[Step]:
    from hydiprep.bids import parts
    from hydiprep.preproc.noise import denoising

    scan = plan.scan
    yield _screening(plan)
    if any(parts.complex_pair(run.path) for run in scan.runs):
        yield _unless_ignored(plan, _phase(plan))
    yield _unless_ignored(plan, _distortion(plan))
    yield _unless_ignored(plan, _motion(plan))
    reason = denoising.unmet_requirement(scan.reference.grid.shape, len(scan.gradients))
    yield _unless_ignored(plan, Step("denoise", "MP-PCA denoising", reason))
    yield _unless_ignored(plan, _ringing(plan))
    yield _unless_ignored(plan, Step("bias", "The coil's gain"))
    yield _gradient_check(plan)


def _unless_ignored(plan: Plan, step: Step) -> Step:
    if plan.settings.implies_skipping(step.name):
        return Step(step.name, step.title, "the data are preprocessed")
    if plan.settings.ignores(step.name):
        return Step(step.name, step.title, "--ignore")
    return step


def _in_part(step: Step, left_undone: str, consequence: Finding) -> Step:
    if step.skipped:
        return step
    return replace(step, notes=(left_undone,), partly=left_undone, findings=(consequence,))


def _screening(plan: Plan) -> Step:
    step = _unless_ignored(plan, Step("screening", "Screening of the runs"))
    if step.skipped:
        return replace(step, findings=(finding("screening-skipped", reason=step.skipped),))
    return step


def _phase(plan: Plan) -> Step:
    # b0 is bright enough to have no floor, so a run of b0s needs no phase.
    lacking = [run for run in plan.scan.runs if run.gradients.clusters and not run.complex_files]
    reason = f"{lacking[0].path.name} has no phase" if lacking else None
    return Step("phase", "Removal of the phase", reason)


def _too_thin_to_align(plan: Plan) -> str | None:
    from hydiprep.preproc.motion.estimation import unmet_requirement

    return unmet_requirement(plan.scan.reference.grid.shape, len(plan.scan.gradients))


def _distortion(plan: Plan) -> Step:
    reason = plan.why_no_field or _too_thin_to_align(plan)
    return Step("fieldmaps", "Distortion correction", reason, tuple(_field_notes(plan.fields)))


def _field_notes(fields: tuple[FieldSource, ...]) -> Iterator[str]:
    for source in fields:
        reverse = " or ".join(blip.path.name for blip in source.blips[1:])
        if source.echoes:
            yield f"gradient-echo map {source.echoes.maps[0].name}"
        elif source.is_guess:
            yield f"reverse b0 from {reverse}, if its distortion is opposite"
        else:
            yield f"reverse b0 from {reverse}"
    blips = [blip for source in fields for blip in source.blips]
    if any(source.blips and not source.blips[0].signed for source in fields):
        yield "the polarity is not stated, so the field is in voxels"
    elif not all(blip.readout_time for blip in blips):
        yield "no TotalReadoutTime: taken as equal"


def _motion(plan: Plan) -> Step:
    step = Step("motion", "Motion, eddy currents and dropouts", _too_thin_to_align(plan))
    if all(run.phase for run in plan.scan.runs):
        return step
    left_undone = "no eddy currents: the sidecar gives no PhaseEncodingDirection or its axis"
    return _in_part(step, left_undone, finding("eddy-currents-not-corrected"))


def _ringing(plan: Plan) -> Step:
    from hydiprep.bids import sidecars
    from hydiprep.preproc import geometry, gibbs

    grid, metadata = plan.scan.reference.grid, plan.scan.reference.metadata
    across = geometry.slice_axis(grid, metadata)
    width = min(size for axis, size in enumerate(grid.shape) if axis != across)
    reason = None
    if width < gibbs.LEAST_WIDTH:
        reason = f"slices are under {gibbs.LEAST_WIDTH} voxels wide"
    step = Step("gibbs", "Gibbs-ringing removal", reason)
    if (sidecars.number(metadata, "PartialFourier") or 1) >= 1:
        return step
    return _in_part(step, "partial Fourier leaves some ringing", finding("ringing-remains"))


def _gradient_check(plan: Plan) -> Step:
    from hydiprep.preproc.gradient_check import unmet_requirement

    reason = unmet_requirement(plan.scan.reference.grid.shape) or why_no_tensor(plan)
    findings = (finding("gradient-check-skipped", reason=reason),) if reason else ()
    return Step("gradients", "Gradient check", reason, findings=findings)
