"""Finding a cohort's scans: those whose results are whole and current, and all the others."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hydiprep.bids import names
from hydiprep.bids.dataset import Dataset, listing
from hydiprep.bids.participants import Participants
from hydiprep.bids.provenance import RawData
from hydiprep.bids.records import Record, subject_records
from hydiprep.bids.replacement import require_same_dataset
from hydiprep.cohort.tables.decided import idle_decisions
from hydiprep.cohort.tables.members import (
    NO_DIFFUSION_SCAN,
    ONLY_LISTED,
    SESSION,
    Cohort,
    Member,
    ids_of,
    session_of,
)
from hydiprep.cohort.tables.numbers import standardise_numbers
from hydiprep.cohort.tables.pooling import keep_apart, pooling_findings
from hydiprep.cohort.tables.quality import with_quality_figures
from hydiprep.cohort.tables.traits import one_spelling
from hydiprep.cohort.wording import in_words
from hydiprep.decisions import Decisions, Ruling
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.io.stamps import Stamp
from hydiprep.io.tables import column_key
from hydiprep.io.text import read_json

# What missing.tsv calls a scan that cannot be used, by the status in its record.
_STATUS = {"running": "unfinished", "done": "incomplete", "failed": "failed"}
_QUALITY_FILES = ("desc-qc_metrics.json", "desc-registration_metrics.json")


class _Scan(NamedTuple):
    """A scan that the cohort should have. One with a ``status`` cannot be used, for a reason."""

    record: Record
    status: str | None = None
    reason: str | None = None
    quality: dict[str, Any] | None = None
    is_unchecked: bool = False  # Its raw data are not at hand.
    ruling: Ruling = Ruling()


def gather_cohort(
    dataset: Dataset,
    out_dir: Path,
    wanted: Sequence[str],
    sessions: Sequence[str],
    site_column: str | None,
    include_failed: bool = False,
    decisions: Decisions | None = None,
) -> Cohort:
    """Read the records and traits of a dataset's scans.

    Parameters
    ----------
    dataset : Dataset
    out_dir : Path
        The results of the participant level.
    wanted, sessions : sequence of str
        The labels of the subjects and sessions to take. If there are none, all are taken.
    site_column : str or None
        The column that gives each scan's site, if it is not ``site``.
    include_failed : bool
        Whether scans whose verdict is ``fail`` will be used, and so must be like the others.
    decisions : Decisions, optional
    """
    decisions = decisions or Decisions()
    participants = Participants(dataset.root)
    subjects, absent = _subjects(dataset, out_dir, wanted, participants)
    require_same_dataset(out_dir, dataset.root, subjects)
    finder = _Finder(dataset, out_dir, participants)
    scans = [scan for subject in subjects for scan in finder.scans(subject)]
    processed = [scan.record for scan in scans if scan.status != "missing"]
    decisions.require_matches(processed, dataset.root)
    scans = [_judged(scan, decisions) for scan in scans]
    if sessions:
        scans = [scan for scan in scans if session_of(scan.record) in sessions]

    traits = [participants.traits(scan.record.prefix) for scan in scans]
    in_study = [row for scan, row in zip(scans, traits, strict=True) if not scan.ruling.is_excluded]
    unusable_columns = standardise_numbers(in_study) | participants.conflicts
    spellings = [row.get(column_key(site_column or "site")) for row in traits]
    usual_spelling, findings = one_spelling(filter(None, spellings))
    findings += _findings(scans, participants)
    findings += idle_decisions(decisions, [(own.record, own.ruling, own.status) for own in scans])

    members, set_aside = [], []
    for scan, row, spelling in zip(scans, traits, spellings, strict=True):
        site = usual_spelling.get(spelling or "")
        member = Member(scan.record, site, row, scan.quality or {}, ruling=scan.ruling)
        if scan.status and scan.quality is not None:
            set_aside.append(member)
        if scan.status:
            ids = ids_of(scan.record.prefix, site)
            absent.append(ids | {"status": scan.status, "reason": scan.reason})
        else:
            members.append(member)

    columns = list(dict.fromkeys(column for row in traits for column in row))
    levels = participants.levels
    if SESSION not in columns:
        # Session labels are categories, even if they are written as numbers.
        levels[SESSION] = sorted({member.session for member in members if member.session})
    about_columns = (columns, levels, findings, participants.units, unusable_columns)
    cohort = Cohort(out_dir, members, absent, site_column, *about_columns, set_aside, decisions)
    cohort = with_quality_figures(keep_apart(cohort, include_failed))
    cohort.findings.extend(pooling_findings(cohort.members))
    return cohort


def _judged(scan: _Scan, decisions: Decisions) -> _Scan:
    """Return a scan with its ruling. Results that lack other volumes than it says are outdated."""
    if scan.status == "missing":
        return scan._replace(**_ruling_on_unprocessed(scan.record, decisions))
    ruling = decisions.ruling(scan.record)
    scan = scan._replace(ruling=ruling)
    if ruling.is_excluded:
        return scan._replace(status="excluded", reason=ruling.reason)
    if not scan.status and ruling.dropped != scan.record.dropped:
        reason = (
            f"it was processed without {_volumes(scan.record.dropped)}, but the decisions drop"
            f" {_volumes(ruling.dropped)}. Run the participant level with the same decisions"
        )
        if not scan.record.dropped:
            reason = f"it still has {_volumes(ruling.dropped)}, which a decision drops"
        return scan._replace(status="outdated", reason=reason)
    return scan


def _ruling_on_unprocessed(session: Record, decisions: Decisions) -> dict[str, Any]:
    """A session without results counts as excluded if each of its runs is, under any name."""
    shared = set.intersection(*({*names.entities(run).items()} for run in session.runs or [""]))
    merged = replace(session, prefix=names.prefix(names.entities(session.prefix) | dict(shared)))
    ruling = decisions.ruling(merged)
    if ruling.is_excluded:
        return {"ruling": ruling, "status": "excluded", "reason": ruling.reason}
    return {"ruling": ruling}


def _volumes(dropped: dict[str, str]) -> str:
    phrases = [f"volumes {own} of {Path(run).name}" for run, own in dropped.items()]
    return in_words(phrases).replace("volumes all", "all volumes") or "none"


def read_quality(out_dir: Path, record: Record) -> dict[str, Any]:
    """Return a finished scan's quality figures, with those of its registration."""
    quality: dict[str, Any] = {}
    for path in filter(None, (record.find(out_dir, name) for name in _QUALITY_FILES)):
        quality |= read_json(path)
    return quality


