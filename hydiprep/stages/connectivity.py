"""Matrices of the streamlines between the labels that the user supplied."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.stages.spec import Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.planning import Plan


_LABELLING = ("labels", "atlas")
# The maps to average along the streamlines, the best first.
_ANISOTROPIES = (
    ("gqi", "gfa"),
    ("qspace", "gfa"),
    ("qball", "gfa"),
    ("dsi", "gfa"),
    ("tensor", "fa_inner"),
)


def _reason_to_skip(plan: Plan) -> str | None:
    return None if plan.first_output(_ANISOTROPIES) else "no model gives GFA or FA"


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    anisotropy = plan.first_output(_ANISOTROPIES)
    assert anisotropy
    needs = {"streamlines_file": ("tracking", "streamlines_file"), "gfa_file": anisotropy}
    yield Task("connectivity", {**needs, **upstream.label_images(*_LABELLING)})


STAGE = Stage(
    name="connectivity",
    title="Connectivity",
    work="hydiprep.interfaces:Connectivity",
    tasks=_tasks,
    needs=("tracking",),
    wanted=lambda plan: bool(plan.first_running(_LABELLING)),
    reason_to_skip=_reason_to_skip,
)
