"""A methods paragraph, from the steps that really ran and the parameters in their sidecars."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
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


def write_citation(out_dir: Path, records: Sequence[Record]) -> None:
    """Write a paragraph for each way in which these scans were analysed."""
    scans = defaultdict(list)
    for record in records:
        if not record.problem:
            scans[record.methods].append(record.prefix)
    sections = [(listing(prefixes, _MOST_SCANS_NAMED), text) for text, prefixes in scans.items()]
    if sections:
        write_methods(out_dir, dict(sections))


def write_methods(out_dir: Path, sections: Mapping[str, str]) -> None:
    """Write texts under their headings, and the references that they cite."""
    parts = [f"## {heading}\n\n{text}" for heading, text in sections.items()]
    text = "\n\n".join(["# Methods", *parts])
    write_text(out_dir / "logs" / "CITATION.md", text + "\n")
    write_text(out_dir / "logs" / "CITATION.bib", bibtex(text))
