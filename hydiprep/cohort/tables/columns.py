"""The columns of participants.tsv as terms of a model: their checks, and their coding."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import SESSION, Cohort, Member
from hydiprep.cohort.tables.oddities import review_column
from hydiprep.cohort.tables.quality import NUMERIC_COLUMNS
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.errors import UsageError
from hydiprep.findings import Finding
from hydiprep.io.tables import column_key

# The levels of each column that the dataset describes as categories.
Levels = Mapping[str, Sequence[str]]

_MAX_LEVELS_SHOWN = 8


class Coding(NamedTuple):
    """How a covariate enters a design matrix.

    Without ``levels`` it is one column of numbers. Otherwise each level except the first has a
    column of zeros and ones.
    """

    column: str
    levels: list[str] | None

    @property
    def term(self) -> str:
        """Its title in tables and on the terminal."""
        if self.levels is None:
            return f"{self.column} as a number"
        return f"{self.column} as the categories {listing(self.levels, _MAX_LEVELS_SHOWN)}"

    @property
    def phrase(self) -> str:
        """Its name in the methods paragraph."""
        if self.levels is None:
            return f"{self.column} (continuous)"
        return f"{self.column} (categorical: {listing(self.levels, _MAX_LEVELS_SHOWN)})"

    @property
    def n_columns(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1

    def covers(self, value: str | None) -> bool:
        """Return True if this cell can be encoded."""
        if not value:
            return False
        if self.levels is None:
            return number_of(self.column, value) is not None
        return level_of(self.column, value) in self.levels

    def encode(self, values: list[str]) -> np.ndarray:
        """Return its columns of the design matrix, with a row for each of the cells."""
        if self.levels is None:
            numbers = [number_of(self.column, value) for value in values]
            return np.array(numbers, float)[:, None]
        levels = np.array([level_of(self.column, value) for value in values], str)
        return (levels[:, None] == np.array(self.levels[1:], str)).astype(float)


def coding_of(column: str, values: list[str], levels: Levels) -> Coding:
    """Code a column as a number if it holds varying numbers, and otherwise as categories."""
    numbers = {number_of(column, value) for value in values}
    if None not in numbers and len(numbers) > 1 and not is_coded(column, values, levels):
        return Coding(column, None)
    return Coding(column, sorted({level_of(column, value) for value in values}))


def is_coded(column: str, values: Collection[str], levels: Levels) -> bool:
    """Return True if the dataset describes most of a column's values as categories.

    A description of only a few values, such as "89+" for an age, leaves the column numeric.
    """
    described = {level_of(column, level) for level in levels.get(column, ())}
    present = {level_of(column, value) for value in values}
    return len(present & described) > len(present) / 2


def encode(members: Sequence[Member], codings: Sequence[Coding]) -> np.ndarray:
    """Return the covariates' columns of the design matrix, with a row for each member."""
    blocks = [np.zeros((len(members), 0))]
    for coding in codings:
        values = [str(member.value(coding.column)) for member in members]
        blocks.append(coding.encode(values))
    return np.hstack(blocks)


def column_keys(names: Sequence[str]) -> list[str]:
    """Return the keys of the columns that a user named, each once and in order."""
    return list(dict.fromkeys(column_key(name) for name in names))


def check_columns(cohort: Cohort, names: Sequence[str]) -> list[Finding]:
    """Return the findings about the columns that a user named.

    Raises
    ------
    UsageError
        If one of them or the site column does not exist, or holds a value that cannot be right.
    """
    figures = [key for key in column_keys(names) if key in NUMERIC_COLUMNS]
    for key in (key for key in figures if key not in cohort.columns):
        if cohort.members and not values_of(cohort.members, key):
            raise UsageError(f"no scan has the quality figure {key}, as its step did not run.")
        names = [name for name in names if column_key(name) != key]
    in_tables = list(names)
    if SESSION not in cohort.columns:
        # The session needs no column, because its label is in each scan's name.
        in_tables = [name for name in names if column_key(name) != SESSION]
    for name in (cohort.site_column, *in_tables):
        if name and column_key(name) not in cohort.columns:
            existing = listing(cohort.columns) or "none"
            raise UsageError(
                f"participants.tsv has no column {name}. It has: {existing}. The numbers of"
                " group/qc.tsv, such as mean_fd, can be used too."
            )
    for name in in_tables:
        if problem := cohort.unusable_columns.get(column_key(name)):
            raise UsageError(f"the column {name} of participants.tsv or sessions.tsv {problem}")
        _refuse_words_among_numbers(cohort, name)
    findings = []
    for key in column_keys(names):
        findings += review_column(cohort.members, key, cohort.levels.get(key, ()))
    return findings


def _refuse_words_among_numbers(cohort: Cohort, name: str) -> None:
    """Refuse a cell such as "40y", which would turn a column of numbers into categories."""
    key = column_key(name)
    values = {member.traits.get(key) or "" for member in cohort.members} - {""}
    words = sorted(value for value in values if number_of(key, value) is None)
    is_mostly_numbers = len(words) < len(values) / 2
    if words and is_mostly_numbers and not is_coded(key, values, cohort.levels):
        raise UsageError(
            f"the covariate {name} in participants.tsv holds numbers, but also {words[0]!r}."
            " Write a number or n/a."
        )


def check_references(cohort: Cohort, references: Mapping[str, str]) -> None:
    """Raise a `UsageError` if no scan has the value that ``--reference`` gives for a column."""
    for key, reference in references.items():
        spellings = {level_of(key, value): value for value in values_of(cohort.members, key)}
        if spellings and level_of(key, reference) not in spellings:
            existing = listing(list(spellings.values()))
            raise UsageError(f"no scan has the {key} {reference}. There are: {existing}.")


def values_of(members: Sequence[Member], key: str) -> list[str]:
    """Return the members' cells in a column, without the missing ones."""
    cells = [member.value(key) for member in members]
    return [cell for cell in cells if cell]
