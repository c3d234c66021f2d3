"""Deciding what happens to a subject's earlier results when its scans are run again.

Each scan is given as its record, which is that of a failure if the scan could not be planned.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from hydiprep.bids import names
from hydiprep.bids.records import Record, load_record, record_path, subject_records


def reason_to_keep(out_dir: Path, scan: Record, bids_dir: Path) -> str | None:
    """Return why a scan must not replace the finished results of an earlier run, or None."""
    if scan.status == "failed" and _unfetched(scan.sources, bids_dir):
        finished = (record for record in _of_subject(out_dir, scan) if not record.problem)
        if any(set(record.sources) & set(scan.sources) for record in finished):
            return f"{scan.error} Its earlier results were left as they are."
    earlier = load_record(out_dir, scan.prefix)
    if not earlier or earlier.problem:
        return None
    is_of_other_runs = not set(earlier.sources) & set(scan.sources)
    if is_of_other_runs and not _gone(earlier.sources, bids_dir):
        return (
            f"this name already holds the results of {earlier.sources[0]}. Use another output"
            " folder for this selection."
        )
    return None


def retire_regrouped(out_dir: Path, scans: Sequence[Record], bids_dir: Path) -> list[str]:
    """Set aside a subject's results whose runs are gone, or are now grouped differently.

    Runs count as gone only in the sessions of ``scans``, because another session may simply not
    have been copied to this machine. Return the prefixes of the results that were set aside.
    """
    present = [scan for scan in scans if not _unfetched(scan.sources, bids_dir)]
    sources = {source for scan in present for source in scan.sources}
    sessions = {names.entities(scan.prefix).get("ses") for scan in present}
    retired = []
    for record in _of_subject(out_dir, scans[0]):
        if any(scan.prefix == record.prefix for scan in scans):
            continue
        is_session_present = names.entities(record.prefix).get("ses") in sessions
        has_vanished = is_session_present and _gone(record.sources, bids_dir)
        is_regrouped = bool(sources & set(record.sources))
        is_empty = not (record.sources or record.files)
        if has_vanished or is_regrouped or is_empty:
            Record(record.prefix, "failed").supersede(out_dir)
            record_path(out_dir, record.prefix).unlink()
            retired.append(record.prefix)
    return retired


def _of_subject(out_dir: Path, scan: Record) -> list[Record]:
    return subject_records(out_dir, names.entities(scan.prefix)["sub"])


def _gone(sources: Sequence[str], bids_dir: Path) -> bool:
    return not all(os.path.lexists(bids_dir / source) for source in sources)


def _unfetched(sources: Sequence[str], bids_dir: Path) -> bool:
    """Whether any source is a link without a target, as in a DataLad dataset before ``get``."""
    paths = [bids_dir / source for source in sources]
    return any(path.is_symlink() and not path.exists() for path in paths)
