"""What may become of a subject's earlier results, when its scans are run again.

Each scan is given as its record: as planned, or as failed if it could not be planned.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from hydiprep.bids import names
from hydiprep.bids.records import Record, load_record, record_path, subject_records


def reason_to_keep(out_dir: Path, scan: Record, bids_dir: Path) -> str | None:
    """Return why a scan must leave the finished results that it would replace alone, if so."""
    if scan.status == "failed" and _unfetched(scan.sources, bids_dir):
        finished = (record for record in _of_subject(out_dir, scan) if not record.problem)
        if any(set(record.sources) & set(scan.sources) for record in finished):
            return f"{scan.error} Its earlier results were left as they are."
    earlier = load_record(out_dir, scan.prefix)
    if (
        earlier
        and not earlier.problem
        and not set(earlier.sources) & set(scan.sources)
        and not _gone(earlier.sources, bids_dir)
    ):
        return (
            f"this name already holds the results of {earlier.sources[0]}. Use another output"
            " folder for this selection."
        )
    return None


def retire_regrouped(out_dir: Path, scans: Sequence[Record], bids_dir: Path) -> list[str]:
    """Set aside, and name, one subject's results whose runs are gone or now grouped otherwise.

    Only the sessions of ``scans`` are touched: another may just not be staged here.
    """
    present = [scan for scan in scans if not _unfetched(scan.sources, bids_dir)]
    sources = {source for scan in present for source in scan.sources}
    sessions = {names.entities(scan.prefix).get("ses") for scan in present}
    retired = []
    for record in _of_subject(out_dir, scans[0]):
        if any(scan.prefix == record.prefix for scan in scans):
            continue
        staged = names.entities(record.prefix).get("ses") in sessions
        vanished = staged and _gone(record.sources, bids_dir)
        if vanished or sources & set(record.sources) or not (record.sources or record.files):
            Record(record.prefix, "failed").supersede(out_dir)
            record_path(out_dir, record.prefix).unlink()
            retired.append(record.prefix)
    return retired


def _of_subject(out_dir: Path, scan: Record) -> list[Record]:
    return subject_records(out_dir, names.entities(scan.prefix)["sub"])


def _gone(sources: Sequence[str], bids_dir: Path) -> bool:
    return not all(os.path.lexists(bids_dir / source) for source in sources)


def _unfetched(sources: Sequence[str], bids_dir: Path) -> bool:
    return any((bids_dir / s).is_symlink() and not (bids_dir / s).exists() for s in sources)
