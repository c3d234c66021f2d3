"""A methods paragraph, from the steps that really ran and the parameters in their sidecars."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from hydiprep.bids.dataset import listing
from hydiprep.bids.records import Record
from hydiprep.bids.sidecar_reader import FinishedScan
from hydiprep.io.atomic import write_text
from hydiprep.report.citations import bibtex
from hydiprep.stages import all_stages

_MOST_SCANS_NAMED = 5  # in a heading


def methods_paragraph(scan: FinishedScan) -> str:
    """Return Markdown with Pandoc citations."""
    record = scan.record
    sentences = [
        f"Diffusion data ({record.protocol['description']}; b in s/mm²) were analysed with hydiprep"
        f" {record.version}, after Hybrid Diffusion Imaging [@wu2007]."
    ]
    for stage in all_stages():
        sentences += stage.sentences(scan)
    return " ".join(sentences)


def write_citation(out_dir: Path, records: Sequence[Record], closing: str = "") -> None:
    """Write a paragraph for each way in which these scans were analysed."""
    scans = defaultdict(list)
    for record in records:
        if not record.problem:
            scans[record.methods].append(record.prefix)
    if not scans:
        return
    sections = ["# Methods"]
    for paragraph, prefixes in scans.items():
        sections.append(f"## {listing(prefixes, _MOST_SCANS_NAMED)}\n\n{paragraph}")
    if closing:
        sections.append(f"## Cohort\n\n{closing}")
    text = "\n\n".join(sections)
    write_text(out_dir / "logs" / "CITATION.md", text + "\n")
    write_text(out_dir / "logs" / "CITATION.bib", bibtex(text))
