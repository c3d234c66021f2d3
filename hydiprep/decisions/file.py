"""Reading ``decisions.tsv``. hydiprep never writes it."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from hydiprep.bids import names
from hydiprep.decisions.volume_lists import ALL, format_volumes, parse_volumes
from hydiprep.errors import InputError
from hydiprep.findings import catalogue
from hydiprep.io.tables import Row, read_numbered_table

COLUMNS = ("participant_id", "session_id", "scan", "action", "target", "reason")
ACTIONS = ("accept", "exclude", "drop-volumes", "waive")
_EVERY = "*"
# The apostrophe that keeps a spreadsheet from taking a cell for a formula, a number or a date.
_TEXT_MARK = re.compile(r"^'(?=[-=+@\d'])")


class Decision(NamedTuple):
    """A row of the file.

    Attributes
    ----------
    subject, session : str or None
        Their labels. None stands for all.
    scan : str or None
        The name of a scan or of a run, or some entities such as ``run-2``. None stands for all.
    action : {"accept", "exclude", "drop-volumes", "waive"}
    target : str
        The volumes to drop, or the code to waive.
    reason : str
    line : int
    """

    subject: str | None
    session: str | None
    scan: str | None
    action: str
    target: str
    reason: str
    line: int

    @property
    def entities(self) -> dict[str, str]:
        """Those that a name must have, for the row to be about it."""
        given = {"sub": self.subject, "ses": self.session}
        return names.entities(self.scan or "") | {key: own for key, own in given.items() if own}

    @property
    def cells(self) -> dict[str, str]:
        """The row in its plainest spelling."""
        participant = f"sub-{self.subject}" if self.subject else _EVERY
        session = names.join({"ses": self.session})
        cells = participant, session, self.scan or "", self.action, self.target, self.reason
        return dict(zip(COLUMNS, cells, strict=True))

    def may_concern(self, name: str) -> bool:
        """Whether a scan's or a run's name has all of the row's entities."""
        return self.entities.items() <= names.entities(name).items()


class _Mistake(Exception):
    """What is wrong with a row, as it follows "line 3"."""


def read_decisions(path: Path) -> list[Decision]:
    """Return the rows of a file of decisions, however a spreadsheet saved it.

    Raises
    ------
    InputError
        If a row cannot be understood. The message names its line.
    """
    decisions = []
    for line, row, _ in read_numbered_table(path, key=("participant_id", "subject_id", "subject")):
        _check_columns(path, row)
        try:
            decisions.append(_decision(row, line))
        except _Mistake as mistake:
            raise InputError(path, f"line {line} {mistake}") from None
    return decisions


def _check_columns(path: Path, row: Row) -> None:
    """A column may be left out, or be added. But a misspelt one would widen every decision."""
    for column in (column for column in COLUMNS if column not in row):
        others = [name for name in row if name not in COLUMNS]
        alike = get_close_matches(column, others, 1, 0.7)
        if column in ("session_id", "scan"):
            alike += [name for name in others if name.split("_")[0] in ("ses", "visit", "run")]
        if alike:
            raise InputError(path, f"has a column {alike[0]}, but no {column}. Rename it.")
        if column == "action":
            raise InputError(path, f"has no column action. Its columns are: {', '.join(COLUMNS)}.")


def _decision(row: Row, line: int) -> Decision:
    participant, session, scan, action, target, reason = (
        _TEXT_MARK.sub("", row.get(column) or "") for column in COLUMNS
    )
    if not participant:
        raise _Mistake("has no participant_id. Name a subject, or write * for all.")
    action = re.sub(r"[\s_]+", "-", action.lower())
    if action not in ACTIONS:
        raise _Mistake(f"has the action {action!r}. Write one of: {', '.join(ACTIONS)}.")
    if action == "drop-volumes" and parse_volumes(reason):
        raise _Mistake(
            f"has the reason {reason}. If these are volumes too, put the list in quotes."
        )
    subject, visit = _label(participant, "sub-"), _label(session, "ses-")
    name = _scan_name(scan)
    decision = Decision(subject, visit, name, action, _target(action, target), reason, line)
    if not names.entities(name or "").items() <= decision.entities.items():
        raise _Mistake(f"names the scan {name}, which is of another subject or session.")
    return decision


def _label(cell: str, start: str) -> str | None:
    if cell in ("", _EVERY):
        return None
    label = cell[len(start) :] if cell.lower().startswith(start) else cell
    if not label:
        raise _Mistake(f"has {cell} without a label. Complete it.")
    return label


def _scan_name(cell: str) -> str | None:
    if cell in ("", _EVERY):
        return None
    name = names.stem(cell.replace("\\", "/"))
    if not re.fullmatch(r"[a-z]+-[^\W_]+(_[a-z]+-[^\W_]+)*(_dwi)?", name):
        raise _Mistake(
            f"has the scan {cell!r}. Write a name from group/qc.tsv, a run's file name, or"
            " entities such as run-2."
        )
    return name


def _target(action: str, cell: str) -> str:
    if action == "drop-volumes":
        if cell.lower() == ALL:
            return ALL
        if volumes := parse_volumes(cell):
            return format_volumes(volumes)
        raise _Mistake(
            f"must list the volumes to drop, as in 3,10-12, but its target is {cell!r}. If a"
            " spreadsheet has made a date or a number of it, format the column as text."
        )
    if action == "waive":
        code = cell.lower()
        if code in catalogue():
            return code
        hint = "".join(f" Is it {own}?" for own in get_close_matches(code, list(catalogue()), 1))
        raise _Mistake(f"waives {cell!r}, which is not the code of any finding.{hint}")
    if cell:
        raise _Mistake(
            f"has the target {cell!r}, but {action} takes none. For volumes use drop-volumes, and"
            " give the reason in its own column."
        )
    return ""
