"""Drawing a scan's figures. One that cannot be drawn leaves a note, and costs nothing else."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, get_args

from hydiprep.bids import names
from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record
from hydiprep.errors import InputError, explain
from hydiprep.io.atomic import write_bytes, write_json
from hydiprep.io.stamps import file_length
from hydiprep.io.text import read_json
from hydiprep.report import panels
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults
from hydiprep.stages import all_stages
from hydiprep.stages.spec import Part, Table

_LOG = logging.getLogger("hydiprep")
_MOST_ROWS = 200  # of a table that is shown as it is
Draw = Callable[[ScanResults], Iterable[Panel]]


def declared_sections() -> dict[str, Draw]:
    """Return what draws each section of the stages, by its title and in the order of the page."""
    parts: dict[str, dict[str, Draw]] = {part: {} for part in get_args(Part)}
    for stage in all_stages():
        for section in stage.sections:
            parts[section.part][section.title] = resolve_name(f"hydiprep.report.{section.draw}")
        for table in stage.tables:
            if table.title:
                parts["tables"][table.title] = partial(_plain_tables, table)
    return {title: draw for part in parts.values() for title, draw in part.items()}


def part_of(title: str) -> str:
    """Return the part of the page to which a section belongs."""
    sections = (section for stage in all_stages() for section in stage.sections)
    return next((section.part for section in sections if section.title == title), "tables")


def _plain_tables(table: Table, scan: ScanResults) -> Iterator[Panel]:
    for ending in scan.endings(f"_{table.suffix}.tsv"):
        rows = scan.table(names.stem(ending))
        caption = f"{table.description}, from {ending}."
        if len(rows) > _MOST_ROWS:
            caption += f" These are the first {_MOST_ROWS} of its {len(rows)} rows."
        if rows:
            cells = [list(row.values()) for row in rows[:_MOST_ROWS]]
            yield panels.table(list(rows[0]), cells, caption)


def draw_figures(
    out_dir: Path, record: Record, each: Callable[..., Iterable[list[Panel]]] = map
) -> None:
    """``each`` is like `map`, and may draw the sections side by side."""
    scan, index = ScanResults(out_dir, record), ScanFolder(out_dir, record.prefix).figure_index

    declared = declared_sections()

    def attempt(title: str) -> list[Panel]:
        try:
            return list(declared[title](scan))
        except NotMade:
            return []
        except Exception as error:
            _LOG.exception("the figure %r could not be drawn", title)
            return [panels.note(f"This figure could not be drawn: {explain(error)}")]

    # The slowest come late in the page. Begun last, they would leave the other cores idle.
    sections: list[dict[str, Any]] = []
    backwards = list(each(attempt, list(reversed(declared))))
    for title, drawn in zip(declared, reversed(backwards), strict=True):
        for number, picture in enumerate(pictures(drawn), start=1):
            path = picture_path(out_dir, record.prefix, title, number)
            picture["bytes"] = len(picture["image"])
            picture["image"] = write_bytes(path, picture["image"]).name
        if drawn:
            sections.append({"title": title, "panels": drawn})
    write_json(index, {"sections": sections})
    current = {own["image"] for section in sections for own in pictures(section["panels"])}
    for path in ScanFolder(out_dir, record.prefix).files(index.parent):
        if path.name.endswith("_figure.webp") and path.name not in current:
            path.unlink()


def picture_path(out_dir: Path, prefix: str, section: str, number: int = 1) -> Path:
    name = f"{prefix}_desc-{names.label(section.title())}{number}_figure.webp"
    return ScanFolder(out_dir, prefix).figures / name


def are_drawn(out_dir: Path, prefix: str) -> bool:
    """Whether a scan has its figures, and none of them is damaged."""
    index = ScanFolder(out_dir, prefix).figure_index
    try:
        drawn = [panel for section in read_json(index)["sections"] for panel in section["panels"]]
    except InputError:
        return False
    return all(
        file_length(index.with_name(own["image"])) == own.get("bytes") for own in pictures(drawn)
    )


def pictures(drawn: Iterable[Panel]) -> list[dict[str, Any]]:
    """Return the parts of panels that hold an image. Before release 1.2, each tile had its own."""
    parts = (part for panel in drawn for part in (panel, *panel.get("tiles", ())))
    return [part for part in parts if "image" in part]
