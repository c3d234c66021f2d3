"""Checking a request of the group level against the cohort, before anything is written."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial

from hydiprep.bids.dataset import Dataset, listing
from hydiprep.cohort.harmonisation.harmoniser import Harmoniser, read_harmonisers
from hydiprep.cohort.inference.hypotheses import (
    Hypothesis,
    frame_hypothesis,
    read_references,
    tested_columns,
)
from hydiprep.cohort.inference.selection import Selection
from hydiprep.cohort.tables.columns import check_columns, check_references
from hydiprep.cohort.tables.gathering import gather_cohort
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.voxelwise.template_maps import Measure, choose_measures, choose_space
from hydiprep.execution.request import Request
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import column_key
from hydiprep.settings import Settings
from hydiprep.stages.registration import space_name

# The only settings that the group level takes.
SETTINGS_OPTIONS = ("random_seed", "template")


@dataclass(frozen=True)
class GroupPlan:
    """What the group level will do. It is complete before any file is written."""

    cohort: Cohort
    references: dict[str, str]
    kept_effects: list[str]  # the columns whose effects harmonisation must keep
    saved_harmonisers: dict[str, Harmoniser] | None
    hypotheses: list[Hypothesis]
    skeleton_measures: list[Measure]
    space: str  # the template of the skeleton


def checked_cohort(request: Request, dataset: Dataset) -> Cohort:
    """Return the cohort, or raise a `UsageError` if the request names a wrong column or level."""
    sessions = [label.removeprefix("ses-") for label in request.session_label]
    cohort = gather_cohort(
        dataset,
        request.out_dir,
        request.participant_label,
        sessions,
        request.site_column,
        request.include_failed,
        request.read_decisions(),
    )
    Selection(request.regions, request.measures).check(cohort)
    references = read_references(request.reference)
    columns = [*request.covariates, *tested_columns(request.test), *references]
    cohort.findings.extend(check_columns(cohort, columns))
    cohort.findings.extend(_unapplied_settings(request.settings, cohort))
    check_references(cohort, references)
    return cohort


def plan_group(request: Request, dataset: Dataset) -> GroupPlan:
    cohort = checked_cohort(request, dataset)
    saved = read_harmonisers(request.harmonisation) if request.harmonisation else None
    hypotheses = [frame(cohort) for frame in framers(request)]
    measures, space = [], ""
    if request.voxelwise:
        space = _skeleton_space(request, cohort)
        measures = choose_measures(cohort, request.voxelwise)
    return GroupPlan(
        cohort,
        references=read_references(request.reference),
        kept_effects=_kept_effects(request, hypotheses),
        saved_harmonisers=saved,
        hypotheses=hypotheses,
        skeleton_measures=measures,
        space=space,
    )


def framers(request: Request) -> list[Callable[[Cohort], Hypothesis]]:
    """Return, for each ``--test``, a function that frames its hypothesis for any set of scans."""
    frame = partial(
        frame_hypothesis,
        covariates=request.covariates,
        references=read_references(request.reference),
        include_failed=request.include_failed,
    )
    return [partial(frame, name=name) for name in dict.fromkeys(request.test)]


def _skeleton_space(request: Request, cohort: Cohort) -> str:
    default = space_name(request.settings)
    asked = default if request.settings.template else None
    return choose_space(cohort, asked) or default


def _kept_effects(request: Request, hypotheses: list[Hypothesis]) -> list[str]:
    """Return the covariates and the tested columns, each once.

    Harmonisation must keep a tested effect too, or it would remove it as a difference of sites.
    """
    tests = [hypothesis.name for hypothesis in hypotheses if not hypothesis.refusal]
    names = [*request.covariates, *tested_columns(tests)]
    name_by_key = {column_key(name): name for name in names}
    return list(name_by_key.values())


def _unapplied_settings(settings: Settings, cohort: Cohort) -> Iterator[Finding]:
    """Report options of the participant level, unless every scan was run with them."""
    given, usual = (
        json.loads(json.dumps(asdict(own), default=str)) for own in (settings, Settings())
    )
    flags = []
    for name, value in given.items():
        if name in SETTINGS_OPTIONS or value == usual[name]:
            continue
        if any(member.record.settings.get(name) != value for member in cohort.members):
            flags += list(value) if name == "options" else [name]
    if flags:
        spelt = [f"--{flag.replace('_', '-')}" if "." not in flag else flag for flag in flags]
        yield finding("options-not-applied", options=listing(spelt))
