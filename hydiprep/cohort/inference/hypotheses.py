"""What ``--test`` asks: on which scans, with which terms, and whether it can be answered."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from hydiprep.bids import names
from hydiprep.bids.dataset import listing
from hydiprep.cohort.harmonisation.combat import independent_columns, is_separable
from hydiprep.cohort.harmonisation.design import coding_of, is_coded
from hydiprep.cohort.tables.members import SESSION, Cohort, Member
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.errors import UsageError
from hydiprep.io.tables import column_key

LEAST_SUBJECTS = 3  # in each level; fewer cannot show their own scatter
_USUAL_REFERENCES = ("control", "controls", "ctrl", "hc", "healthy", "cn", "baseline", "bl", "pre")


class Terms(NamedTuple):
    """Scans × columns of a design, and the name of each column."""

    columns: np.ndarray
    names: list[str]
    is_category: bool


@dataclass(eq=False)
class Hypothesis:
    """A tested column, or two joined by a colon. Without ``tested``, ``refusal`` says why."""

    name: str
    members: list[Member] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # the reason, by the scan's prefix
    nuisance: np.ndarray | None = None
    nuisance_terms: list[str] = field(default_factory=list)  # which each column belongs to
    tested: Terms | None = None
    adjusted_for: list[str] = field(default_factory=list)
    refusal: str | None = None

    @property
    def label(self) -> str:
        """Its name in files."""
        return "By".join(names.label(part) or "column" for part in self.name.split(":"))

    @property
    def visits(self) -> list[list[int]]:
        """The members of each subject's each session. Its runs share too much to count apart."""
        found = defaultdict(list)
        for number, member in enumerate(self.members):
            found[member.subject, member.session].append(number)
        return list(found.values())

    @property
    def subjects(self) -> np.ndarray:
        return np.array([member.subject for member in self.members])


def read_references(pairs: Sequence[str]) -> dict[str, str]:
    if wrong := [pair for pair in pairs if not re.fullmatch(".+=.+", pair)]:
        raise UsageError(f"--reference {wrong[0]} must be COLUMN=VALUE, such as diagnosis=control.")
    return {column_key(pair.partition("=")[0]): pair.partition("=")[2] for pair in pairs}


def tested_columns(tests: Sequence[str]) -> list[str]:
    if odd := [name for name in tests if name.count(":") > 1 or not all(name.split(":"))]:
        raise UsageError(f"--test {odd[0]} must be one column, or two joined by a colon.")
    labels = Counter(Hypothesis(name).label.lower() for name in set(tests))
    if twice := [label for label, count in labels.items() if count > 1]:
        raise UsageError(f"two columns of --test would both be named {twice[0]} in files.")
    return [part for name in tests for part in name.split(":")]


def frame_hypothesis(
    cohort: Cohort,
    name: str,
    covariates: Sequence[str],
    references: Mapping[str, str],
    include_failed: bool = False,
) -> Hypothesis:
    """Choose the scans and build the design, or say why the column cannot be tested."""
    keys = list(map(column_key, name.split(":")))
    others = [key for key in dict.fromkeys(map(column_key, covariates)) if key not in keys]
    found = Hypothesis(name)
    has_sites = any(member.site for member in cohort.members)
    for member in cohort.members:
        if member.record.verdict == "fail" and not include_failed:
            found.left_out[member.record.prefix] = "its verdict is fail"
        elif lacking := [key for key in (*keys, *others) if not member.value(key)]:
            found.left_out[member.record.prefix] = f"it has no {lacking[0]}"
        elif has_sites and not member.site:
            found.left_out[member.record.prefix] = "it has no site"
        else:
            found.members.append(member)
    categories = [key for key in keys if _is_category(cohort, key, references)]
    for key in categories:
        _leave_out_rare_levels(found, key)
    found.refusal = _too_little(found, keys, categories)
    if not found.refusal:
        mains = [_terms(found.members, key, key in categories, references) for key in keys]
        found.refusal = _build(found, cohort, mains, others)
    return found


def warnings_of(hypothesis: Hypothesis) -> list[str]:
    by_reason = defaultdict(list)
    for prefix, reason in hypothesis.left_out.items():
        by_reason[reason].append(prefix)
    warnings = [
        f"left out of the test of {hypothesis.name}, as {reason}: {listing(prefixes)}."
        for reason, prefixes in by_reason.items()
    ]
    if hypothesis.refusal:
        warnings.append(f"{hypothesis.name} was not tested: {hypothesis.refusal}.")
    return warnings


def _values(members: Sequence[Member], key: str) -> list[str]:
    return [value for member in members if (value := member.value(key))]


def _is_category(cohort: Cohort, key: str, references: Mapping[str, str]) -> bool:
    values = _values(cohort.members, key)
    numbers = {number_of(key, value) for value in values}
    by_name = key in references or (key == SESSION and key not in cohort.columns)
    return by_name or None in numbers or len(numbers) <= 2 or is_coded(key, values, cohort.levels)


