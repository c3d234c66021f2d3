"""The test of a hypothesis in each region and measure."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

from hydiprep.bids.dataset import listing
from hydiprep.cohort.inference.confounds import share_explained
from hydiprep.cohort.inference.hypotheses import MIN_SUBJECTS, Hypothesis
from hydiprep.cohort.inference.linear_model import LinearModel
from hydiprep.cohort.matrices import independent_columns, is_estimable
from hydiprep.cohort.tables.measures import PAPER_MEASURES, Feature, Measures, measure_name
from hydiprep.cohort.tables.oddities import wild_scans
from hydiprep.cohort.wording import in_words
from hydiprep.findings import Finding, finding

COLUMNS = (
    *("region", "hemisphere", "model", "param", "desc", "contrast", "n"),
    *("effect", "se", "ci_low", "ci_high", "t", "p", "q", "cohen_d", "df", "n_subjects", "units"),
    "confounds",
)
CORRECTION = (
    "Tests were two-sided, and the false discovery rate [@benjamini1995] was controlled over the"
    " tested regions, hemispheres and contrasts of each measure in each segmentation."
)
_MIN_COVERAGE_RANGE = 0.05  # Whole scans differ by less, through their masks.
# Extreme scans are sought only in Po and FA. Some other measures have extreme values in any cohort.
_STABLE_MEASURES = PAPER_MEASURES[:3]


def regional_tests(measures: Measures, hypothesis: Hypothesis) -> list[dict[str, Any]]:
    """Return a row for each region, measure and contrast.

    A row that could not be tested has no ``p``, nor any other figure of the test.
    """
    assert hypothesis.tested
    contrasts = hypothesis.tested.names
    visits = hypothesis.visits
    means, n_runs = _average_runs(_scan_means(measures, hypothesis), visits)
    first_runs = np.array([runs[0] for runs in visits])
    subjects = hypothesis.subjects[first_runs]
    # Features that are known in the same visits share one model.
    models: dict[bytes, LinearModel | None] = {}
    rows = []
    cut_unevenly = _regions_cut_unevenly(measures, hypothesis)
    for feature, values, counts in zip(measures.features(), means.T, n_runs.T, strict=True):
        confounds = hypothesis.confounds_of(feature.model, measures.name)
        if feature[:2] in cut_unevenly:
            confounds.append("coverage")
        known = counts > 0
        pattern = known.tobytes()
        if pattern not in models:
            models[pattern] = _model(hypothesis, first_runs[known])
        model = models[pattern]
        estimates = model.fit(values[known], list(range(len(contrasts)))) if model else None
        sample_size = {"n": int(counts.sum()), "n_subjects": len(set(subjects[known]))}
        for index, contrast in enumerate(contrasts):
            row = {**feature._asdict(), **sample_size, "contrast": contrast}
            row["confounds"] = ",".join(confounds)
            if estimates:
                estimate = estimates[index]
                row |= estimate._asdict()
                if hypothesis.tested.is_categorical:
                    row["cohen_d"] = estimate.effect / estimate.total_sd
            rows.append(row)
    _add_q(rows)
    return rows


def _regions_cut_unevenly(measures: Measures, hypothesis: Hypothesis) -> set[tuple[str, str]]:
    """Return each region and side of which the scans that are compared cover different shares."""
    assert hypothesis.tested and hypothesis.nuisance is not None
    coverage = _scan_means(measures, hypothesis, "coverage")
    column_of = {feature[:2]: column for column, feature in enumerate(measures.features())}
    regions = set()
    for region, column in column_of.items():
        known = np.isfinite(coverage[:, column])
        values, tested = coverage[known, column], hypothesis.tested.columns[known]
        is_uneven = known.any() and np.ptp(values) > _MIN_COVERAGE_RANGE
        if is_uneven and share_explained(values, tested, hypothesis.nuisance[known]):
            regions.add(region)
    return regions


def coverage_findings(rows: list[dict[str, Any]], hypothesis: Hypothesis) -> Iterator[Finding]:
    regions = {row["region"] for row in rows if "p" in row and "coverage" in row["confounds"]}
    if regions:
        yield finding("coverage-confounded", test=hypothesis.name, regions=listing(sorted(regions)))


def visit_values(
    measures: Measures, hypothesis: Hypothesis, row: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values that one row of a test was fitted to, and the index of a scan of each."""
    column = measures.features().index(Feature(*(row[name] for name in Feature._fields)))
    one = replace(measures, keys=[measures.keys[column]], values=measures.values[:, [column]])
    visits = hypothesis.visits
    means, counts = _average_runs(_scan_means(one, hypothesis), visits)
    known = counts[:, 0] > 0
    return means[known, 0], np.array([runs[0] for runs in visits])[known]


