"""Deciding what happens to a subject's earlier results when its scans are run again.

Each scan is given as its record, which is that of a failure if the scan could not be planned. A
mistake in the input never discards finished work: that stays, and is current once the input is
mended. Until then, the group level sees that its inputs have changed.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote, urlparse

from hydiprep.bids import names
from hydiprep.bids.provenance import RawData
from hydiprep.bids.records import Record, load_record, record_path, subject_records
from hydiprep.errors import InputError, UsageError
from hydiprep.io.stamps import content_checksum
from hydiprep.io.text import read_json


def require_same_dataset(out_dir: Path, bids_dir: Path, subjects: Sequence[str]) -> None:
    """Raise `UsageError` if the output folder holds these subjects from another dataset.

    A dataset under another path or name is the same one if any of its images is unchanged.
    """
    raw, linked = RawData(bids_dir), _linked_dataset(out_dir)
    strangers = []
    for subject in subjects:
        for record in subject_records(out_dir, subject):
            if record.problem:
                continue
            if record.inputs.get("dataset") == raw.origin:
                return
            is_same = raw.has_an_image_of(record)
            if not record.inputs and linked and linked != bids_dir:
                is_same = _has_same_image(record, linked, bids_dir)
            if is_same:
                return
            if is_same is False:
                strangers.append(record)
    if strangers and not _shares_other_scans(out_dir, raw, strangers[0]):
        origin = strangers[0].inputs.get("dataset", {}).get("location", linked)
        raise UsageError(
            f"{out_dir} holds the results of another dataset ({origin}), whose"
            f" {strangers[0].prefix} has other images than that of {bids_dir}. Use another output"
            " folder. If the images were replaced on purpose, delete that subject's results first."
        )


def _linked_dataset(out_dir: Path) -> Path | None:
    """Return the dataset of the last run, which is all that releases before 1.2 noted."""
    try:
        link = read_json(out_dir / "dataset_description.json")["DatasetLinks"]["raw"]
    except (InputError, KeyError):
        return None
    return Path(unquote(urlparse(link).path))


def _has_same_image(record: Record, earlier: Path, now: Path) -> bool | None:
    for source in record.sources:
        if (earlier / source).exists() and (now / source).exists():
            return content_checksum(earlier / source) == content_checksum(now / source)
    return None


def _shares_other_scans(out_dir: Path, raw: RawData, stranger: Record) -> bool:
    """Whether any other result of a scan's dataset belongs to this dataset too."""
    for folder in out_dir.glob("sub-*/"):
        for record in subject_records(out_dir, folder.name.removeprefix("sub-")):
            is_sibling = record.inputs.get("dataset") == stranger.inputs.get("dataset")
            if is_sibling and raw.has_an_image_of(record):
                return True
    return False


def reason_to_keep(
    out_dir: Path, scan: Record, scans: Sequence[Record], bids_dir: Path
) -> str | None:
    """Return why a scan must not replace the finished results of an earlier run, or None.

    ``scans`` are all those of its subject in this run.
    """
    for earlier in at_stake(out_dir, scan):
        mistake = _mistake(earlier, scans, bids_dir)
        if mistake:
            return f"{scan.error or mistake} Its earlier results were left as they are."
    namesake = load_record(out_dir, scan.prefix)
    if not namesake or namesake.problem:
        return None
    is_of_other_runs = not set(namesake.sources) & set(scan.sources)
    if is_of_other_runs and not _gone(namesake.sources, bids_dir):
        return scan.error or (
            f"this name already holds the results of {namesake.sources[0]}. Use another output"
            " folder for this selection."
        )
    return None


def at_stake(out_dir: Path, scan: Record) -> list[Record]:
    """Return the finished results that were made from any of a scan's runs."""
    finished = (record for record in _of_subject(out_dir, scan) if not record.problem)
    return [record for record in finished if set(record.sources) & set(scan.sources)]


def _mistake(earlier: Record, scans: Sequence[Record], bids_dir: Path) -> str | None:
    """Return the fault in the input, if any, for which finished results cannot be made again."""
    related = [scan for scan in scans if set(scan.sources) & set(earlier.sources)]
    for scan in related:
        # Results of releases before 1.2 cannot show that their input changed, so they do not stay.
        if scan.status == "failed" and (earlier.inputs or _unfetched(scan.sources, bids_dir)):
            return scan.error
    # A plan goes on without a field map or a T1w that it cannot read, and would give other results.
    return RawData(bids_dir).why_unreadable(earlier) if related else None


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
        if not record.problem and _mistake(record, scans, bids_dir):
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
