"""The columns of a test's design matrix: the tested contrasts, and the terms adjusted for."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from hydiprep.cohort.tables.columns import Levels, coding_of, values_of
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.errors import UsageError

# Without --reference, the first of these that a column has is its reference level.
_USUAL_REFERENCES = ("control", "controls", "ctrl", "hc", "healthy", "cn", "baseline", "bl", "pre")


class Contrasts(NamedTuple):
    """The tested columns of a design, as scans × contrasts, with the name of each.

    ``levels`` are those of a single column of categories, with the reference level first.
    """

    columns: np.ndarray
    names: list[str]
    is_categorical: bool
    levels: tuple[str, ...] = ()


class Term(NamedTuple):
    """The names of a term that a test adjusts for."""

    name: str  # in messages, such as "age"
    title: str  # in the table of the design, such as "age as a number"
    phrase: str  # in the methods paragraph, such as "age (continuous)"


def precedence(level: str) -> tuple[int, str]:
    """Return a sort key that puts a control or baseline level first, and 2 before 10."""
    rank = len(_USUAL_REFERENCES)
    if level in _USUAL_REFERENCES:
        rank = _USUAL_REFERENCES.index(level)
    return rank, _natural_order(level)


def _natural_order(level: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), level)


def contrasts_of(
    members: list[Member], key: str, is_categorical: bool, reference: str | None
) -> Contrasts:
    """Return the slope of a numeric column, or each level's difference from the reference."""
    values = values_of(members, key)
    if not is_categorical:
        numbers = np.array([number_of(key, value) for value in values], float)
        centred = numbers - numbers.mean()
        return Contrasts(centred[:, None], [f"per unit of {key}"], is_categorical=False)

    levels = [level_of(key, value) for value in values]
    spelling = dict(zip(levels, values, strict=True))
    ordered = sorted(spelling, key=_natural_order)
    baseline = min(ordered, key=precedence) if reference is None else level_of(key, reference)
    if baseline not in spelling:
        testable = ", ".join(spelling[level] for level in ordered)
        raise UsageError(
            f"--reference {key}={reference} is not among the levels that can be tested: {testable}."
        )
    ordered.remove(baseline)
    indicators = np.array(levels)[:, None] == ordered
    names = [f"{spelling[level]} - {spelling[baseline]}" for level in ordered]
    spelt = tuple(spelling[level] for level in (baseline, *ordered))
    return Contrasts(indicators.astype(float), names, is_categorical=True, levels=spelt)


def interaction_of(first: Contrasts, second: Contrasts) -> Contrasts:
    """Return the product of each contrast of one column with each contrast of another."""
    columns = _products(first.columns, second.columns)
    names = [f"({one}) × ({other})" for one, other in product(first.names, second.names)]
    return Contrasts(columns, names, first.is_categorical and second.is_categorical)


def nuisance_blocks(
    members: list[Member],
    covariate_keys: Sequence[str],
    levels: Levels,
    interacting: Sequence[tuple[str, Contrasts]],
) -> list[tuple[Term, np.ndarray]]:
    """Return each term that a test adjusts for, with its columns.

    ``interacting`` has the name and the main effect of the two columns whose interaction is
    tested. It is empty in the test of a single column.
    """
    sites = np.array([str(member.site) for member in members])
    site_indicators = sites[:, None] == np.unique(sites)[1:]
    covariates = [(Term("site", "site", "site"), site_indicators.astype(float))]
    for key in covariate_keys:
        values = values_of(members, key)
        coding = coding_of(key, values, levels)
        covariates.append((Term(key, coding.term, coding.phrase), coding.encode(values)))
    main_effects = [(Term(name, name, name), effect.columns) for name, effect in interacting]

    # The drift of one site's scanner, or a change that depends on age, must not be mistaken for a
    # difference between groups. So each covariate also interacts with the column that changes
    # within subjects, or with both columns if neither does.
    subjects = np.array([member.subject for member in members])
    changing = [effect for effect in main_effects if changes_within(subjects, effect[1])]
    interactions = []
    for covariate, effect in product(covariates, changing or main_effects):
        (first, first_columns), (second, second_columns) = covariate, effect
        name = f"{first.name} × {second.name}"
        term = Term(name, name, f"the {first.name}-by-{second.name} interaction")
        interactions.append((term, _products(first_columns, second_columns)))
    return [*covariates, *main_effects, *interactions]


def changes_within(subjects: np.ndarray, columns: np.ndarray) -> bool:
    """Return True if any scan's row differs from that of its subject's first scan."""
    _, first_scans, subject_ids = np.unique(subjects, return_index=True, return_inverse=True)
    return not np.array_equal(columns, columns[first_scans[subject_ids]])


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(first), first.shape[1] * second.shape[1])