def _leave_out_rare_levels(found: Hypothesis, key: str) -> None:
    levels = [level_of(key, value) for value in _values(found.members, key)]
    sizes = Counter(level for level, _ in set(zip(levels, found.subjects, strict=True)))
    for member, level in list(zip(found.members, levels, strict=True)):
        if sizes[level] < LEAST_SUBJECTS:
            found.members.remove(member)
            reason = f"its {key}, {member.value(key)}, has under {LEAST_SUBJECTS} subjects"
            found.left_out[member.record.prefix] = reason


def _too_little(found: Hypothesis, keys: list[str], categories: list[str]) -> str | None:
    for key in keys:
        if len({level_of(key, value) for value in _values(found.members, key)}) > 1:
            continue
        if not found.members or any("has under" in why for why in found.left_out.values()):
            each = " in each of two levels" if key in categories else ""
            return f"too few subjects have a {key}: it needs {LEAST_SUBJECTS}{each}"
        return f"{key} has one level, {found.members[0].value(key)}"
    return None


def _natural(level: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), level)


def precedence(level: str) -> tuple[int, str]:
    """Sort levels that are named like a control or a baseline first, and 2 before 10."""
    usual = level in _USUAL_REFERENCES
    return _USUAL_REFERENCES.index(level) if usual else len(_USUAL_REFERENCES), _natural(level)


def _terms(
    members: list[Member],
    key: str,
    is_category: bool,
    references: Mapping[str, str],
) -> Terms:
    values = _values(members, key)
    if not is_category:
        numbers = np.array([number_of(key, value) for value in values], float)
        return Terms((numbers - numbers.mean())[:, None], [f"per unit of {key}"], False)
    levels = np.array([level_of(key, value) for value in values])
    spelt = dict(zip(levels.tolist(), values, strict=True))
    ordered = sorted(spelt, key=_natural)
    reference = min(ordered, key=precedence)
    if key in references and (reference := level_of(key, references[key])) not in spelt:
        raise UsageError(
            f"--reference {key}={references[key]} is not among the levels that can be tested:"
            f" {', '.join(spelt[own] for own in ordered)}."
        )
    ordered.remove(reference)
    contrasts = [f"{spelt[own]} - {spelt[reference]}" for own in ordered]
    return Terms((levels[:, None] == ordered).astype(float), contrasts, True)


def _build(found: Hypothesis, cohort: Cohort, mains: list[Terms], others: list[str]) -> str | None:
    """Set the design, or return why its tested terms cannot be told from the rest."""
    tested = mains[0] if len(mains) == 1 else _interaction(*mains)
    sites = np.array([str(member.site) for member in found.members])
    blocks = [("site", (sites[:, None] == np.unique(sites)[1:]).astype(float))]
    for key in others:
        values = _values(found.members, key)
        coding = coding_of(key, values, cohort.levels)
        blocks.append((coding.term, coding.encode(values)))
    if len(mains) > 1:
        named = list(zip(found.name.split(":"), (main.columns for main in mains), strict=True))
        # A site's drift, or a change that goes with age, must not pass for a difference of groups.
        changing = [own for own in named if _changes_within(found.subjects, own[1])] or named
        blocks += named + [
            (f"{term.partition(' as ')[0]} × {name}", _products(columns, main))
            for (term, columns), (name, main) in product(blocks, changing)
        ]
    if len(sites) < 3 + tested.columns.shape[1] + sum(own.shape[1] for _, own in blocks):
        return f"{len(sites)} scans are too few for it, the sites and the covariates"
    nuisance, everyone = np.zeros((len(sites), 0)), np.ones((len(sites), 1))
    if not is_separable(everyone, tested.columns):
        return "some of its combinations of levels have no scan"
    for term, columns in blocks:
        nuisance = independent_columns(np.hstack([nuisance, columns]))
        if not is_separable(everyone, np.hstack([nuisance, tested.columns])):
            return f"it is confounded with {term.partition(' as ')[0]}"
        found.nuisance_terms += [term] * (nuisance.shape[1] - len(found.nuisance_terms))
        if columns.shape[1]:
            found.adjusted_for.append(term)
    found.nuisance, found.tested = nuisance, tested
    return None


def _changes_within(subjects: np.ndarray, columns: np.ndarray) -> bool:
    _, first, own = np.unique(subjects, return_index=True, return_inverse=True)
    return not np.array_equal(columns, columns[first[own]])


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(first), first.shape[1] * second.shape[1])


def _interaction(first: Terms, second: Terms) -> Terms:
    columns = _products(first.columns, second.columns)
    contrasts = [f"({one}) × ({other})" for one, other in product(first.names, second.names)]
    return Terms(columns, contrasts, first.is_category and second.is_category)
