"""Testing a hypothesis in each region and measure."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

from hydiprep.anatomy.labels.statistics import MEASURE_COLUMNS
from hydiprep.cohort.harmonisation.combat import independent_columns, is_separable
from hydiprep.cohort.inference.hypotheses import LEAST_SUBJECTS, Hypothesis
from hydiprep.cohort.inference.linear_model import LinearModel
from hydiprep.cohort.tables.measures import PAPER_MEASURES, Measures, measure_name
from hydiprep.cohort.tables.oddities import wild_scans

_NAMES = MEASURE_COLUMNS[:-1]
_FIGURES = ("effect", "se", "ci_low", "ci_high", "t", "p")
COLUMNS = (*_NAMES, "contrast", "n", *_FIGURES, "q", "cohen_d", "df", "n_subjects", "units")


def regional_tests(measures: Measures, hypothesis: Hypothesis) -> list[dict[str, Any]]:
    """Return a row for each region, measure and contrast. One that cannot be tested has no p."""
    assert hypothesis.tested
    scans, visits = _means(measures, hypothesis), hypothesis.visits
    n_scans = np.array([np.isfinite(scans[own]).sum(axis=0) for own in visits])
    means = np.array([np.nansum(scans[own], axis=0) for own in visits]) / np.maximum(n_scans, 1)
    firsts = np.array([own[0] for own in visits])
    contrasts, subjects = hypothesis.tested.names, hypothesis.subjects[firsts]
    models: dict[bytes, LinearModel | None] = {}
    rows = []
    for fields, values, runs in zip(measures.fields(), means.T, n_scans.T, strict=True):
        known = runs > 0
        if known.tobytes() not in models:
            models[known.tobytes()] = _model(hypothesis, firsts[known])
        model = models[known.tobytes()]
        estimates = model.fit(values[known], list(range(len(contrasts)))) if model else None
        counts = {"n": int(runs.sum()), "n_subjects": len(set(subjects[known]))}
        for number, contrast in enumerate(contrasts):
            row: dict[str, Any] = dict(zip(MEASURE_COLUMNS, fields, strict=True)) | counts
            row |= {"contrast": contrast, **(estimates[number]._asdict() if estimates else {})}
            if estimates and hypothesis.tested.is_category:
                row["cohen_d"] = estimates[number].effect / estimates[number].scatter
            rows.append(row)
    _add_q(rows)
    return rows


def _means(measures: Measures, hypothesis: Hypothesis) -> np.ndarray:
    position = {member.record.prefix: row for row, member in enumerate(measures.members)}
    # A scan with no table of this segmentation takes the last row, which is all NaN.
    means = np.vstack([measures.statistic("mean"), np.full(len(measures.keys), np.nan)])
    return means[[position.get(member.record.prefix, -1) for member in hypothesis.members]]


def wild_values(measures: Measures, hypothesis: Hypothesis) -> Iterator[str]:
    """Look at the main measures alone, as some others are wild in any cohort."""
    means, named = _means(measures, hypothesis), [tuple(own[2:5]) for own in measures.fields()]
    for measure in PAPER_MEASURES[:3]:
        own = [name == measure for name in named]
        yield from wild_scans(hypothesis.members, means[:, own], measure_name(measure))


def _model(hypothesis: Hypothesis, known: np.ndarray) -> LinearModel | None:
    """Return the model of these of the hypothesis's members, with the tested terms first."""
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
    if len(hypothesis.visits) > n_subjects:
        kind = (
            "a linear mixed model with a random intercept for each subject (restricted maximum"
            " likelihood, Satterthwaite's degrees of freedom)"
        )
    runs = " The runs of a session were averaged." if n_scans > len(hypothesis.visits) else ""
    terms = "; ".join(hypothesis.adjusted_for)
    return (
        f"The effect of {hypothesis.name} ({'; '.join(hypothesis.tested.names)}) on each regional"
        f" mean, before harmonisation, was tested in {n_scans} scans of {n_subjects} subjects by"
        f" {kind}{f', which also took {terms}' if terms else ''}.{runs}"
        " Tests were two-sided, and the"
        " false discovery rate [@benjamini1995] was controlled over the regions, sides and"
        " contrasts of each measure in each segmentation."
    )
