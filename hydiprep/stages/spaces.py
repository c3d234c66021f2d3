"""The scalar maps in the space of the template."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.errors import UsageError
from hydiprep.options import Option
from hydiprep.settings import Settings
from hydiprep.stages.anatspace import ANATOMICAL_SPACES
from hydiprep.stages.registration import space_name
from hydiprep.stages.spec import SERIES, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.planning import Plan


def _template_spaces(settings: Settings) -> list[str]:
    return [space for space in settings.output_spaces if space not in ANATOMICAL_SPACES]


def _check_settings(settings: Settings) -> None:
    aliases = ["template", space_name(settings)]
    if not settings.template:
        aliases.append("MNI")
    for request in _template_spaces(settings):
        space, _, extra = request.partition(":")
        if space not in aliases or extra not in ("", "dwi"):
            raise UsageError(
                f"--output-spaces {request} is unknown. Use T1w, {' or '.join(aliases)}."
            )
        if extra and not settings.template:
            raise UsageError("the series can follow an affine only, so :dwi needs --template.")


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    registration = {
        "transform_file": ("registration", "to_template_file"),
        "quality_file": ("registration", "quality_file"),
    }
    with_series = any(space.endswith(":dwi") for space in plan.settings.output_spaces)
    yield Task(
        "spaces", {**SERIES, "maps": list(upstream.maps), **registration}, {"series": with_series}
    )


STAGE = Stage(
    name="spaces",
    title="Maps in template space",
    work="hydiprep.interfaces:ToTemplate",
    tasks=_tasks,
    needs=("registration",),
    options=(
        Option(
            "output_spaces",
            "text",
            "also write the scalar maps in 'T1w' or 'template'; 'template:dwi' adds the series",
            metavar="SPACE",
            nargs="*",
        ),
    ),
    check_settings=_check_settings,
    wanted=lambda plan: bool(_template_spaces(plan.settings)),
)
