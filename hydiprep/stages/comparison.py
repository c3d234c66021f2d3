"""Each combination of shells, rated against all of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydiprep.options import Option
from hydiprep.stages.models import series_for_fits
from hydiprep.stages.spec import Section, Stage, Table, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.planning import Plan


def _reason_to_skip(plan: Plan) -> str | None:
    from hydiprep.models.orientation.shell_comparison import unmet_requirement

    return unmet_requirement(plan.scan.gradients)


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    yield Task("comparison", {**series_for_fits(plan), **upstream.label_images()})


STAGE = Stage(
    name="comparison",
    title="Comparison of shells",
    work="hydiprep.interfaces:CompareShells",
    tasks=_tasks,
    needs=("tables",),
    options=(
        Option("compare_shells", "switch", "rate each combination of shells against all of them"),
    ),
    wanted=lambda plan: plan.settings.compare_shells,
    reason_to_skip=_reason_to_skip,
    tables=(Table("shellstats", "Each combination of shells against all of them"),),
    methods=(
        "Combinations of shells were compared by the SNR of QA and by angular error [@daianu2015]."
    ),
    sections=(Section("tables", "Comparison of shells", "charts:shell_comparison"),),
)
