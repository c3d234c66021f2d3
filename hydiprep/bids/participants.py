"""Reading participants.tsv and sessions.tsv, with the JSON files that describe their columns."""

import os
import re
from collections.abc import KeysView
from functools import cache
from pathlib import Path
from typing import Any

from hydiprep.bids import names
from hydiprep.checks.ranges import Subject
from hydiprep.errors import InputError
from hydiprep.io.tables import Row, as_number, column_key, read_numbered_table
from hydiprep.io.text import read_json

Description = dict[str, dict[str, Any]]  # each column's fields, with their names in lower case

# 9606 is Homo sapiens in the NCBI taxonomy.
_HUMAN = re.compile(r"^humans?\b|sapiens|\b9606$", re.I)
_OBJECT = re.compile(r"phantom|^object$|^none$", re.I)
_END_OF_INFANCY = 2  # years; until then, white matter is too immature for the adult ranges
_DAYS_IN = {
    r"y|yrs?|years?|a": 365.25,
    r"mo?|mos|months?": 365.25 / 12,
    r"w|wks?|weeks?": 7.0,
    r"d|days?": 1.0,
}
_AGE_COLUMN = re.compile(r"age(?:_at_scan)?(?:_?in)?_?\(?(?P<unit>[a-z]*)\)?")
_NUMBER_WITH_UNIT = re.compile(r"(?P<number>[\d.,]+)\s*(?P<unit>[a-zA-Z]*)")
_MEANS_MISSING = re.compile(
    r"(value )?(is )?(missing|unknown|refused|declined|n/?a|no (answer|data|response)"
    r"|not (available|applicable|collected|recorded|reported|known|assessed|measured))"
    r"( values?| data)?\.?",
    re.I,
)
_SUMMARY_ROW = re.compile(
    r"(grand )?(totals?|sum|mean|average|median|sd|std|min|max|count):?", re.I
)


class Participants:
    """The traits of a dataset's subjects and sessions. A dataset need not have any.

    Attributes
    ----------
    other_rows : list of str
        The names of rows that sum up the others, such as "Total".
    short_rows : list of str
        The lines that have fewer cells than their header, among the tables read so far.
    units : dict
        The unit in which `traits` gives each column for which one is stated.
    conflicts : dict
        Why a column's values cannot be compared, once `traits` has met them in two units.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        keys = ("participant_id", "subject_id", "subject")
        self.short_rows: list[str] = []
        self._rows = _by_label(root / "participants.tsv", keys, "sub-", self.short_rows)
        self.other_rows = [
            label
            for label in self._rows
            if _SUMMARY_ROW.fullmatch(label) and not (root / f"sub-{label}").is_dir()
        ]
        for label in self.other_rows:
            del self._rows[label]
        self._description = _read_description(root / "participants.json")
        self._of_sessions = self._description | _read_description(root / "sessions.json")
        self._sessions = cache(self._read_sessions)
        self.units = _units(self._of_sessions) | _units(self._description)
        self.conflicts: dict[str, str] = {}

    @property
    def subjects(self) -> KeysView[str]:
        """The labels that participants.tsv lists."""
        return self._rows.keys()

    @property
    def levels(self) -> dict[str, list[str]]:
        """The ``Levels`` of each column that has them, without those that mean "missing"."""
        found = {}
        for column, fields in (self._description | self._of_sessions).items():
            if isinstance(fields.get("levels"), dict | list):
                codes = _missing_codes(fields)
                found[column] = [str(own) for own in fields["levels"] if str(own) not in codes]
        return found

    def traits(self, prefix: str) -> Row:
        """Return a scan's row of participants.tsv, together with its row of sessions.tsv."""
        entities = names.entities(prefix)
        traits = self._understood(self._rows.get(entities["sub"], {}), self._description)
        rows, description = self._sessions(entities["sub"])
        own = rows.get(entities.get("ses", ""))
        if own is None:
            # A session that sessions.tsv does not list must not inherit its columns.
            return traits | {column: None for row in rows.values() for column in row}
        return traits | self._understood(own, description)

    def lacks_row(self, prefix: str) -> bool:
        """Whether a scan's subject has a sessions.tsv, and that has no row for its session."""
        entities = names.entities(prefix)
        rows, _ = self._sessions(entities["sub"])
        return any(rows.values()) and "ses" in entities and entities["ses"] not in rows

    def age_in_years(self, traits: Row) -> float | None:
        """Return the age in a row of `traits`. Its unit may be in its cell or its column's name."""
        for column, cell in traits.items():
            name = _AGE_COLUMN.fullmatch(column)
            parts = _NUMBER_WITH_UNIT.fullmatch(cell or "")
            if name and parts:
                unit = parts["unit"] or name["unit"] or self.units.get(column, "years")
                number, days = as_number(parts["number"]), _days_in(unit)
                if number is not None and days:
                    return number * days / 365.25
        return None

    def _read_sessions(self, subject: str) -> tuple[dict[str, Row], Description]:
        table = self._root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        rows = _by_label(table, ("session_id",), "ses-", self.short_rows)
        own = _read_description(table.with_suffix(".json")) if rows else {}
        return rows, self._of_sessions | own

    def _understood(self, row: Row, description: Description) -> Row:
        """Return a row with None for its described codes, and with each column in its one unit."""
        understood: Row = {}
        for column, cell in row.items():
            fields = description.get(column, {})
            unit = fields.get("units") or ("years" if column == "age" else None)
            if cell is None or _is_among(cell, _missing_codes(fields)):
                understood[column] = None
            elif unit:
                understood[column] = self._converted(column, cell, str(unit))
            else:
                understood[column] = cell
        return understood

    def _converted(self, column: str, cell: str, unit: str) -> str:
        wanted = self.units.setdefault(column, unit)
        days, wanted_days = _days_in(unit), _days_in(wanted)
        number = as_number(cell)
        if unit.lower() == wanted.lower() or (days and days == wanted_days) or number is None:
            return cell
        if not (days and wanted_days):
            self.conflicts[column] = (
                f"is in {wanted} for some scans, and in {unit} for others. Use one unit."
            )
            return cell
        # A negative number can only be a code, and must stay recognisable as one.
        return cell if number < 0 and column == "age" else f"{number * days / wanted_days:.7g}"


