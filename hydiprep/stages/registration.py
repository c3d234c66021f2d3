"""Registration of the scan to a template."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hydiprep.bids import names
from hydiprep.errors import InputError
from hydiprep.options import Option
from hydiprep.settings import Settings
from hydiprep.stages.models import why_no_tensor
from hydiprep.stages.spec import SERIES, SKELETON, Comparison, Section, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


_LEAST_HUMAN_WIDTH = 80.0  # mm; even a newborn's head needs a wider field of view


def space_name(settings: Settings) -> str:
    """Return the name of the template's space."""
    from hydiprep.anatomy.registration import icbm

    if settings.template:
        return names.label_for_image(settings.template, "tpl", "space")
    return icbm.SPACE


def _check_settings(settings: Settings) -> None:
    from hydiprep.io.images import Image

    if settings.template and not Image(settings.template).read_volume().max() > 0:
        raise InputError(settings.template, "holds no brain. Give a skull-stripped image.")


def _reason_to_skip(plan: Plan) -> str | None:
    from hydiprep.anatomy.registration.templates import unmet_requirement
    from hydiprep.bids.participants import is_human

    grid, is_built_in = plan.scan.reference.grid, not plan.settings.template
    if is_built_in and not is_human(plan.species):
        return f"there is no built-in template for {plan.species}; give --template"
    if reason := unmet_requirement(grid) or why_no_tensor(plan):
        return reason
    if is_built_in and max(grid.zooms * grid.shape) < _LEAST_HUMAN_WIDTH:
        return "the image is too small for a human head; give --species and --template"
    return None


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    template = plan.settings.template
    inputs = {"template_file": template and str(template), "space": space_name(plan.settings)}
    yield Task("registration", SERIES, inputs)


def _methods(scan: FinishedScan) -> Iterator[str]:
    metrics = scan.sidecar("registration", "metrics.json")
    if metrics["Failure"]:
        return
    target = "the ICBM 2009a template [@fonov2011], affinely and then non-linearly"
    if scan.record.settings["template"]:
        target = f"the template {metrics['Template']} by a 12-parameter affine"
    yield f"The diffusion data were registered to {target}."


def _facts(scan: FinishedScan) -> dict[str, Any]:
    metrics = scan.sidecar("registration", "metrics.json")
    return {"template": metrics.get("TemplateContent", metrics["Template"])}


STAGE = Stage(
    name="registration",
    title="Registration to the template",
    work="hydiprep.interfaces:Register",
    tasks=_tasks,
    options=(
        Option(
            "template", "path", "a skull-stripped template, in place of ICBM 2009a", metavar="FILE"
        ),
    ),
    check_settings=_check_settings,
    reason_to_skip=_reason_to_skip,
    methods=_methods,
    sections=(Section("anatomy", "Fit to the template", "planes:template_outline"),),
    facts=_facts,
    comparisons=(
        Comparison(
            "template",
            lambda record, quality: record.protocol.get("template"),
            "the voxel-wise tests; run every scan with one --template",
            alike="cohort",
            segmentations=(SKELETON,),
        ),
    ),
)
