"""Label images from ``--derivatives``, made on the scan or on its anatomical image."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydiprep.errors import UsageError
from hydiprep.settings import Settings
from hydiprep.stages.spec import MASK, Port, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


def import_task(name: str, path: Path, needs: Mapping[str, Port], **inputs: Any) -> Task:
    """Return the task that brings one label image onto the scan's grid."""
    from hydiprep.anatomy.labels.naming import find_label_table

    table = find_label_table(path)
    inputs |= {"seg": name, "label_file": str(path), "table_file": table and str(table)}
    return Task(f"labels_{name}", {**MASK, **needs}, inputs)


def _check_settings(settings: Settings) -> None:
    for folder in settings.derivatives:
        if not folder.is_dir():
            raise UsageError(f"--derivatives {folder} is not a folder. Check the path.")


def _wanted(plan: Plan) -> bool:
    on_anatomy = plan.runs("anat") and any(anatomy.labels for anatomy in plan.anatomies)
    return bool(plan.label_images) or on_anatomy


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    for name, path in plan.label_images.items():
        yield import_task(name, path, {})
    if not plan.runs("anat"):
        return
    for anatomy in plan.anatomies:
        alignment = {"coregistration_file": (f"anat_{anatomy.space}", "quality_file")}
        for name, path in anatomy.labels.items():
            yield import_task(name, path, alignment)


def _methods(scan: FinishedScan) -> Iterator[str]:
    atlases = scan.record.protocol.get("atlases", {})
    for task in scan.record.stages:
        name = task.removeprefix("labels_")
        if name != task and name not in atlases and scan.sidecar(task, "_dseg.json").get("Content"):
            yield f"Regions were also taken from the supplied label image {name}."


STAGE = Stage(
    name="labels",
    title="Supplied labels",
    work="hydiprep.interfaces:ImportLabels",
    tasks=_tasks,
    methods=_methods,
    check_settings=_check_settings,
    wanted=_wanted,
    gives_labels=True,
)
