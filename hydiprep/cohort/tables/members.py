"""The scans that make up a cohort, and those that are missing from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hydiprep.bids import names
from hydiprep.bids.dataset import Dataset, listing
from hydiprep.bids.participants import read_levels, read_participants, read_sessions
from hydiprep.bids.records import Record, subject_records
from hydiprep.cohort.tables.traits import one_spelling
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import Row, column_key
from hydiprep.io.text import read_json

ID_COLUMNS = ("participant_id", "session_id", "site", "scan")
SESSION = "session"
# What missing.tsv calls a scan that cannot be used, by the status in its record.
_STATUS = {"running": "unfinished", "done": "incomplete", "failed": "failed"}
_QUALITY_FILES = ("desc-qc_metrics.json", "desc-registration_metrics.json")


@dataclass(frozen=True)
class Member:
    """A scan that has results.

    Attributes
    ----------
    record : Record
    site : str or None
    traits : dict
        Its row of participants.tsv, together with its row of sessions.tsv.
    quality : dict
        Its quality figures, including those of its registration.
    """

    record: Record
    site: str | None
    traits: Row
    quality: dict[str, Any]

    @property
    def subject(self) -> str:
        return names.entities(self.record.prefix)["sub"]

    @property
    def session(self) -> str | None:
        return _session_of(self.record)

    def value(self, column: str) -> str | None:
        """Return a trait. ``session`` is the session's label, unless a table has such a column."""
        if column == SESSION and column not in self.traits:
            return self.session
        return self.traits.get(column)

    @property
    def ids(self) -> dict[str, str | None]:
        """Its cells in the `ID_COLUMNS`."""
        return _ids(self.record.prefix, self.site)

    @property
    def shortfall(self) -> dict[str, Any] | None:
        """Its row of missing.tsv, if it finished without all the results that were planned."""
        failure = self.quality.get("Failure")
        if not failure:
            return None
        reason = f"registration failed ({failure}), so it has no template regions or maps"
        return self.ids | {"status": "partial", "reason": reason}


@dataclass(frozen=True)
class Cohort:
    """The scans on which the group level works.

    Attributes
    ----------
    out_dir : Path
    members : list of Member
    absent : list of dict
        The `ID_COLUMNS`, ``status`` and ``reason`` of each scan that has no usable results.
    site_column : str or None
        The column of the sites, as the user named it.
    columns : list of str
        The columns of the members' traits.
    levels : dict
        The levels of each column that the dataset describes as categories.
    findings : list of Finding
        What was found while participants.tsv and sessions.tsv were read.
    """

    out_dir: Path
    members: list[Member]
    absent: list[dict[str, Any]]
    site_column: str | None
    columns: list[str]
    levels: dict[str, list[str]]
    findings: list[Finding]

    @property
    def missing(self) -> list[dict[str, Any]]:
        """The rows of missing.tsv: the absent scans, and then those that lack some results."""
        partial = [member.shortfall for member in self.members if member.shortfall]
        return [*self.absent, *partial]


class _Scan(NamedTuple):
    """A scan that the cohort should have, before its results are examined."""

    record: Record
    has_run: bool  # If not, the record is a placeholder that gives the reason.
    traits: Row
    is_unlisted: bool  # Its subject has a sessions.tsv, but that has no row for it.


def prefixes_of(members: Iterable[Member]) -> list[str]:
    """Return the BIDS prefix of each scan."""
    return [member.record.prefix for member in members]


def gather_cohort(
    dataset: Dataset,
    out_dir: Path,
    wanted: Sequence[str],
    sessions: Sequence[str],
    site_column: str | None,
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
    """
    scans = list(_expected_scans(dataset, out_dir, wanted, sessions))
    site_key = column_key(site_column or "site")
    spellings = [scan.traits.get(site_key) for scan in scans]
    usual_spelling, findings = one_spelling(filter(None, spellings))
    unlisted = [scan.record.prefix for scan in scans if scan.is_unlisted]
    if unlisted:
        findings.append(finding("session-not-listed", scans=listing(unlisted)))

    members, absent = [], []
    columns: dict[str, None] = {}
    for scan, spelling in zip(scans, spellings, strict=True):
        columns |= dict.fromkeys(scan.traits)
        site = usual_spelling.get(spelling or "")
        problem, quality = _inspect(out_dir, scan.record)
        if problem:
            status = _STATUS[scan.record.status] if scan.has_run else "missing"
            absent.append(_ids(scan.record.prefix, site) | {"status": status, "reason": problem})
        else:
            members.append(Member(scan.record, site, scan.traits, quality))

    levels = read_levels(dataset.root)
    if SESSION not in columns:
        # Session labels are categories, even if they are written as numbers.
        levels[SESSION] = sorted({member.session for member in members if member.session})
    return Cohort(out_dir, members, absent, site_column, list(columns), levels, findings)


def _expected_scans(
    dataset: Dataset, out_dir: Path, wanted: Sequence[str], sessions: Sequence[str]
) -> Iterator[_Scan]:
    participants = read_participants(dataset.root)
    subjects = dataset.subjects(wanted)
    if not wanted:
        subjects = sorted({*subjects, *participants})
    for subject in subjects:
        session_rows = read_sessions(dataset.root, subject)
        # A session that sessions.tsv does not list must not inherit its columns from the subject.
        empty_row: Row = {}
        for row in session_rows.values():
            empty_row |= dict.fromkeys(row)
        for record, has_run in _records(dataset.root, out_dir, subject):
            session = _session_of(record) or ""
            if sessions and session not in sessions:
                continue
            traits = participants.get(subject, {}) | session_rows.get(session, empty_row)
            is_unlisted = bool(empty_row and session) and session not in session_rows
            yield _Scan(record, has_run, traits, is_unlisted)


def _records(root: Path, out_dir: Path, subject: str) -> Iterator[tuple[Record, bool]]:
    """Yield a subject's records with True, and a placeholder with False for each missing one."""
    folder = root / f"sub-{subject}"
    if not folder.is_dir():
        yield Record(folder.name, "failed", "only participants.tsv has it"), False
        return
    records = subject_records(out_dir, subject)
    for record in records:
        yield record, True
    processed_sessions = {_session_of(record) for record in records}
    dwi_folders = [*folder.glob("dwi"), *sorted(folder.glob("ses-*/dwi"))]
    for dwi_folder in dwi_folders:
        session = names.entities(dwi_folder.parent.name).get("ses")
        if session not in processed_sessions:
            prefix = names.join({"sub": subject, "ses": session})
            yield Record(prefix, "failed", "it has not been processed"), False
    if not dwi_folders and not records:
        yield Record(folder.name, "failed", "it has no diffusion scan"), False


def _inspect(out_dir: Path, record: Record) -> tuple[str | None, dict[str, Any]]:
    """Return why a scan cannot be used, if so, and its quality figures.

    Only its tables must still exist. Its images may have been deleted.
    """
    if record.problem:
        return record.problem, {}
    deleted = record.missing_files(out_dir, "_scalarstats.tsv")
    if deleted:
        return f"{deleted[0]} is gone. Run the participant level again.", {}
    quality: dict[str, Any] = {}
    try:
        for name in _QUALITY_FILES:
            path = record.find(out_dir, name)
            if path:
                quality |= read_json(path)
    except InputError as error:
        return str(error), {}
    return None, quality


def _session_of(record: Record) -> str | None:
    return names.entities(record.prefix).get("ses")


def _ids(prefix: str, site: str | None) -> dict[str, str | None]:
    entities = names.entities(prefix)
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": names.join({"ses": entities.get("ses")}) or None,
        "site": site,
        "scan": prefix,
    }
