"""Reading participants.tsv and sessions.tsv."""

import re
from pathlib import Path

from hydiprep.checks.ranges import Subject
from hydiprep.errors import InputError
from hydiprep.io.tables import Row, as_number, column_key, read_table
from hydiprep.io.text import read_json

# 9606 is Homo sapiens in the NCBI taxonomy.
_HUMAN = re.compile(r"^humans?\b|sapiens|\b9606$", re.I)
_OBJECT = re.compile(r"phantom|^object$|^none$", re.I)
_END_OF_INFANCY = 2  # years; until then, white matter is too immature for the adult ranges


def read_participants(root: Path) -> dict[str, Row]:
    """Return each subject's row, by label. A dataset need not have the file."""
    return _by_label(root / "participants.tsv", ("participant_id", "subject_id", "subject"), "sub-")


def read_sessions(root: Path, subject: str) -> dict[str, Row]:
    """Return the row of each of a subject's sessions, by label."""
    path = root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
    return _by_label(path, ("session_id",), "ses-")


def read_levels(root: Path) -> dict[str, list[str]]:
    """Return the ``Levels`` of each column that has them in participants.json or sessions.json."""
    found = {}
    for path in (root / "participants.json", root / "sessions.json"):
        if not path.exists():
            continue
        for column, fields in read_json(path).items():
            if not isinstance(fields, dict):
                continue
            in_lower_case = {key.lower(): value for key, value in fields.items()}
            levels = in_lower_case.get("levels")
            if isinstance(levels, dict | list):
                found[column_key(column)] = [str(level) for level in levels]
    return found


def _by_label(path: Path, key: tuple[str, ...], prefix: str) -> dict[str, Row]:
    if not (path.exists() or path.is_symlink()):
        return {}
    rows: dict[str, Row] = {}
    for row in read_table(path, key=key):
        name = row.pop(key[0]) or ""
        label = name[len(prefix) :] if name.lower().startswith(prefix) else name
        if label and rows.setdefault(label, row) != row:
            raise InputError(path, f"lists {name} twice, with different values. Remove one row.")
    return rows


def kind_of_subject(species: str | None, age: str | None) -> Subject:
    """Return which ranges apply to a participant's results. BIDS gives the age in years."""
    if is_human(species):
        years = as_number(age or "")
        if years is not None and 0 <= years < _END_OF_INFANCY:
            return "infant"
        return "human"
    if species and _OBJECT.search(species):
        return "object"
    return "animal"


def is_human(species: str | None) -> bool:
    """Whether the species is human, which BIDS assumes if none is given."""
    return species is None or bool(_HUMAN.search(species))