def wild_values(measures: Measures, hypothesis: Hypothesis) -> Iterator[Finding]:
    """Report the scans of a test whose Po or FA is far from the cohort's in most regions."""
    means = _scan_means(measures, hypothesis)
    features = measures.features()
    for measure in _STABLE_MEASURES:
        columns = [feature.measure == measure for feature in features]
        yield from wild_scans(hypothesis.members, means[:, columns], measure_name(measure))


def _scan_means(measures: Measures, hypothesis: Hypothesis, name: str = "mean") -> np.ndarray:
    """Return the regional means of the hypothesis's members, with NaN for one that has no table."""
    row_of = {member.record.prefix: row for row, member in enumerate(measures.members)}
    known_means = measures.comparable(name)
    means = np.full((len(hypothesis.members), len(measures.keys)), np.nan)
    for index, member in enumerate(hypothesis.members):
        if member.record.prefix in row_of:
            means[index] = known_means[row_of[member.record.prefix]]
    return means


def _average_runs(values: np.ndarray, visits: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each visit's known values, and their number, as visits × features."""
    counts = np.array([np.isfinite(values[runs]).sum(axis=0) for runs in visits])
    sums = np.array([np.nansum(values[runs], axis=0) for runs in visits])
    return sums / np.maximum(counts, 1), counts


def _model(hypothesis: Hypothesis, indices: np.ndarray) -> LinearModel | None:
    """Return the model of some members, with the tested terms first, or None if too few."""
    assert hypothesis.tested and hypothesis.nuisance is not None
    tested = hypothesis.tested.columns[indices]
    subjects = hypothesis.subjects[indices]
    if hypothesis.tested.is_categorical:
        is_reference = ~tested.any(axis=1)
        groups = [*(tested > 0).T, is_reference]
    else:
        groups = [np.ones(len(tested), bool)]
    if any(len(set(subjects[group])) < MIN_SUBJECTS for group in groups):
        return None
    nuisance = independent_columns(hypothesis.nuisance[indices])
    if not is_estimable(np.hstack([tested, nuisance])):
        return None
    standardised = (nuisance - nuisance.mean(axis=0)) / nuisance.std(axis=0)
    intercept = np.ones((len(tested), 1))
    model = LinearModel(np.hstack([tested, standardised, intercept]), subjects)
    return model if model.is_determined else None


def _add_q(rows: list[dict[str, Any]]) -> None:
    """Control the false discovery rate over the regions, sides and contrasts of each measure."""
    families = defaultdict(list)
    for row in rows:
        if "p" in row:
            families[row["model"], row["param"], row["desc"]].append(row)
    for family in families.values():
        q_values = false_discovery_control([row["p"] for row in family])
        for row, q in zip(family, q_values, strict=True):
            row["q"] = q


def describe(hypothesis: Hypothesis) -> str:
    """Return the sentences on one test for the methods paragraph."""
    assert hypothesis.tested
    n_scans = len(hypothesis.members)
    n_visits = len(hypothesis.visits)
    n_subjects = len(set(hypothesis.subjects))
    contrasts = "; ".join(hypothesis.tested.names)
    model = "a linear model"
    if n_visits > n_subjects:
        model = (
            "a linear mixed model with a random intercept for each subject (restricted maximum"
            " likelihood, Satterthwaite's degrees of freedom)"
        )
    sentences = [
        f"The effect of {hypothesis.name} ({contrasts}) on each regional mean, before"
        f" harmonisation, was tested in {n_scans} scans of {n_subjects} subjects with {model}."
    ]
    if hypothesis.adjusted_for:
        terms = in_words([term.phrase for term in hypothesis.adjusted_for])
        sentences.append(f"Models included {terms}.")
    for column, unit in hypothesis.units.items():
        sentences.append(f"The unit of {column} was {unit}.")
    if hypothesis.confounds:
        columns = in_words([own.comparison.column for own in hypothesis.confounds])
        sentences.append(f"This test was confounded with {columns.replace('_', ' ')}.")
    if n_scans > n_visits:
        sentences.append("The runs of a session were averaged.")
    return " ".join(sentences)