def _subjects(
    dataset: Dataset, out_dir: Path, wanted: Sequence[str], participants: Participants
) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the subjects' labels, and a row of missing.tsv for each whose label is not valid."""
    processed = {path.parent.name.removeprefix("sub-") for path in out_dir.glob("sub-*/log")}
    labels = dataset.subjects(wanted, elsewhere=processed)
    if not wanted:
        labels = sorted({*labels, *participants.subjects})
    subjects, refused = [], []
    for label in labels:
        name = f"sub-{label}"
        if problem := names.folder_problem(name):
            refused.append(
                {"participant_id": name, "scan": name, "status": "failed", "reason": problem}
            )
        else:
            subjects.append(label)
    return subjects, refused


def _findings(scans: list[_Scan], participants: Participants) -> Iterator[Finding]:
    unlisted = [own.record.prefix for own in scans if participants.lacks_row(own.record.prefix)]
    if unlisted:
        yield finding("session-not-listed", scans=listing(unlisted))
    unchecked = [scan.record.prefix for scan in scans if scan.is_unchecked]
    if unchecked:
        yield finding("raw-data-not-at-hand", scans=listing(unchecked))
    if participants.short_rows:
        yield finding("row-short", rows=listing(participants.short_rows, 5))
    if copies := _copies([scan.record for scan in scans if not scan.status]):
        yield finding("image-used-twice", scans=listing(copies, 5))
    if participants.other_rows:
        yield finding("row-not-a-subject", rows=listing(participants.other_rows))


