"""``--reports-only``."""

from pathlib import Path

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record, subject_records
from hydiprep.decisions import Decisions
from hydiprep.errors import UsageError
from hydiprep.execution.logs import logging_to
from hydiprep.execution.subjects import SubjectFolder
from hydiprep.report.figures import draw_figures
from hydiprep.report.methods import write_citation


def rebuild_reports(out_dir: Path, subjects: list[str], decisions: Decisions) -> int:
    found: list[Record] = []
    status = 0
    for subject in subjects:
        if not (records := subject_records(out_dir, subject)):
            continue
        found += records
        folder = SubjectFolder(out_dir, subject, decisions)
        if refusal := folder.open():
            print(refusal)
            status = 1
            continue
        for record in records:
            if not record.problem:
                with logging_to(ScanFolder(out_dir, record.prefix)):
                    draw_figures(out_dir, record)
        folder.close()
        print(out_dir / f"sub-{subject}.html")
    if not found:
        raise UsageError(
            f"{out_dir} holds no results to report on. Run without --reports-only first."
        )
    write_citation(out_dir, found)
    return status
