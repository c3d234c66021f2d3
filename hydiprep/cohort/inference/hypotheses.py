"""What ``--test`` asks: which scans and terms it uses, and whether it can be answered."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hydiprep.bids import names
from hydiprep.cohort.inference.confounds import Confound, find_confounds
from hydiprep.cohort.inference.terms import (
    Contrasts,
    Term,
    contrasts_of,
    interaction_of,
    nuisance_blocks,
)
from hydiprep.cohort.matrices import independent_columns, is_estimable
from hydiprep.cohort.tables.columns import column_keys, is_coded, values_of
from hydiprep.cohort.tables.members import SESSION, Cohort, Member
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.cohort.wording import left_out_findings
from hydiprep.errors import UsageError
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import column_key

# A level needs this many subjects, because fewer cannot show its variance.
MIN_SUBJECTS = 3
# A test needs this many residual degrees of freedom, for the same reason.
MIN_DEGREES_OF_FREEDOM = 2


@dataclass(eq=False)
class Hypothesis:
    """The test of one column, or of the interaction of two.

    Attributes
    ----------
    name : str
        The column as the user named it, or two columns joined by a colon.
    members : list of Member
        The scans that are used.
    left_out : dict
        The reason for each scan that is not used, by its prefix.
    nuisance : ndarray, shape (members, columns), or None
        The independent columns of the terms that are adjusted for, without an intercept.
    nuisance_terms : list of Term
        The term to which each of those columns belongs.
    tested : Contrasts or None
        The tested columns. None if the test is refused.
    adjusted_for : list of Term
        Each term that is adjusted for, once.
    refusal : str or None
        Why the test is not possible, if so.
    confounds : list of Confound
    units : dict
        Those of the tested columns, where the dataset states them.
    main_effects : dict
        The contrasts of each tested column by itself, by its key.
    """

    name: str
    members: list[Member] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    nuisance: np.ndarray | None = None
    nuisance_terms: list[Term] = field(default_factory=list)
    tested: Contrasts | None = None
    adjusted_for: list[Term] = field(default_factory=list)
    refusal: str | None = None
    confounds: list[Confound] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    main_effects: dict[str, Contrasts] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """Its name in file names."""
        return "By".join(names.label(part) or "column" for part in self.name.split(":"))

    @property
    def visits(self) -> list[list[int]]:
        """The indices of the members, grouped by subject and session.

        The runs of one session are too closely related to count as separate observations.
        """
        indices = defaultdict(list)
        for index, member in enumerate(self.members):
            indices[member.subject, member.session].append(index)
        return list(indices.values())

    @property
    def subjects(self) -> np.ndarray:
        """The subject of each member."""
        return np.array([member.subject for member in self.members])

    @property
    def findings(self) -> list[Finding]:
        """The scans that were left out, and the refusal if there is one."""
        findings = left_out_findings(f"the test of {self.name}", self.left_out)
        if self.refusal:
            findings.append(finding("test-refused", test=self.name, reason=self.refusal))
        for comparison, share in self.confounds:
            findings.append(
                finding("test-confounded", test=self.name, column=comparison.column, share=share)
            )
        return findings

    def confounds_of(self, model: str, segmentation: str) -> list[str]:
        """Return the names of the confounds that affect one model in one segmentation."""
        comparisons = [confound.comparison for confound in self.confounds]
        return [own.column for own in comparisons if own.covers(model, segmentation)]


def read_references(pairs: Sequence[str]) -> dict[str, str]:
    """Return the arguments of ``--reference`` as a value for each column."""
    references = {}
    for pair in pairs:
        if not re.fullmatch(".+=.+", pair):
            raise UsageError(f"--reference {pair} must be COLUMN=VALUE, such as diagnosis=control.")
        column, _, value = pair.partition("=")
        references[column_key(column)] = value
    return references


def tested_columns(tests: Sequence[str]) -> list[str]:
    """Check the arguments of ``--test``, and return the columns that they name."""
    columns = []
    for name in tests:
        parts = name.split(":")
        if len(parts) > 2 or not all(parts):
            raise UsageError(f"--test {name} must be one column, or two joined by a colon.")
        columns += parts
    labels = Counter(Hypothesis(name).label.lower() for name in set(tests))
    for label, count in labels.items():
        if count > 1:
            raise UsageError(f"two columns of --test would both be named {label} in files.")
    return columns


def frame_hypothesis(
    cohort: Cohort,
    name: str,
    covariates: Sequence[str],
    references: Mapping[str, str],
    include_failed: bool = False,
) -> Hypothesis:
    """Choose the scans of a test and build its design, or record why it is not possible.

    Parameters
    ----------
    cohort : Cohort
    name : str
        One column, or two joined by a colon to test their interaction.
    covariates : sequence of str
        The columns to adjust for. The site is always adjusted for.
    references : mapping
        The level with which the other levels of a column are compared.
    include_failed : bool
        Whether to use scans whose verdict is ``fail``.

    Raises
    ------
    UsageError
        If a reference level is not among the levels that can be tested.
    """
    keys = [column_key(part) for part in name.split(":")]
    covariate_keys = [key for key in column_keys(covariates) if key not in keys]
    hypothesis = Hypothesis(name)
    _choose_members(hypothesis, cohort, [*keys, *covariate_keys], include_failed)
    categorical = [key for key in keys if _is_categorical(cohort, key, references)]
    had_rare_levels = False
    for key in categorical:
        had_rare_levels |= _leave_out_rare_levels(hypothesis, key)

    members = hypothesis.members
    for key in keys:
        hypothesis.refusal = _check_levels(members, key, key in categorical, had_rare_levels)
        if hypothesis.refusal:
            return hypothesis

    main_effects = [
        contrasts_of(members, key, key in categorical, references.get(key)) for key in keys
    ]
    hypothesis.main_effects = dict(zip(keys, main_effects, strict=True))
    tested, interacting = main_effects[0], []
    if len(main_effects) > 1:
        tested = interaction_of(*main_effects)
        interacting = list(zip(name.split(":"), main_effects, strict=True))
    blocks = nuisance_blocks(members, covariate_keys, cohort.levels, interacting)
    hypothesis.refusal = _set_design(hypothesis, tested, blocks)
    if hypothesis.nuisance is not None:
        hypothesis.confounds = find_confounds(members, tested.columns, hypothesis.nuisance)
    hypothesis.units = {key: cohort.units[key] for key in keys if key in cohort.units}
    return hypothesis


def _choose_members(
    hypothesis: Hypothesis, cohort: Cohort, keys: list[str], include_failed: bool
) -> None:
    has_sites = any(member.site for member in cohort.members)
    for member in cohort.members:
        prefix = member.record.prefix
        lacking = [key for key in keys if not member.value(key)]
        if member.verdict == "fail" and not include_failed:
            hypothesis.left_out[prefix] = "its verdict is fail"
        elif reason := member.why_apart():
            hypothesis.left_out[prefix] = reason
        elif lacking:
            hypothesis.left_out[prefix] = f"it has no {lacking[0]}"
        elif has_sites and not member.site:
            hypothesis.left_out[prefix] = "it has no site"
        else:
            hypothesis.members.append(member)


def _is_categorical(cohort: Cohort, key: str, references: Mapping[str, str]) -> bool:
    is_session_label = key == SESSION and key not in cohort.columns
    if is_session_label or key in references:
        return True
    values = values_of(cohort.members, key)
    numbers = {number_of(key, value) for value in values}
    has_words = None in numbers
    is_binary = len(numbers) <= 2
    return has_words or is_binary or is_coded(key, values, cohort.levels)


def _leave_out_rare_levels(hypothesis: Hypothesis, key: str) -> bool:
    """Leave out the scans whose level has too few subjects. Return True if there were any."""
    members = hypothesis.members
    levels = [level_of(key, value) for value in values_of(members, key)]
    subjects_by_level = defaultdict(set)
    for member, level in zip(members, levels, strict=True):
        subjects_by_level[level].add(member.subject)
    hypothesis.members = []
    for member, level in zip(members, levels, strict=True):
        if len(subjects_by_level[level]) >= MIN_SUBJECTS:
            hypothesis.members.append(member)
        else:
            reason = f"its {key}, {member.value(key)}, has under {MIN_SUBJECTS} subjects"
            hypothesis.left_out[member.record.prefix] = reason
    return len(hypothesis.members) < len(members)


def _check_levels(
    members: list[Member], key: str, is_categorical: bool, had_rare_levels: bool
) -> str | None:
    """Return the reason for refusing a column that does not vary among these scans."""
    levels = {level_of(key, value) for value in values_of(members, key)}
    if len(levels) > 1:
        return None
    if members and not had_rare_levels:
        return f"{key} has one level, {members[0].value(key)}"
    where = " in each of two levels" if is_categorical else ""
    return f"too few subjects have a {key}: it needs {MIN_SUBJECTS}{where}"


def _set_design(
    hypothesis: Hypothesis, tested: Contrasts, blocks: list[tuple[Term, np.ndarray]]
) -> str | None:
    """Store the design in the hypothesis, or return why the tested effect cannot be estimated."""
    n_scans = len(hypothesis.members)
    n_nuisance = sum(columns.shape[1] for _, columns in blocks)
    n_parameters = 1 + tested.columns.shape[1] + n_nuisance
    if n_scans - n_parameters < MIN_DEGREES_OF_FREEDOM:
        return f"{n_scans} scans are too few for it, the sites and the covariates"
    if not is_estimable(tested.columns):
        return "some of its combinations of levels have no scan"

    # The terms are added one at a time, so that a refusal can name the one at fault.
    nuisance = np.zeros((n_scans, 0))
    for term, columns in blocks:
        n_before = nuisance.shape[1]
        nuisance = independent_columns(np.hstack([nuisance, columns]))
        if not is_estimable(np.hstack([nuisance, tested.columns])):
            return f"it is confounded with {term.name}"
        hypothesis.nuisance_terms += [term] * (nuisance.shape[1] - n_before)
        if columns.shape[1]:
            hypothesis.adjusted_for.append(term)
    hypothesis.nuisance, hypothesis.tested = nuisance, tested
    return None
