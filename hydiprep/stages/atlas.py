"""Label images in template space."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydiprep.bids import names
from hydiprep.errors import InputError
from hydiprep.options import Option
from hydiprep.settings import Settings
from hydiprep.stages.labels import import_task
from hydiprep.stages.spec import Comparison, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.records import Record
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


def atlas_name(path: Path) -> str:
    return names.label_for_image(path, "atlas", "seg")


def _check_settings(settings: Settings) -> None:
    from hydiprep.anatomy.labels.naming import find_label_table, read_labels
    from hydiprep.bids.supplied import RESERVED_NAMES
    from hydiprep.io.images import Image

    taken = set(RESERVED_NAMES)
    for atlas in settings.atlas:
        Image(atlas).verify()
        table = find_label_table(atlas)
        if table is None:
            raise InputError(atlas, f"has no label table. Put {names.stem(atlas)}.tsv beside it.")
        read_labels(table)
        name = atlas_name(atlas)
        if name in taken:
            raise InputError(atlas, f"would be named {name}, which is taken. Rename it.")
        taken.add(name)


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    transform = {"transform_file": ("registration", "from_template_file")}
    for path in plan.settings.atlas:
        yield import_task(atlas_name(path), path, transform, in_template=True)


def _methods(scan: FinishedScan) -> Iterator[str]:
    for path in map(Path, scan.record.settings["atlas"]):
        if scan.record.find(scan.out_dir, f"seg-{atlas_name(path)}_dseg.json"):
            yield (
                f"The atlas {atlas_name(path)} ({path.name}) was carried from the template into"
                " each scan."
            )


def _facts(scan: FinishedScan) -> dict[str, Any]:
    contents = {}
    for name in (atlas_name(Path(path)) for path in scan.record.settings["atlas"]):
        if scan.record.find(scan.out_dir, f"seg-{name}_dseg.json"):
            contents[name] = scan.sidecar(f"labels_{name}", "_dseg.json")["Content"]
    return {"atlases": contents}


def _comparisons(records: Sequence[Record]) -> Iterator[Comparison]:
    """Compare each atlas by its content, because two different ones can have one name."""
    for name in sorted({name for own in records for name in own.protocol.get("atlases", ())}):
        yield Comparison(
            f"atlas_{name}",
            partial(_content, name),
            f"the tables of {name}; run every scan with one atlas",
            alike="cohort",
            segmentations=(name,),
        )


def _content(name: str, record: Record, quality: Mapping[str, Any]) -> str | None:
    content = record.protocol.get("atlases", {}).get(name)
    template = record.protocol.get("template")
    return f"{content} in {template}" if content and template else content


STAGE = Stage(
    name="atlas",
    title="Atlases",
    work="hydiprep.interfaces:ImportLabels",
    tasks=_tasks,
    needs=("registration",),
    options=(
        Option(
            "atlas",
            "path",
            "label images in template space, each with its TSV",
            metavar="FILE",
            nargs="+",
        ),
    ),
    check_settings=_check_settings,
    wanted=lambda plan: bool(plan.settings.atlas),
    gives_labels=True,
    methods=_methods,
    facts=_facts,
    further_comparisons=_comparisons,
)
