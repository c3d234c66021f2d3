"""Alignment of the subject's T1w or T2w to the scan."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.stages.spec import SERIES, Section, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


def _reason_to_skip(plan: Plan) -> str | None:
    from hydiprep.numerics.shapes import too_small

    if not plan.anatomies:
        return "there is no T1w or T2w"
    return too_small(plan.scan.reference.grid.shape)


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    for anatomy in plan.anatomies:
        inputs = {"anat_file": str(anatomy.image), "space": anatomy.space}
        yield Task(f"anat_{anatomy.space}", SERIES, inputs)


def _methods(scan: FinishedScan) -> Iterator[str]:
    for task in scan.record.stages:
        if task.startswith("anat_"):
            metrics = scan.sidecar(task, "metrics.json")
            if not metrics["AlignmentFailure"]:
                yield f"The {metrics['Space']} image was aligned rigidly to the diffusion data."


STAGE = Stage(
    name="anat",
    title="Alignment of the anatomical image",
    work="hydiprep.interfaces:Coregister",
    tasks=_tasks,
    ignorable=True,
    reason_to_skip=_reason_to_skip,
    notes=lambda plan: [anatomy.image.name for anatomy in plan.anatomies],
    methods=_methods,
    sections=(Section("anatomy", "Anatomical image", "map_sections:anatomy"),),
)
