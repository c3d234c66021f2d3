"""Which scans can be harmonised, and with what covariates."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation import combat, is_separable
from hydiprep.cohort.measures import STATISTICS, Measures
from hydiprep.cohort.members import Cohort, Member
from hydiprep.cohort.traits import level_of, number_of
from hydiprep.errors import UsageError
from hydiprep.io.tables import as_number, column_key

Levels = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Design:
    members: list[Member]
    covariates: np.ndarray
    terms: list[str]  # how each covariate was taken


def check_columns(cohort: Cohort, covariates: Sequence[str]) -> None:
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


def build_design(
    members: list[Member], covariates: Sequence[str], levels: Levels
) -> tuple[Design | None, list[str]]:
    """Return the design, or None; and what there is to say about scans that are left out."""
    if len({member.site for member in members} - {None}) < 2:
        if not covariates:
            return None, []
        return None, ["no harmonisation: participants.tsv gives fewer than two sites."]
    keys, messages = list(dict.fromkeys(map(column_key, covariates))), []
    usable = [m for m in members if m.site and all(m.traits.get(key) for key in keys)]
    if len(usable) < len(members):
        complete = {member.record.prefix for member in usable}
        lacking = [m.record.prefix for m in members if m.record.prefix not in complete]
        messages.append(f"not harmonised, for want of a site or a covariate: {listing(lacking)}.")
    subjects = defaultdict(set)
    for member in usable:
        subjects[member.site].add(member.subject)
    for site in [site for site, own in subjects.items() if len(own) < 2]:
        messages.append(
            f"site {site} has one subject, whose values cannot be told from the site's effect; it"
            " is not harmonised."
        )
        del subjects[site]
    usable = [member for member in usable if member.site in subjects]
    if len(subjects) < 2:
        return None, [*messages, "no harmonisation: fewer than two sites have two subjects."]
    membership = np.array([[member.site == site for site in subjects] for member in usable])
    matrix = np.zeros((len(usable), 0))
    terms: list[str] = []
    for key in keys:
        values = [str(member.traits[key]) for member in usable]
        columns, term = encode_column(key, values, levels)
        matrix, terms = np.hstack([matrix, columns]), [*terms, term]
        messages += [
            f"the {key} {value} was taken as {number:g}."
            for value in sorted(set(values))
            if as_number(value) is None and (number := number_of(key, value))
        ]
        if not is_separable(membership, matrix):
            cause = (
                f"the covariate {key} is confounded with site (or with the covariates before it, or"
                " has too many levels)"
            )
            return None, [*messages, f"no harmonisation: {cause}, so its effect could not be kept."]
    return Design(usable, matrix, terms), messages


def is_coded(column: str, values: Collection[str], levels: Levels) -> bool:
    """Whether a column's description makes categories of it. It may also just gloss a few cells."""
    described = {level_of(column, level) for level in levels.get(column, ())}
    found = {level_of(column, value) for value in values}
    return len(found & described) > len(found) / 2


def encode_column(column: str, values: list[str], levels: Levels) -> tuple[np.ndarray, str]:
    """Return a column of numbers, or an indicator for each level but the first; and say which."""
    numbers = [number_of(column, value) for value in values]
    if None not in numbers and len(set(numbers)) > 1 and not is_coded(column, values, levels):
        return np.array(numbers, float)[:, None], f"{column} as a number"
    found = np.array([level_of(column, value) for value in values])
    names = np.unique(found)
    term = f"{column} as the categories {listing(names.tolist(), 8)}"
    return (found[:, None] == names[1:]).astype(float), term


def harmonise(measures: Measures, design: Design) -> Measures:
    """Harmonise means and medians, each measure over its regions. Spreads become n/a."""
    position = {member.record.prefix: row for row, member in enumerate(measures.members)}
    rows = [position[member.record.prefix] for member in design.members]
    sites = [str(member.site) for member in design.members]
    values = np.full_like(measures.values, np.nan)
    values[:, :, 0] = measures.values[:, :, 0]
    by_measure = defaultdict(list)
    for column, fields in enumerate(measures.fields()):
        by_measure[tuple(fields[2:])].append(column)
    for columns in by_measure.values():
        for statistic in map(STATISTICS.index, ("mean", "median")):
            block = np.ix_(rows, columns)
            values[:, :, statistic][block] = combat(
                measures.values[:, :, statistic][block], sites, design.covariates
            )
    return Measures(measures.members, measures.keys, values)
