"""Each scalar map in each region."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.stages import all_stages
from hydiprep.stages.spec import MASK, Section, Stage, Table, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.planning import Plan


SCALAR_STATISTICS = Table("scalarstats", "Each scalar map in each region")


def _reason_to_skip(plan: Plan) -> str | None:
    if any(stage.gives_labels and plan.runs(stage.name) for stage in all_stages()):
        return None
    return "it needs a segmentation or regions"


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    yield Task("tables", {**MASK, "maps": list(upstream.maps), **upstream.label_images()})


STAGE = Stage(
    name="tables",
    title="Tables of regions",
    work="hydiprep.interfaces:ScalarStats",
    tasks=_tasks,
    reason_to_skip=_reason_to_skip,
    tables=(SCALAR_STATISTICS,),
    sections=(Section("tables", "Regions", "charts:region_tables"),),
)
