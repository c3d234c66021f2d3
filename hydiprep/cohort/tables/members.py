"""Who is in a cohort, and who should be but is not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydiprep.bids import names
from hydiprep.bids.dataset import Dataset, listing
from hydiprep.bids.participants import read_levels, read_participants, read_sessions
from hydiprep.bids.records import Record, subject_records
from hydiprep.cohort.tables.traits import one_spelling
from hydiprep.errors import InputError
from hydiprep.io.tables import Row, column_key
from hydiprep.io.text import read_json

ID_COLUMNS = ("participant_id", "session_id", "site", "scan")
SESSION = "session"
_STATUS = {"running": "unfinished", "done": "incomplete", "failed": "failed"}


@dataclass(frozen=True)
class Member:
    """A finished scan. ``traits`` is its row of participants.tsv and of sessions.tsv."""

    record: Record
    site: str | None
    traits: Row
    quality: dict[str, Any]

    @property
    def subject(self) -> str:
        return names.entities(self.record.prefix)["sub"]

    @property
    def session(self) -> str | None:
        return names.entities(self.record.prefix).get("ses")

    def value(self, column: str) -> str | None:
        """Return a trait. ``session`` is the session's label, unless a table has such a column."""
        if column == SESSION and column not in self.traits:
            return self.session
        return self.traits.get(column)

    @property
    def ids(self) -> dict[str, str | None]:
        return _ids(self.record.prefix, self.site)

    @property
    def shortfall(self) -> dict[str, Any] | None:
        """The row of missing.tsv for a scan that finished without all that was planned."""
        if not (failure := self.quality.get("Failure")):
            return None
        reason = f"registration failed ({failure}), so it has no template regions or maps"
        return self.ids | {"status": "partial", "reason": reason}


@dataclass(frozen=True)
class Cohort:
    out_dir: Path
    members: list[Member]
    absent: list[dict[str, Any]]  # the ID columns, status and reason
    site_column: str | None  # as the user named it
    columns: list[str]  # of the traits
    levels: dict[str, list[str]]  # of the columns that are described as categories
    notes: list[str]  # on how the tables were read

    @property
    def missing(self) -> list[dict[str, Any]]:
        """The scans that are absent, and then those that lack some results."""
        return [*self.absent, *filter(None, (member.shortfall for member in self.members))]


def _ids(prefix: str, site: str | None) -> dict[str, str | None]:
    found = names.entities(prefix)
    values = f"sub-{found['sub']}", names.join({"ses": found.get("ses")}) or None, site, prefix
    return dict(zip(ID_COLUMNS, values, strict=True))


def gather_cohort(
    dataset: Dataset,
    out_dir: Path,
    wanted: Sequence[str],
    sessions: Sequence[str],
    site_column: str | None,
) -> Cohort:
    participants = read_participants(dataset.root)
    subjects = dataset.subjects(wanted)
    members, absent, unlisted = [], [], []
    columns: dict[str, None] = {}
    if not wanted:
        subjects = sorted({*subjects, *participants})
    for subject in subjects:
        by_session = read_sessions(dataset.root, subject)
        for record, expected in _scans(dataset.root, out_dir, subject):
            session = names.entities(record.prefix).get("ses", "")
            if sessions and session not in sessions:
                continue
            # What is kept by session is unknown where it is missing, whatever the subject has.
            unknown: Row = {key: None for row in by_session.values() for key in row}
            traits = participants.get(subject, {}) | by_session.get(session, unknown)
            if unknown and session and session not in by_session:
                unlisted.append(record.prefix)
            columns |= dict.fromkeys(traits)
            site = traits.get(column_key(site_column or "site"))
            problem, quality = _inspect(out_dir, record)
            if problem:
                status = "missing" if expected else _STATUS[record.status]
                absent.append(_ids(record.prefix, site) | {"status": status, "reason": problem})
            else:
                members.append(Member(record, site, traits, quality))
    usual, notes = one_spelling(
        filter(None, (own["site"] for own in (*absent, *(m.ids for m in members))))
    )
    if unlisted:
        notes.append(f"their sessions.tsv has no row for: {listing(unlisted)}.")
    members = [replace(member, site=usual.get(member.site or "")) for member in members]
    absent = [row | {"site": usual.get(row["site"] or "")} for row in absent]
    levels = read_levels(dataset.root)
    if SESSION not in columns:  # labels are names, even if they are written as numbers
        levels[SESSION] = sorted({member.session for member in members if member.session})
    return Cohort(out_dir, members, absent, site_column, list(columns), levels, notes)


def _scans(root: Path, out_dir: Path, subject: str) -> Iterator[tuple[Record, bool]]:
    """Yield each record with False, then a stand-in with True for each that is only expected."""
    folder = root / f"sub-{subject}"
    records = subject_records(out_dir, subject) if folder.is_dir() else []
    yield from ((record, False) for record in records)
    seen = {names.entities(record.prefix).get("ses") for record in records}
    acquired = [
        names.entities(path.parent.name).get("ses")
        for pattern in ("dwi", "ses-*/dwi")
        for path in sorted(folder.glob(pattern))
    ]
    for session in (session for session in acquired if session not in seen):
        yield (
            Record(
                names.join({"sub": subject, "ses": session}), "failed", "it has not been processed"
            ),
            True,
        )
    if not acquired and not records:
        reason = "it has no diffusion scan" if folder.is_dir() else "only participants.tsv has it"
        yield Record(f"sub-{subject}", "failed", reason), True


def _inspect(out_dir: Path, record: Record) -> tuple[str | None, dict[str, Any]]:
    """Return why a scan cannot be used, or its quality figures. Its images need not be there."""
    if record.problem:
        return record.problem, {}
    if gone := record.missing_files(out_dir, "_scalarstats.tsv"):
        return f"{gone[0]} is gone. Run the participant level again.", {}
    quality: dict[str, Any] = {}
    try:
        for name in ("desc-qc_metrics.json", "desc-registration_metrics.json"):
            quality |= read_json(path) if (path := record.find(out_dir, name)) else {}
    except InputError as error:
        return str(error), {}
    return None, quality
