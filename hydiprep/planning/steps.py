"""Which steps a scan supports, and the reason for each that it does not."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hydiprep.anatomy.registration import templates as registration
from hydiprep.bids import parts, sidecars
from hydiprep.bids.anatomical import Anatomy
from hydiprep.bids.fieldmaps import FieldSource
from hydiprep.bids.participants import is_human
from hydiprep.bids.scans import Scan
from hydiprep.errors import UsageError
from hydiprep.findings import (
    finding,
)
from hydiprep.models import MODELS, Model
from hydiprep.models.orientation import shell_comparison
from hydiprep.models.spec import FOUND_IN_THE_DATA
from hydiprep.numerics import shapes
from hydiprep.planning.options import template_spaces, wants_anatomical_space
from hydiprep.planning.plan import Step
from hydiprep.preproc import geometry, gibbs, gradient_check
from hydiprep.preproc.motion import estimation as motion
from hydiprep.preproc.noise import denoising
from hydiprep.settings import Settings

PO_SOURCES = ("qspace", "dsi")
PEAK_SOURCES = ("csd", "decon", "gqi", "qspace", "qball", "dsi", "quaq", "mdti", "tensor")
_LEAST_HUMAN_WIDTH = 80.0  # mm


def correction_steps(
    scan: Scan, settings: Settings, fields: list[FieldSource] | str
) -> Iterator[Step]:
    grid, metadata, n_volumes = scan.reference.grid, scan.reference.metadata, len(scan.gradients)

    def step(
        name: str, title: str, reason: str | None, *notes: str | bool, partly: str | bool = False
    ) -> Step:
        if settings.ignores(name):
            implied = settings.implies_skipping(name)
            return Step(name, title, "the data are preprocessed" if implied else "--ignore")
        said = tuple(note for note in (*notes, partly) if isinstance(note, str))
        return Step(name, title, reason, said, partly if isinstance(partly, str) else None)

    screening = step("screening", "Screening of the runs", None)
    if screening.skipped:
        screening = replace(
            screening, findings=(finding("screening-skipped", reason=screening.skipped),)
        )
    yield screening
    if any(parts.complex_pair(run.path) for run in scan.runs):
        # b0 is bright enough to have no floor, so a run of b0s needs no phase.
        plain = [r.path.name for r in scan.runs if r.gradients.clusters and not r.complex_files]
        yield step("phase", "Removal of the phase", f"{plain[0]} has no phase" if plain else None)
    too_thin = motion.unmet_requirement(grid.shape, n_volumes)
    if isinstance(fields, str):
        yield step("fieldmaps", "Distortion correction", fields)
    else:
        yield step("fieldmaps", "Distortion correction", too_thin, *_field_notes(fields))
    no_phase = not all(run.phase for run in scan.runs)
    aligning = step(
        "motion",
        "Motion, eddy currents and dropouts",
        too_thin,
        partly=no_phase
        and "no eddy currents: the sidecar gives no PhaseEncodingDirection or its axis",
    )
    if aligning.partly and not aligning.skipped:
        aligning = replace(aligning, findings=(finding("eddy-currents-not-corrected"),))
    yield aligning
    yield step("denoise", "MP-PCA denoising", denoising.unmet_requirement(grid.shape, n_volumes))
    across = geometry.slice_axis(grid, metadata)
    narrow = min(n for axis, n in enumerate(grid.shape) if axis != across) < gibbs.LEAST_WIDTH
    partial = (sidecars.number(metadata, "PartialFourier") or 1) < 1
    unringing = step(
        "gibbs",
        "Gibbs-ringing removal",
        f"slices are under {gibbs.LEAST_WIDTH} voxels wide" if narrow else None,
        partly=partial and "partial Fourier leaves some ringing",
    )
    if unringing.partly and not unringing.skipped:
        unringing = replace(unringing, findings=(finding("ringing-remains"),))
    yield unringing
    yield step("bias", "The coil's gain", None)
    reason = gradient_check.unmet_requirement(grid.shape) or _no_tensor(scan)
    findings = (finding("gradient-check-skipped", reason=reason),) if reason else ()
    yield Step("gradients", "Gradient check", reason, findings=findings)


def _field_notes(fields: list[FieldSource]) -> Iterator[str]:
    for source in fields:
        names = " or ".join(blip.path.name for blip in source.blips[1:])
        if source.echoes:
            yield f"gradient-echo map {source.echoes.maps[0].name}"
        elif source.is_guess:
            yield f"reverse b0 from {names}, if its distortion is opposite"
        else:
            yield f"reverse b0 from {names}"
    blips = [blip for source in fields for blip in source.blips]
    if any(source.blips and not source.blips[0].signed for source in fields):
        yield "the polarity is not stated, so the field is in voxels"
    elif not all(blip.readout_time for blip in blips):
        yield "no TotalReadoutTime: taken as equal"


def model_steps(scan: Scan, settings: Settings) -> Iterator[Step]:
    """Raise `UsageError` if a model that was asked for by name cannot run."""
    for name, model in MODELS.items():
        options = model.pick(settings.model_options)
        if name in settings.models:
            model.require(scan.gradients, **options)
        elif settings.models or not model.by_default:
            yield Step(name, model.title, "not named in --models")
            continue
        notes = tuple(model.caveats(scan.gradients))
        yield Step(name, model.title, _reason_to_skip(model, scan, options), notes)


def _reason_to_skip(model: Model, scan: Scan, options: dict[str, Any]) -> str | None:
    for name, option in model.options.items():
        if option.default is option.empty and name not in (*options, *FOUND_IN_THE_DATA):
            return f"it needs {name}, which is not set"
    return model.reason_against(scan.gradients, **options)


def anatomy_steps(
    scan: Scan, settings: Settings, species: str | None, models: set[str], has_labels: bool
) -> Iterator[Step]:
    grid = scan.reference.grid
    unsegmented = _no_segmentation(scan, models)
    yield Step("segmentation", "Tissue segmentation", unsegmented)

    source = next((name for name in PEAK_SOURCES if name in models), None)
    no_tracks = None
    if not settings.streamlines:
        no_tracks = "--streamlines 0"
    elif not source:
        no_tracks = "no model gives peaks"
    yield Step(
        "tracking",
        "Tractography",
        no_tracks or gradient_check.unmet_requirement(grid.shape),
        (f"along {source} peaks",),
    )

    unregistered = registration.unmet_requirement(grid) or _no_tensor(scan)
    if not settings.template and not is_human(species):
        unregistered = f"there is no built-in template for {species}; give --template"
    elif (
        not settings.template
        and not unregistered
        and max(grid.zooms * grid.shape) < _LEAST_HUMAN_WIDTH
    ):
        unregistered = "the image is too small for a human head; give --species and --template"
    yield Step("registration", "Registration to the template", unregistered)
    needs_registration = unregistered and f"it needs the registration ({unregistered})"
    other_space = "they are defined in the built-in template only" if settings.template else None
    yield Step("regions", "The nine regions", needs_registration or other_space)
    if settings.atlas:
        yield Step("atlas", "Atlases", needs_registration)
    if template_spaces(settings):
        yield Step("spaces", "Maps in template space", needs_registration)
    if settings.compare_shells:
        reason = shell_comparison.unmet_requirement(scan.gradients)
        if (
            unsegmented
            and not (reason or has_labels)
            and (unregistered or (other_space and not settings.atlas))
        ):
            reason = "it needs a segmentation or regions"
        yield Step("comparison", "Comparison of shells", reason)
    yield Step("review", "Check of the results")


def coregistration_steps(
    scan: Scan, settings: Settings, anatomies: list[Anatomy]
) -> Iterator[Step]:
    reason = "--ignore" if settings.ignores("anat") else None
    if not anatomies:
        reason = reason or "there is no T1w or T2w"
    reason = reason or shapes.too_small(scan.reference.grid.shape)
    notes = tuple(anatomy.image.name for anatomy in anatomies)
    yield Step("anat", "Alignment of the anatomical image", reason, notes)
    if wants_anatomical_space(settings):
        needs_image = reason and f"it needs the anatomical image ({reason})"
        yield Step("anatspace", "Maps in anatomical space", needs_image)


def require_models(steps: list[Step]) -> set[str]:
    models = {step.name for step in steps if not step.skipped}
    if not models:
        raise UsageError(f"no model can run; {steps[0].name}: {steps[0].skipped}.")
    return models


def _no_segmentation(scan: Scan, models: set[str]) -> str | None:
    if models & set(PO_SOURCES):
        return None
    # Otherwise the choice of --models would change the tissue classes of a scan.
    if not MODELS["qspace"].unmet_requirement(scan.gradients):
        return "it needs Po, from qspace or dsi"
    return _no_tensor(scan)


def _no_tensor(scan: Scan) -> str | None:
    return MODELS["tensor"].unmet_requirement(scan.gradients)
