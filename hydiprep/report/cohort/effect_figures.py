"""The figure of one effect: groups with their points, a slope, or trajectories over sessions."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.inference.regional import visit_values
from hydiprep.cohort.inference.terms import changes_within
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.traits import number_of
from hydiprep.cohort.wording import in_words
from hydiprep.report.cohort.ranking import Effect

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_JITTER = 0.12
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Factor(NamedTuple):
    """A tested column in each visit: its number, or its index into ``levels``.

    ``effects`` are those that its test has found, if it was tested by itself.
    """

    key: str
    values: np.ndarray
    levels: tuple[str, ...]
    is_within_subjects: bool
    effects: tuple[float, ...] = ()


def adjusted_values(
    values: np.ndarray, scans: np.ndarray, hypothesis: Hypothesis
) -> tuple[np.ndarray, list[str]]:
    """Take the fitted effects of the site and the covariates out, and name those terms."""
    assert hypothesis.tested and hypothesis.nuisance is not None
    nuisance = hypothesis.nuisance[scans]
    design = np.column_stack([nuisance, hypothesis.tested.columns[scans], np.ones(len(scans))])
    coefficients = np.linalg.lstsq(design, values)[0][: nuisance.shape[1]]
    terms = [term.name for term in hypothesis.nuisance_terms]
    is_covariate = [name not in hypothesis.name.split(":") and " × " not in name for name in terms]
    centred = nuisance - nuisance.mean(axis=0)
    covariates = [name for name, chosen in zip(terms, is_covariate, strict=True) if chosen]
    adjusted = values - centred @ (coefficients * is_covariate)
    return adjusted, list(dict.fromkeys(covariates))


def draw_effect(axes: Any, effects: Sequence[Effect], measures: Measures) -> None:
    """Draw the contrasts of one test in one region and measure."""
    first, hypothesis = effects[0], effects[0].hypothesis
    values, scans = visit_values(measures, hypothesis, first.row)
    values, covariates = adjusted_values(values, scans, hypothesis)
    subjects = hypothesis.subjects[scans]
    across, *others = _factors(hypothesis, scans)
    if not any(factor.is_within_subjects for factor in (across, *others)):
        # Repeated scans are no further evidence about a difference between subjects.
        subjects, firsts, owners = np.unique(subjects, return_index=True, return_inverse=True)
        values = np.bincount(owners, values) / np.bincount(owners)
        across, *others = (own._replace(values=own.values[firsts]) for own in (across, *others))
    if not others:
        by_contrast = {effect.row["contrast"]: effect.row["effect"] for effect in effects}
        assert hypothesis.tested
        across = across._replace(effects=tuple(by_contrast[own] for own in hypothesis.tested.names))
    series = _series(others[0]) if others else [("", np.ones(len(values), bool))]
    for number, (label, chosen) in enumerate(series):
        offset = (number - (len(series) - 1) / 2) * 0.6 / len(series) * bool(across.levels)
        own, colour = (
            across._replace(values=across.values[chosen]),
            _COLOURS[number % len(_COLOURS)],
        )
        _draw_series(axes, own, values[chosen], subjects[chosen], offset, colour, label)
    if across.levels:
        counts = [len(set(subjects[across.values == k])) for k in range(len(across.levels))]
        names = [f"{level}\nn = {n}" for level, n in zip(across.levels, counts, strict=True)]
        axes.set_xticks(range(len(names)), names)
        axes.set_xlim(-0.6, len(names) - 0.4)
    if others:
        axes.legend(frameon=False, title=others[0].key)
    units = "" if first.row["units"] == "1" else f" ({_typeset(first.row['units'])})"
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    adjustment = f",\nadjusted for {in_words(covariates)}" if covariates else ""
    unit = hypothesis.units.get(across.key)
    axes.set_xlabel(f"{across.key} ({unit})" if unit else across.key)
    axes.set_ylabel(f"{first.measure}{units}{adjustment}")
    results = [f"{effect.row['contrast']}: q = {effect.row['q']:.3g}" for effect in effects]
    axes.set_title("\n".join([first.region, *results[:4]]), fontsize=8)


def _typeset(units: str) -> str:
    return re.sub(r"\^(-?\d)", lambda power: power[1].translate(_SUPERSCRIPTS), units)


def _factors(hypothesis: Hypothesis, scans: np.ndarray) -> list[_Factor]:
    """Return the tested columns. That along the x axis comes first: a number, or else time."""
    factors = []
    for key, effect in hypothesis.main_effects.items():
        is_within = changes_within(hypothesis.subjects, effect.columns)
        if effect.is_categorical:
            values = effect.columns[scans] @ np.arange(1, len(effect.levels))
        else:
            cells = [str(hypothesis.members[scan].value(key)) for scan in scans]
            values = np.array([number_of(key, cell) for cell in cells], float)
        factors.append(_Factor(key, values, effect.levels, is_within))
    return sorted(factors, key=lambda own: (bool(own.levels), not own.is_within_subjects))


def _series(factor: _Factor) -> list[tuple[str, np.ndarray]]:
    if factor.levels:
        return [(level, factor.values == index) for index, level in enumerate(factor.levels)]
    median = np.median(factor.values)
    is_low = factor.values <= median
    return [(f"up to {median:.3g}", is_low), (f"over {median:.3g}", ~is_low)]


def _subject_means(values: np.ndarray, subjects: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    owners = np.unique(subjects[chosen], return_inverse=True)[1]
    return np.bincount(owners, values[chosen]) / np.bincount(owners)


def _draw_series(
    axes: Any,
    across: _Factor,
    values: np.ndarray,
    subjects: np.ndarray,
    offset: float,
    colour: str,
    label: str,
) -> None:
    x = across.values + offset
    if across.is_within_subjects:
        for subject in np.unique(subjects):
            own = np.flatnonzero(subjects == subject)
            own = own[np.argsort(x[own])]
            axes.plot(x[own], values[own], color=colour, alpha=0.25, linewidth=0.6)
    elif across.levels:
        x = x + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
    size = 14 if len(x) < 200 else 4
    axes.scatter(x, values, size, colour, alpha=0.6, linewidths=0, label=label, gid="points")
    if not across.levels:
        if len(np.unique(x)) > 1:
            ends = np.array([x.min(), x.max()])
            slope = across.effects[0] if across.effects else np.polyfit(x, values, 1)[0]
            axes.plot(ends, values.mean() + slope * (ends - x.mean()), color=colour, gid="fit")
        return
    levels = np.unique(across.values).astype(int)
    groups = [_subject_means(values, subjects, across.values == level) for level in levels]
    means = np.array([group.mean() for group in groups])
    if across.effects:
        # With sessions missing, plain means can differ in the other direction than the test's.
        steps = np.array([0, *across.effects])[levels]
        means = steps + np.average(means - steps, weights=list(map(len, groups)))
    # The 95% confidence interval of each mean.
    errors = [
        stats.t.ppf(0.975, len(own) - 1) * stats.sem(own) if len(own) > 1 else 0 for own in groups
    ]
    style, ink = ("o-", colour) if across.is_within_subjects else ("_", "black")
    size = 4 if across.is_within_subjects else 22
    axes.errorbar(levels + offset, means, errors, fmt=style, color=ink, markersize=size, capsize=3)
