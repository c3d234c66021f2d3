"""A subject's page."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record, subject_records
from hydiprep.cohort.tables.gathering import read_quality
from hydiprep.cohort.tables.quality import METRICS
from hydiprep.decisions import Decisions
from hydiprep.errors import InputError
from hydiprep.io.text import read_json
from hydiprep.report import panels
from hydiprep.report.citations import readable
from hydiprep.report.figures import part_of, pictures
from hydiprep.report.pages import data_uri, write_page

_IMAGE_BUDGET = 6_000_000  # bytes; in base64, and with the text, that stays under 10 MB


def write_subject_report(out_dir: Path, subject: str, decisions: Decisions | None = None) -> Path:
    records, scans = subject_records(out_dir, subject), []
    for record in records:
        sections = _sections(out_dir, record, _IMAGE_BUDGET // len(records))
        summary = [own for own in sections if part_of(own["title"]) == "summary"]
        ruling = (decisions or Decisions()).ruling(record)
        codes = {found.code for found in record.findings}
        scans.append(
            {
                "record": record,
                "waived": ruling.waived,
                "decided": [r for r in ruling.rows if r.action != "waive" or r.target in codes],
                "figures": _key_figures(out_dir, record),
                "summary": [panel for section in summary for panel in section["panels"]],
                "sections": [section for section in sections if section not in summary],
                "methods": readable(record.methods),
            }
        )
    return write_page(
        out_dir / f"sub-{subject}.html", "subject.html", title=f"sub-{subject}", scans=scans
    )


def _key_figures(out_dir: Path, record: Record) -> list[tuple[str, float]]:
    quality = {}
    if not record.problem:
        with suppress(InputError):
            quality = read_quality(out_dir, record)
    return [(own.title, quality[own.key]) for own in METRICS if quality.get(own.key) is not None]


def _sections(out_dir: Path, record: Record, budget: int) -> list[dict[str, Any]]:
    """Load the figures. If many scans share the page, the bulkiest are linked and not held."""
    if record.problem:
        return []
    index = ScanFolder(out_dir, record.prefix).figure_index
    try:
        sections = read_json(index)["sections"]
        parts = pictures(panel for section in sections for panel in section["panels"])
        images = [index.with_name(part["image"]).read_bytes() for part in parts]
    except (InputError, OSError):
        note = panels.note("The figures are missing. Run with --reports-only to draw them.")
        return [{"title": "Figures", "panels": [note]}]
    for part, image in sorted(zip(parts, images, strict=True), key=lambda pair: len(pair[1])):
        budget -= len(image)
        link = quote(index.with_name(part["image"]).relative_to(out_dir).as_posix())
        part["image"] = data_uri(image) if budget >= 0 else link
    return sections
