"""A subject's page."""

from pathlib import Path
from typing import Any

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record, subject_records
from hydiprep.errors import InputError
from hydiprep.io.text import read_json
from hydiprep.report import panels
from hydiprep.report.citations import readable
from hydiprep.report.figures import pictures
from hydiprep.report.pages import data_uri, write_page

_IMAGE_BUDGET = 6_500_000  # bytes; in base64, and with the text, that stays under 10 MB


def write_subject_report(out_dir: Path, subject: str) -> Path:
    records = subject_records(out_dir, subject)
    scans = [
        {
            "record": record,
            "sections": _sections(out_dir, record, _IMAGE_BUDGET // len(records)),
            "methods": readable(record.methods),
        }
        for record in records
    ]
    return write_page(
        out_dir / f"sub-{subject}.html", "subject.html", title=f"sub-{subject}", scans=scans
    )


def _sections(out_dir: Path, record: Record, budget: int) -> list[dict[str, Any]]:
    """Load the figures. If many scans share the page, the bulkiest stay on disk only."""
    if record.problem:
        return []
    index = ScanFolder(out_dir, record.prefix).figure_index
    try:
        sections = read_json(index)["sections"]
        images = [
            [index.with_name(part["image"]).read_bytes() for part in pictures(s["panels"])]
            for s in sections
        ]
    except (InputError, OSError):
        return [
            {
                "title": "Figures",
                "panels": [
                    panels.note("The figures are missing. Run with --reports-only to draw them.")
                ],
            }
        ]
    for section, own in sorted(
        zip(sections, images, strict=True), key=lambda pair: sum(map(len, pair[1]))
    ):
        budget -= sum(map(len, own))
        if budget < 0:
            section["panels"] = [
                panels.note(
                    "Left out to keep this page small; the pictures are in"
                    f" {index.parent.relative_to(out_dir)}."
                )
            ]
        for part, image in zip(pictures(section["panels"]), own, strict=False):
            part["image"] = data_uri(image)
    return sections