def _copies(records: list[Record]) -> list[str]:
    """Name each set of subjects or sessions that were made from one and the same image."""
    visits = defaultdict(list)
    for record in records:
        stamps = record.inputs.get("files", {})
        visit = {key: names.entities(record.prefix).get(key) for key in ("sub", "ses")}
        for stamp in (Stamp(*stamps[source]) for source in record.sources if source in stamps):
            visits[stamp.size, stamp.content].append(names.join(visit))
    distinct = (list(dict.fromkeys(own)) for own in visits.values())
    return list(dict.fromkeys(" = ".join(own[:5]) for own in distinct if len(own) > 1))


class _Finder:
    def __init__(self, dataset: Dataset, out_dir: Path, participants: Participants) -> None:
        self._dataset = dataset
        self._out_dir = out_dir
        self._participants = participants
        self._raw = RawData(dataset.root)

    def scans(self, subject: str) -> Iterator[_Scan]:
        """Yield the subject's scans that were processed, and then those that were not."""
        folder = self._dataset.root / f"sub-{subject}"
        records = subject_records(self._out_dir, subject)
        for record in records:
            images = [self._dataset.root / source for source in record.sources]
            chosen = self._dataset.select(images, "dwi")
            if len(chosen) == len(images):
                yield self._inspect(record)
            elif chosen:
                yield _Scan(record, "outdated", "it was merged with a run that the filter excludes")

        processed_sessions = {session_of(record) for record in records}
        dwi_folders = [*folder.glob("dwi"), *sorted(folder.glob("ses-*/dwi"))]
        for parent in (dwi_folder.parent for dwi_folder in dwi_folders):
            session = names.entities(parent.name).get("ses")
            problem = names.folder_problem(parent.name)
            if problem or session not in processed_sessions:
                placeholder = self._placeholder(parent, {"sub": subject, "ses": session})
                yield _Scan(placeholder, "missing", problem or "it has not been processed")
        if not dwi_folders and not records:
            reason = NO_DIFFUSION_SCAN if folder.is_dir() else ONLY_LISTED
            yield _Scan(Record(folder.name), "missing", reason)

    def _placeholder(self, folder: Path, entities: dict[str, str | None]) -> Record:
        """Stand for a session that has no record. Decisions may name its runs."""
        images = sorted(folder.glob("dwi/*_dwi.nii*"))
        sources = [path.relative_to(self._dataset.root).as_posix() for path in images]
        return Record(names.join(entities), sources=sources)

    def _inspect(self, record: Record) -> _Scan:
        """Only a scan's tables must still exist. Its images may have been deleted."""
        if record.problem:
            return _Scan(record, _STATUS[record.status], record.problem)
        state = self._raw.state_of(record)
        if not state.is_usable:
            return _Scan(record, "outdated", state.reason)
        if self._was_withdrawn(record):
            return _Scan(record, "outdated", "its subject is no longer in the dataset")
        damaged = record.missing_files(self._out_dir, "_scalarstats.tsv")
        if damaged:
            reason = f"{damaged[0]} is gone or cut short. Run the participant level again."
            return _Scan(record, "incomplete", reason)
        try:
            quality = read_quality(self._out_dir, record)
        except InputError as error:
            return _Scan(record, "incomplete", str(error))
        return _Scan(record, quality=quality, is_unchecked=state.kind == "unchecked")

    def _was_withdrawn(self, record: Record) -> bool:
        """Without any images, the folders and participants.tsv show who is in the study."""
        subject, listed = names.entities(record.prefix)["sub"], self._participants.subjects
        if subject in listed or (self._dataset.root / f"sub-{subject}").is_dir():
            return False
        return bool(listed) or any(self._dataset.root.glob("sub-*/"))
