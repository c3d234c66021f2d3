"""Testing a hypothesis in each region and measure."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

from hydiprep.anatomy.statistics import MEASURE_COLUMNS
from hydiprep.cohort.harmonisation import independent_columns, is_separable
from hydiprep.cohort.hypotheses import LEAST_SUBJECTS, Hypothesis
from hydiprep.cohort.linear_model import LinearModel
from hydiprep.cohort.measures import Measures

_NAMES = MEASURE_COLUMNS[:-1]
_FIGURES = ("effect", "se", "ci_low", "ci_high", "t", "p")
COLUMNS = (*_NAMES, "contrast", "n", *_FIGURES, "q", "cohen_d", "df", "n_subjects", "units")


def regional_tests(measures: Measures, hypothesis: Hypothesis) -> list[dict[str, Any]]:
    """Return a row for each region, measure and contrast. One that cannot be tested has no p."""
    assert hypothesis.tested
    position = {member.record.prefix: row for row, member in enumerate(measures.members)}
    # A scan with no table of this segmentation takes the last row, which is all NaN.
    means = np.vstack([measures.statistic("mean"), np.full(len(measures.keys), np.nan)])
    means = means[[position.get(member.record.prefix, -1) for member in hypothesis.members]]
    contrasts, subjects = hypothesis.tested.names, hypothesis.subjects
    models: dict[bytes, LinearModel | None] = {}
    rows = []
    for fields, values in zip(measures.fields(), means.T, strict=True):
        known = np.isfinite(values)
        if known.tobytes() not in models:
            models[known.tobytes()] = _model(hypothesis, known)
        model = models[known.tobytes()]
        estimates = model.fit(values[known], list(range(len(contrasts)))) if model else None
        counts = {"n": int(known.sum()), "n_subjects": len(set(subjects[known]))}
        for number, contrast in enumerate(contrasts):
            row: dict[str, Any] = dict(zip(MEASURE_COLUMNS, fields, strict=True)) | counts
            row |= {"contrast": contrast, **(estimates[number]._asdict() if estimates else {})}
            if estimates and hypothesis.tested.is_category:
                row["cohen_d"] = estimates[number].effect / estimates[number].scatter
            rows.append(row)
    _add_q(rows)
    return rows


def _model(hypothesis: Hypothesis, known: np.ndarray) -> LinearModel | None:
    """Return the model of the scans that have a value, with the tested terms first."""
    assert hypothesis.tested and hypothesis.nuisance is not None
    tested, subjects = hypothesis.tested.columns[known], hypothesis.subjects[known]
    groups = [np.ones(len(tested), bool)]
    if hypothesis.tested.is_category:
        groups = [*(tested > 0).T, ~tested.any(axis=1)]
    if min(len(set(subjects[own])) for own in groups) < LEAST_SUBJECTS:
        return None
    nuisance, everyone = independent_columns(hypothesis.nuisance[known]), np.ones((len(tested), 1))
    if not is_separable(everyone, np.hstack([tested, nuisance])):
        return None
    nuisance = (nuisance - nuisance.mean(axis=0)) / nuisance.std(axis=0)
    model = LinearModel(np.hstack([tested, nuisance, everyone]), subjects)
    return model if model.is_determined else None


def _add_q(rows: list[dict[str, Any]]) -> None:
    """Control the false discovery rate over the regions, sides and contrasts of each measure."""
    families = defaultdict(list)
    for row in rows:
        if "p" in row:
            families[row["model"], row["param"], row["desc"]].append(row)
    for family in families.values():
        for row, q in zip(family, false_discovery_control([r["p"] for r in family]), strict=True):
            row["q"] = q


def describe(hypothesis: Hypothesis) -> str:
    """Return the sentences for the methods paragraph."""
    assert hypothesis.tested
    n_subjects, n_scans = len(set(hypothesis.subjects)), len(hypothesis.members)
    kind = "a linear model"
    if n_scans > n_subjects:
        kind = (
            "a linear mixed model with a random intercept for each subject (restricted maximum"
            " likelihood, Satterthwaite's degrees of freedom)"
        )
    terms = "; ".join(hypothesis.adjusted_for)
    return (
        f"The effect of {hypothesis.name} ({'; '.join(hypothesis.tested.names)}) on each regional"
        f" mean, before harmonisation, was tested in {n_scans} scans of {n_subjects} subjects by"
        f" {kind}{f', which also took {terms}' if terms else ''}. Tests were two-sided, and the"
        " false discovery rate [@benjamini1995] was controlled over the regions, sides and"
        " contrasts of each measure in each segmentation."
    )
