"""The group level."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hydiprep.bids.dataset import Dataset, listing
from hydiprep.cohort.analysis import analyse_cohort
from hydiprep.cohort.harmonisation.design import build_design, check_columns
from hydiprep.cohort.harmonisation.harmoniser import read_harmonisers
from hydiprep.cohort.inference.hypotheses import (
    Hypothesis,
    frame_hypothesis,
    read_references,
    tested_columns,
    warnings_of,
)
from hydiprep.cohort.tables.audit import audit_protocols
from hydiprep.cohort.tables.members import Cohort, gather_cohort
from hydiprep.cohort.tables.traits import level_of
from hydiprep.cohort.voxelwise.analysis import Voxelwise
from hydiprep.cohort.voxelwise.projection import Projection
from hydiprep.cohort.voxelwise.statmaps import write_statmaps
from hydiprep.cohort.voxelwise.template_maps import Measure, choose_measures, choose_space
from hydiprep.errors import UsageError
from hydiprep.execution.display import Meter
from hydiprep.execution.request import Request
from hydiprep.io.atomic import write_json
from hydiprep.io.tables import column_key
from hydiprep.io.text import read_json
from hydiprep.numerics.blocks import use_resources
from hydiprep.report.group import write_group_report
from hydiprep.report.methods import write_citation
from hydiprep.resources import available_cpus
from hydiprep.stages.registration import space_name

_OWN_CHOICES = (
    *("participant_label", "session_label", "site_column", "covariates", "test", "reference"),
    *("harmonisation", "include_failed", "voxelwise", "permutations", "skeleton_threshold"),
)
_CHOICES = (*_OWN_CHOICES, "random_seed", "template")


def _framers(request: Request) -> list[Callable[[Cohort], Hypothesis]]:
    shared: dict[str, Any] = {
        "covariates": request.covariates,
        "references": read_references(request.reference),
        "include_failed": request.include_failed,
    }
    return [partial(frame_hypothesis, name=name, **shared) for name in dict.fromkeys(request.test)]


def _voxelwise_plan(request: Request, cohort: Cohort) -> tuple[list[Measure], str]:
    if not request.voxelwise:
        return [], ""
    default = space_name(request.settings)
    space = choose_space(cohort, default if request.settings.template else None)
    return choose_measures(cohort, request.voxelwise), space or default


def _run_voxelwise(
    request: Request, cohort: Cohort, measures: list[Measure], space: str
) -> Voxelwise:
    with use_resources(request.nprocs or available_cpus()), Meter() as meter:
        projection = Projection(
            cohort, space, measures, request.skeleton_threshold, request.include_failed, meter.show
        )
        seed = request.settings.random_seed
        voxelwise = Voxelwise(projection, measures, request.permutations, seed)
        voxelwise.run(cohort, _framers(request), meter.show)
    write_statmaps(request.out_dir / "group", voxelwise)
    return voxelwise


def checked_cohort(request: Request, dataset: Dataset) -> Cohort:
    """Return the cohort, or refuse a misspelt column before anything is overwritten."""
    sessions = [label.removeprefix("ses-") for label in request.session_label]
    cohort = gather_cohort(
        dataset, request.out_dir, request.participant_label, sessions, request.site_column
    )
    references = read_references(request.reference)
    named = [*request.covariates, *tested_columns(request.test), *references]
    cohort.notes.extend(check_columns(cohort, named))
    for key, value in references.items():
        levels = {level_of(key, own): own for m in cohort.members if (own := m.value(key))}
        if levels and level_of(key, value) not in levels:
            raise UsageError(
                f"no scan has the {key} {value}. There are: {listing([*levels.values()])}."
            )
    return cohort


def _as_before(request: Request, path: Path) -> Request:
    """Return the request with the choices of the last run, so that it gives the same numbers."""
    stored = {name: value for name, value in read_json(path).items() if name in _CHOICES}
    places = {"bids_dir": request.bids_dir, "out_dir": request.out_dir}
    earlier = Request.from_options(stored | places)
    settings = replace(
        request.settings,
        random_seed=earlier.settings.random_seed,
        template=earlier.settings.template,
    )
    return replace(
        request, settings=settings, **{name: getattr(earlier, name) for name in _OWN_CHOICES}
    )


def _kept_effects(request: Request, hypotheses: list[Hypothesis]) -> list[str]:
    """Harmonisation must not take a tested difference for one between sites."""
    tested = tested_columns([own.name for own in hypotheses if not own.refusal])
    return list({column_key(name): name for name in (*request.covariates, *tested)}.values())


def run_group(request: Request, dataset: Dataset) -> int:
    choices = request.out_dir / "group" / "options.json"
    if request.reports_only and choices.exists():
        request = _as_before(request, choices)
    cohort = checked_cohort(request, dataset)
    references = read_references(request.reference)
    saved = read_harmonisers(request.harmonisation) if request.harmonisation else None
    hypotheses = [frame(cohort) for frame in _framers(request)]
    measures, space = _voxelwise_plan(request, cohort)
    kept = _kept_effects(request, hypotheses)
    print(f"{len(cohort.members)} scans have results.")
    for verdict in ("fail", "check"):
        if own := [m.record.prefix for m in cohort.members if m.record.verdict == verdict]:
            print(f"Verdict  {verdict}: {listing(own, 10)}")
    for absent in cohort.missing:
        print(f"{absent['status'].capitalize():8} {absent['scan']}: {absent['reason']}")
    for test in hypotheses:
        if test.tested:
            contrasts = "; ".join(test.tested.names)
            print(f"Tests    {test.name} in {len(test.members)} scans: {contrasts}")
    if measures:
        print(f"Skeleton {', '.join(measure.name for measure in measures)}", flush=True)
    if request.dry_run:
        design, messages = None, list[str]()
        if saved is None:
            design, messages = build_design(
                cohort.members, kept, cohort.levels, references, request.include_failed
            )
            verb = "teach the harmonisation" if references else "be harmonised"
            print(f"{len(design.members) if design else 'None'} of them would {verb}.")
        for term in design.terms if design else ():
            print(f"Takes    {term}")
        messages += [warning for own in hypotheses for warning in warnings_of(own)]
        for warning in (*audit_protocols(cohort.members)[1], *cohort.notes, *messages):
            print(f"Warning  {warning}")
        return 0
    if not cohort.members and all(absent["status"] == "missing" for absent in cohort.absent):
        raise UsageError(
            f"{request.out_dir} holds no results of these subjects. Run the participant level"
            " first."
        )
    given = vars(request) | vars(request.settings)
    write_json(choices, {name: given[name] for name in _CHOICES})
    results = analyse_cohort(cohort, kept, hypotheses, references, saved, request.include_failed)
    voxelwise = _run_voxelwise(request, cohort, measures, space) if measures else None
    results.warnings += voxelwise.warnings if voxelwise else []
    methods = results.methods, results.test_methods, voxelwise.methods if voxelwise else ""
    closing = " ".join(filter(None, methods))
    write_citation(request.out_dir, [member.record for member in cohort.members], closing)
    report = write_group_report(cohort, results, voxelwise)
    for term in results.covariates:
        print(f"Takes    {term}")
    for warning in results.warnings:
        print(f"Warning  {warning}")
    for tested in voxelwise.tests if voxelwise else ():
        print(f"Skeleton {tested.name}: {tested.summary}")
    print(f"Tables   {request.out_dir / 'group'}\nReport   {report}")
    return int(not cohort.members)
