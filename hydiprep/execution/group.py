"""The group level."""

from collections.abc import Callable
from functools import partial
from typing import Any

from hydiprep.bids.dataset import Dataset, listing
from hydiprep.cohort.analysis import analyse_cohort
from hydiprep.cohort.audit import audit_protocols
from hydiprep.cohort.design import build_design, check_columns
from hydiprep.cohort.harmoniser import read_harmonisers
from hydiprep.cohort.hypotheses import (
    Hypothesis,
    frame_hypothesis,
    read_references,
    tested_columns,
    warnings_of,
)
from hydiprep.cohort.members import Cohort, gather_cohort
from hydiprep.cohort.projection import Projection
from hydiprep.cohort.statmaps import write_statmaps
from hydiprep.cohort.template_maps import Measure, choose_measures, choose_space
from hydiprep.cohort.traits import level_of
from hydiprep.cohort.voxelwise import Voxelwise
from hydiprep.errors import UsageError
from hydiprep.execution.display import Meter
from hydiprep.execution.request import Request
from hydiprep.numerics.blocks import use_resources
from hydiprep.planning.options import space_name
from hydiprep.report.group import write_group_report
from hydiprep.report.methods import write_citation
from hydiprep.resources import available_cpus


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
    named = tested_columns(cohort, request.test) + tested_columns(cohort, list(references))
    check_columns(cohort, [*request.covariates, *named])
    for key, value in references.items():
        levels = {level_of(key, own): own for m in cohort.members if (own := m.value(key))}
        if levels and level_of(key, value) not in levels:
            raise UsageError(
                f"no scan has the {key} {value}. There are: {listing([*levels.values()])}."
            )
    return cohort


def run_group(request: Request, dataset: Dataset) -> int:
    cohort = checked_cohort(request, dataset)
    references = read_references(request.reference)
    saved = read_harmonisers(request.harmonisation) if request.harmonisation else None
    hypotheses = [frame(cohort) for frame in _framers(request)]
    measures, space = _voxelwise_plan(request, cohort)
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
                cohort.members, request.covariates, cohort.levels, references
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
    results = analyse_cohort(cohort, request.covariates, hypotheses, references, saved)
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
