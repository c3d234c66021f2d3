"""The scalar maps on the grid of the subject's T1w or T2w."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.stages.spec import SERIES, Needs, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.planning import Plan


ANATOMICAL_SPACES = ("T1w", "T2w", "anat")


def _wanted(plan: Plan) -> bool:
    return any(space in ANATOMICAL_SPACES for space in plan.settings.output_spaces)


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    anatomy = plan.anatomies[0]
    alignment = f"anat_{anatomy.space}", "quality_file"
    needs: Needs = {**SERIES, "maps": list(upstream.maps), "quality_file": alignment}
    yield Task("anatspace", needs, {"anat_file": str(anatomy.image)})


STAGE = Stage(
    name="anatspace",
    title="Maps in anatomical space",
    work="hydiprep.interfaces:ToAnatomy",
    tasks=_tasks,
    needs=("anat",),
    wanted=_wanted,
)
