"""The last check of a scan's results."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hydiprep.stages.spec import SERIES, Section, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    from hydiprep.preproc.geometry import slice_axis

    needs = SERIES | {"quality_file": ("preproc", "quality_file")}
    if plan.runs("qspace"):
        needs["po_file"] = "qspace", "po"
    if plan.runs("segmentation"):
        needs["dseg_file"] = "segmentation", "dseg_file"
    run = plan.scan.reference
    inputs = {"subject": plan.subject, "slice_axis": slice_axis(run.grid, run.metadata)}
    yield Task("review", needs, inputs)


def _facts(scan: FinishedScan) -> dict[str, Any]:
    return {"worst_volume": scan.sidecar("review", "metrics.json").get("WorstVolume")}


STAGE = Stage(
    name="review",
    title="Check of the results",
    work="hydiprep.interfaces:Review",
    tasks=_tasks,
    facts=_facts,
    sections=(
        Section("summary", "Card", "card:card"),
        Section("data", "Residuals", "review:residuals"),
        Section("data", "Ranges", "review:ranges"),
    ),
)