def _by_label(
    path: Path, key: tuple[str, ...], prefix: str, short_rows: list[str]
) -> dict[str, Row]:
    """Return the rows by their labels, and add the places of short ones to ``short_rows``."""
    if not os.path.lexists(path):
        return {}
    rows: dict[str, Row] = {}
    for line, row, is_short in read_numbered_table(path, key=key):
        name = row.pop(key[0]) or ""
        if is_short and any(row.values()):
            short_rows.append(f"line {line} of {path.name}")
        label = name[len(prefix) :] if name.lower().startswith(prefix) else name
        if label and rows.setdefault(label, row) != row:
            raise InputError(path, f"lists {name} twice, with different values. Remove one row.")
    return rows


def _read_description(path: Path) -> Description:
    columns = read_json(path) if os.path.lexists(path) else {}
    return {
        column_key(column): {name.lower(): value for name, value in fields.items()}
        for column, fields in columns.items()
        if isinstance(fields, dict)
    }


def _units(description: Description) -> dict[str, str]:
    return {column: str(own["units"]) for column, own in description.items() if own.get("units")}


def _missing_codes(fields: dict[str, Any]) -> list[str]:
    """Return the levels of a column that its description explains as missing values."""
    levels = fields.get("levels")
    codes = []
    for level, meaning in levels.items() if isinstance(levels, dict) else ():
        text = meaning.get("Description") if isinstance(meaning, dict) else meaning
        if _MEANS_MISSING.fullmatch(str(text).strip()):
            codes.append(level)
    return codes


def _is_among(cell: str, codes: list[str]) -> bool:
    if not codes or cell in codes:
        return bool(codes)
    number = as_number(cell)
    return number is not None and number in map(as_number, codes)


def _days_in(unit: str) -> float | None:
    word = unit.strip().lower()
    return next((days for form, days in _DAYS_IN.items() if re.fullmatch(form, word)), None)


def kind_of_subject(species: str | None, years: float | None) -> Subject:
    """Return which ranges apply to the results of a participant of this age."""
    if is_human(species):
        if years is not None and 0 <= years < _END_OF_INFANCY:
            return "infant"
        return "human"
    if species and _OBJECT.search(species):
        return "object"
    return "animal"


def is_human(species: str | None) -> bool:
    """Whether the species is human, which BIDS assumes if none is given."""
    return species is None or bool(_HUMAN.search(species))
