"""The nine regions of the 2007 paper."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.stages.spec import SERIES, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.planning import Plan


def _reason_to_skip(plan: Plan) -> str | None:
    return "they are defined in the built-in template only" if plan.settings.template else None


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    yield Task("regions", SERIES | {"transform_file": ("registration", "from_template_file")})


STAGE = Stage(
    name="regions",
    title="The nine regions",
    work="hydiprep.interfaces:PlaceRegions",
    tasks=_tasks,
    needs=("registration",),
    reason_to_skip=_reason_to_skip,
    gives_labels=True,
    methods=(
        "The nine regions of @wu2007 were placed from model-labelled shapes in template space, and"
        " only the ventricles and their rim were left out of them."
    ),
)
