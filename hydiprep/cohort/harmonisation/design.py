"""Which scans can be harmonised, and with what covariates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation.combat import is_separable
from hydiprep.cohort.tables.members import SESSION, Cohort, Member
from hydiprep.cohort.tables.oddities import review_column
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.errors import UsageError
from hydiprep.io.tables import as_number, column_key

Levels = Mapping[str, Sequence[str]]


class Coding(NamedTuple):
    """How a covariate is taken: as a number, or as an indicator for each level but the first."""

    column: str
    levels: list[str] | None

    @property
    def term(self) -> str:
        if self.levels is None:
            return f"{self.column} as a number"
        return f"{self.column} as the categories {listing(self.levels, 8)}"

    def covers(self, value: str | None) -> bool:
        if not value:
            return False
        if self.levels is None:
            return number_of(self.column, value) is not None
        return level_of(self.column, value) in self.levels

    def encode(self, values: list[str]) -> np.ndarray:
        if self.levels is None:
            return np.array([number_of(self.column, value) for value in values], float)[:, None]
        found = np.array([level_of(self.column, value) for value in values], str)
        return (found[:, None] == np.array(self.levels[1:], str)).astype(float)


@dataclass(frozen=True, eq=False)
class Design:
    """The scans that harmonisation learns from, and their covariates."""

    members: list[Member]
    codings: list[Coding]

    @property
    def terms(self) -> list[str]:
        return [coding.term for coding in self.codings]


def encode(members: Sequence[Member], codings: Sequence[Coding]) -> np.ndarray:
    columns = (own.encode([str(m.value(own.column)) for m in members]) for own in codings)
    return np.hstack([np.zeros((len(members), 0)), *columns])


def check_columns(cohort: Cohort, covariates: Sequence[str]) -> list[str]:
    """Refuse a column that is absent or cannot be right. Return warnings about the others."""
    keys = dict.fromkeys(map(column_key, covariates))
    if SESSION not in cohort.columns:
        covariates = [name for name in covariates if column_key(name) != SESSION]
    for name in filter(None, (cohort.site_column, *covariates)):
        if column_key(name) not in cohort.columns:
            raise UsageError(
                f"participants.tsv has no column {name}. It has:"
                f" {listing(cohort.columns) or 'none'}."
            )
    for name in covariates:
        values = {
            value for member in cohort.members if (value := member.traits.get(column_key(name)))
        }
        words = sorted(value for value in values if number_of(column_key(name), value) is None)
        coded = is_coded(column_key(name), values, cohort.levels)
        if words and len(words) < len(values) / 2 and not coded:
            raise UsageError(
                f"the covariate {name} in participants.tsv holds numbers, but also {words[0]!r}."
                " Write a number or n/a."
            )
    return [
        warning
        for key in keys
        for warning in review_column(cohort.members, key, key in cohort.levels)
    ]


def build_design(
    members: list[Member],
    covariates: Sequence[str],
    levels: Levels,
    references: Mapping[str, str] | None = None,
    include_failed: bool = False,
) -> tuple[Design | None, list[str]]:
    """Return the design, or None; and what there is to say about scans that are left out.

    With ``references``, it holds only the scans that have each of those values.
    """
    if len({member.site for member in members} - {None}) < 2:
        if not covariates:
            return None, []
        return None, ["no harmonisation: participants.tsv gives fewer than two sites."]
    references, messages = references or {}, []
    keys = [key for key in dict.fromkeys(map(column_key, covariates)) if key not in references]
    usable = [m for m in members if m.site and all(m.value(key) for key in keys)]
    if len(usable) < len(members):
        complete = {member.record.prefix for member in usable}
        lacking = [m.record.prefix for m in members if m.record.prefix not in complete]
        messages.append(f"not harmonised, for want of a site or a covariate: {listing(lacking)}.")
    subjects: dict[str | None, set[str]] = {member.site: set() for member in usable}
    if failed := [m for m in usable if m.record.verdict == "fail" and not include_failed]:
        prefixes = listing([member.record.prefix for member in failed])
        messages.append(
            f"harmonisation does not learn from scans whose verdict is fail: {prefixes}."
        )
        usable = [member for member in usable if member.record.verdict != "fail"]
    for key, value in references.items():
        usable = [m for m in usable if level_of(key, m.value(key) or "") == level_of(key, value)]
    for member in usable:
        subjects[member.site].add(member.subject)
    for site in [site for site, own in subjects.items() if len(own) < 2]:
        if references:
            messages.append(f"site {site} has under two reference subjects; it is not harmonised.")
        else:
            messages.append(
                f"site {site} has one subject, whose values cannot be told from the site's effect;"
                " it is not harmonised."
            )
        del subjects[site]
    usable = [member for member in usable if member.site in subjects]
    if len(subjects) < 2:
        return None, [*messages, "no harmonisation: fewer than two sites have two subjects."]
    membership = np.array([[member.site == site for site in subjects] for member in usable])
    codings = []
    for key in keys:
        values = [str(member.value(key)) for member in usable]
        codings.append(coding_of(key, values, levels))
        messages += [
            f"the {key} {value} was taken as {number:g}."
            for value in sorted(set(values))
            if as_number(value) is None and (number := number_of(key, value))
        ]
        if not is_separable(membership, encode(usable, codings)):
            cause = (
                f"the covariate {key} is confounded with site (or with the covariates before it, or"
                " has too many levels)"
            )
            return None, [*messages, f"no harmonisation: {cause}, so its effect could not be kept."]
    return Design(usable, codings), messages


def is_coded(column: str, values: Collection[str], levels: Levels) -> bool:
    """Whether a column's description makes categories of it. It may also just gloss a few cells."""
    described = {level_of(column, level) for level in levels.get(column, ())}
    found = {level_of(column, value) for value in values}
    return len(found & described) > len(found) / 2


def coding_of(column: str, values: list[str], levels: Levels) -> Coding:
    numbers = [number_of(column, value) for value in values]
    if None not in numbers and len(set(numbers)) > 1 and not is_coded(column, values, levels):
        return Coding(column, None)
    return Coding(column, sorted({level_of(column, value) for value in values}))
