"""Who is in the study: the flow from scans acquired to scans analysed, and their traits."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hydiprep.bids import names
from hydiprep.cohort.inference.hypotheses import Hypothesis
from hydiprep.cohort.tables.columns import coding_of, column_keys, values_of
from hydiprep.cohort.tables.members import NEVER_SCANNED, SESSION, Cohort, Member, prefixes_of
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.io.tables import Row

FLOW_COLUMNS = ("stage", "n_scans", "n_subjects", "reason", "scans")
_WHY_ABSENT = {
    "missing": "not processed",
    "failed": "processing failed",
    "unfinished": "processing did not finish",
    "incomplete": "results damaged",
    "outdated": "results outdated",
}
_ALWAYS_DESCRIBED = ("age", "sex", "mean_fd", "snr_b0")


class Stage(NamedTuple):
    """The scans that reach a stage, and by its reason each scan that was lost on the way there."""

    title: str
    scans: list[str]
    lost: dict[str, list[str]]

    @property
    def size(self) -> str:
        return f"{counted(len(self.scans), 'scan')} of {counted(n_subjects(self.scans), 'subject')}"


class Flow(NamedTuple):
    """The stages that all tests share, and then one for each test."""

    acquired: Stage
    usable: Stage
    tests: list[Stage]

    @property
    def stages(self) -> list[Stage]:
        return [self.acquired, self.usable, *self.tests]

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of flow.tsv."""
        rows = []
        for stage in self.stages:
            steps = [("left out", reason, scans) for reason, scans in stage.lost.items()]
            for title, reason, scans in (*steps, (stage.title, None, stage.scans)):
                cells = title, len(scans), n_subjects(scans), reason, reason and ",".join(scans)
                rows.append(dict(zip(FLOW_COLUMNS, cells, strict=True)))
        return rows


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def n_subjects(scans: Sequence[str]) -> int:
    return len({names.entities(scan).get("sub") for scan in scans})


def trace_flow(cohort: Cohort, hypotheses: Sequence[Hypothesis], include_failed: bool) -> Flow:
    """Account for each scan once, with the first reason for which it was left out."""
    lost = defaultdict(list)
    for row in cohort.absent:
        if row["status"] == "excluded":
            lost[f"excluded on review: {row['reason']}"].append(row["scan"])
        elif row["reason"] not in NEVER_SCANNED:
            lost[_WHY_ABSENT[row["status"]]].append(row["scan"])
    usable = []
    for member in cohort.members:
        if member.verdict == "fail" and not include_failed:
            fault = next(
                own for own in member.record.faults if own.code not in member.ruling.waived
            )
            lost[f"failed the automatic check {fault.code}"].append(member.record.prefix)
        elif member.why_apart():
            column = next(own for own, _ in member.differences if own.covers(None, None)).column
            lost[f"unlike the others in {column.replace('_', ' ')}"].append(member.record.prefix)
        else:
            usable.append(member.record.prefix)
    everyone = [*usable, *(scan for scans in lost.values() for scan in scans)]
    tests = [_test_stage(own, set(usable)) for own in hypotheses if not own.refusal]
    return Flow(Stage("acquired", everyone, {}), Stage("usable", usable, dict(lost)), tests)


def _test_stage(hypothesis: Hypothesis, usable: set[str]) -> Stage:
    lost = defaultdict(list)
    for scan, reason in hypothesis.left_out.items():
        if scan in usable:
            lost[reason].append(scan)
    return Stage(f"in the test of {hypothesis.name}", prefixes_of(hypothesis.members), dict(lost))


def describe_cohort(
    cohort: Cohort, flow: Flow, hypotheses: Sequence[Hypothesis], covariates: Sequence[str]
) -> list[dict[str, str]]:
    """Return a paper's first table: the scans of the first test, by the levels that it compares.

    A subject counts once in each column, with the traits of their first scan there, and with
    the mean of their scans' quality figures.
    """
    tests = [hypothesis for hypothesis in hypotheses if not hypothesis.refusal]
    analysed = set((flow.tests or [flow.usable])[0].scans)
    members = [member for member in cohort.members if member.record.prefix in analysed]
    columns, split_by = {"all": members}, None
    for key, effect in tests[0].main_effects.items() if tests else ():
        if effect.is_categorical and not split_by:
            split_by = key
            for level in effect.levels:
                columns[f"{key} {level}"] = [own for own in members if _has(own, key, level)]
    firsts = {title: _first_scans(own) for title, own in columns.items()}
    rows = [
        {"variable": "subjects"} | {title: str(len(own)) for title, own in firsts.items()},
        {"variable": "scans"} | {title: str(len(own)) for title, own in columns.items()},
    ]
    for site in sorted({member.site for member in members if member.site}):
        cells = {title: _share([m.site == site for m in own]) for title, own in firsts.items()}
        rows.append({"variable": f"site: {site}"} | cells)
    tested = [key for test in tests for key in test.main_effects]
    for key in column_keys([*covariates, *tested, *_ALWAYS_DESCRIBED]):
        if key not in (split_by, SESSION, "site") and values_of(members, key):
            rows += _trait_rows(cohort, key, members, firsts)
    return rows


def _has(member: Member, key: str, level: str) -> bool:
    return level_of(key, member.value(key) or "") == level_of(key, level)


def _first_scans(members: list[Member]) -> list[Member]:
    by_subject = defaultdict(list)
    for member in members:
        by_subject[member.subject].append(member)
    firsts = []
    for scans in by_subject.values():
        known = {key: list(map(float, values_of(scans, key))) for key in scans[0].figures}
        figures: Row = {
            key: f"{sum(own) / len(own):.7g}" if own else None for key, own in known.items()
        }
        firsts.append(replace(scans[0], figures=figures))
    return firsts


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)} ({np.mean(flags):.0%})" if flags else "0"


def _trait_rows(
    cohort: Cohort, key: str, members: list[Member], firsts: dict[str, list[Member]]
) -> list[dict[str, str]]:
    values, rows = values_of(members, key), []
    numbers = {number_of(key, value) for value in values}
    is_binary = key in cohort.columns and len(numbers) <= 2
    is_figure = key not in cohort.columns
    if is_figure or (coding_of(key, values, cohort.levels).levels is None and not is_binary):
        unit = f" ({cohort.units[key]})" if key in cohort.units else ""
        cells = {title: _mean_and_sd(key, own) for title, own in firsts.items()}
        rows.append({"variable": f"{key}{unit}, mean ± SD"} | cells)
    else:
        spellings = {
            level_of(key, value): value for value, _ in Counter(values).most_common()[::-1]
        }
        for _, level in sorted(spellings.items()):
            cells = {t: _share([_has(m, key, level) for m in own]) for t, own in firsts.items()}
            rows.append({"variable": f"{key}: {level}"} | cells)
    if len(values_of(firsts["all"], key)) < len(firsts["all"]):
        cells = {t: _share([not m.value(key) for m in own]) for t, own in firsts.items()}
        rows.append({"variable": f"{key}: not known"} | cells)
    return rows


def _mean_and_sd(key: str, members: list[Member]) -> str:
    numbers = np.array([number_of(key, value) for value in values_of(members, key)], float)
    if not len(numbers):
        return ""
    mean, sd = numbers.mean(), numbers.std(ddof=1) if len(numbers) > 1 else 0
    # The SD has two significant digits, and the mean as many decimals.
    decimals = max(0, 1 - int(np.floor(np.log10(sd or abs(mean) or 1))))
    return f"{mean:.{decimals}f}" + (f" ± {sd:.{decimals}f}" if len(numbers) > 1 else "")
