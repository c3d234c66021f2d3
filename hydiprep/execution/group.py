"""The group level: analyse the cohort as planned, and publish the results."""

import hashlib
import json
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydiprep import __version__
from hydiprep.bids.dataset import Dataset
from hydiprep.cohort.analysis import Results, analyse_cohort
from hydiprep.cohort.inference.selection import Selection
from hydiprep.cohort.overview import describe_cohort, trace_flow
from hydiprep.cohort.tables.decided import decision_findings, with_waivers
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.tables.quality import input_findings, scan_findings
from hydiprep.cohort.voxelwise.analysis import Voxelwise
from hydiprep.cohort.voxelwise.projection import Projection
from hydiprep.cohort.voxelwise.statmaps import write_statmaps
from hydiprep.errors import UsageError
from hydiprep.execution.display import Meter
from hydiprep.execution.group_folder import PAGE, REVIEW, GroupFolder
from hydiprep.execution.group_plan import (
    SETTINGS_OPTIONS,
    GroupPlan,
    checked_cohort,
    framers,
    plan_group,
)
from hydiprep.execution.group_printing import print_dry_run, print_plan, print_results
from hydiprep.execution.request import Request
from hydiprep.findings import Finding, by_severity
from hydiprep.io.atomic import write_json
from hydiprep.io.stamps import content_checksum
from hydiprep.io.tables import write_table
from hydiprep.io.text import read_json
from hydiprep.numerics.blocks import use_resources
from hydiprep.report.cohort.figure_files import write_figures
from hydiprep.report.cohort.methods import study_methods
from hydiprep.report.cohort.page import write_group_report
from hydiprep.report.cohort.review import write_review
from hydiprep.report.methods import write_methods
from hydiprep.resources import available_cpus

# The options that determine the results. They are saved, so that --reports-only can repeat a run.
_REQUEST_OPTIONS = (
    "participant_label",
    "session_label",
    "bids_filter_file",
    "site_column",
    "covariates",
    "test",
    "reference",
    "harmonisation",
    "include_failed",
    "voxelwise",
    "permutations",
    "skeleton_threshold",
    "decisions",
    "regions",
    "measures",
)
# With one of these findings, an output that was asked for is missing.
_NOT_TESTED = ("test-refused", "skeleton-test-refused", "no-scan-for-skeleton", "skeleton-empty")


def run_group(request: Request, dataset: Dataset) -> int:
    """Run the group level, and return its exit status."""
    options_path = request.out_dir / "group" / "options.json"
    if request.reports_only and options_path.exists():
        request = _with_saved_options(request, options_path)
        dataset = request.open_dataset()
    plan = plan_group(request, dataset)
    print_plan(plan)
    if request.dry_run:
        print_dry_run(request, plan)
        return int(any(hypothesis.refusal for hypothesis in plan.hypotheses))
    cohort = plan.cohort
    if not cohort.members and all(scan["status"] == "missing" for scan in cohort.absent):
        raise UsageError(
            f"{request.out_dir} holds no results of these subjects. Run the participant level"
            " first."
        )
    folder = GroupFolder(request.out_dir)
    if refusal := folder.open():
        print(f"hydiprep: {refusal}", file=sys.stderr)
        return 1
    with closing(folder):
        write_json(folder.staging / "group" / "options.json", _options(request))
        results, voxelwise = _run_plan(request, plan, folder.staging)
        folder.publish(_digest(request, cohort))
    print_results(request, plan, results, voxelwise)
    return 0 if cohort.members and _ran_every_test(results) else 1


def is_current(request: Request, dataset: Dataset) -> bool:
    """Whether running the group level again would give the files that the output folder has."""
    cohort = checked_cohort(request, dataset)
    return GroupFolder(request.out_dir).is_current(_digest(request, cohort))


def _digest(request: Request, cohort: Cohort) -> str:
    """Return a hash of all that the group level's results follow from."""
    scans = [(own.record.prefix, own.record.plan_digest, own.traits) for own in cohort.members]
    absent = [(row["scan"], row["status"], row.get("site")) for row in cohort.absent]
    saved = request.harmonisation and content_checksum(request.harmonisation)
    decided = [row.cells for row in cohort.decisions.rows]
    facts = [
        __version__,
        _options(request),
        saved,
        decided,
        scans,
        absent,
        cohort.levels,
        cohort.units,
    ]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:16]


def _ran_every_test(results: Results) -> bool:
    answered = {
        test for (test, _), rows in results.tests.items() if any("p" in row for row in rows)
    }
    if any(found.code in _NOT_TESTED for found in results.findings):
        return False
    return not results.raw or all(own.name in answered for own in results.hypotheses)


def _options(request: Request) -> dict[str, Any]:
    options = {name: getattr(request, name) for name in _REQUEST_OPTIONS}
    return options | {name: getattr(request.settings, name) for name in SETTINGS_OPTIONS}


def _with_saved_options(request: Request, path: Path) -> Request:
    """Return the request with the options of the last run, so that it gives the same numbers."""
    names = (*_REQUEST_OPTIONS, *SETTINGS_OPTIONS)
    saved = {name: value for name, value in read_json(path).items() if name in names}
    folders = {"bids_dir": request.bids_dir, "out_dir": request.out_dir}
    earlier = Request.from_options(saved | folders)
    options = {name: getattr(earlier, name) for name in _REQUEST_OPTIONS}
    settings = {name: getattr(earlier.settings, name) for name in SETTINGS_OPTIONS}
    return replace(request, settings=replace(request.settings, **settings), **options)


def _run_plan(request: Request, plan: GroupPlan, out_dir: Path) -> tuple[Results, Voxelwise | None]:
    cohort, folder = plan.cohort, out_dir / "group"
    results = analyse_cohort(
        folder,
        cohort,
        plan.kept_effects,
        plan.hypotheses,
        plan.references,
        plan.saved_harmonisers,
        request.include_failed,
        Selection(request.regions, request.measures),
    )
    voxelwise = None
    if plan.skeleton_measures:
        voxelwise = _run_voxelwise(request, plan)
        write_statmaps(folder, voxelwise)
        results.findings += voxelwise.findings

    results.findings += [*input_findings(cohort), *decision_findings(cohort)]
    findings = [*scan_findings(cohort, results.quality), *results.findings]
    findings = by_severity(with_waivers(findings, cohort.decisions))
    _write_findings(folder / "findings.tsv", findings)
    _write_reports(request, plan, results, findings, voxelwise, out_dir)
    return results, voxelwise


def _write_reports(
    request: Request,
    plan: GroupPlan,
    results: Results,
    findings: list[Finding],
    voxelwise: Voxelwise | None,
    out_dir: Path,
) -> None:
    cohort, folder = plan.cohort, out_dir / "group"
    flow = trace_flow(cohort, plan.hypotheses, request.include_failed)
    demographics = describe_cohort(cohort, flow, plan.hypotheses, request.covariates)
    write_table(folder / "flow.tsv", flow.rows())
    write_table(folder / "demographics.tsv", demographics)
    statistics = f"{results.test_methods} {voxelwise.methods if voxelwise else ''}"
    methods = study_methods(cohort, flow, results.methods, statistics)
    write_methods(out_dir, methods)
    write_figures(folder / "figures", results, flow, voxelwise)
    write_review(out_dir / REVIEW, cohort)
    write_group_report(
        out_dir / PAGE,
        cohort,
        results,
        findings,
        voxelwise,
        flow=flow,
        demographics=demographics,
        methods=methods,
    )


def _run_voxelwise(request: Request, plan: GroupPlan) -> Voxelwise:
    cohort, measures = plan.cohort, plan.skeleton_measures
    with use_resources(request.nprocs or available_cpus()), Meter() as meter:
        projection = Projection(
            cohort,
            plan.space,
            measures,
            request.skeleton_threshold,
            request.include_failed,
            meter.show,
        )
        seed = request.settings.random_seed
        voxelwise = Voxelwise(projection, measures, request.permutations, seed)
        voxelwise.run(cohort, framers(request), meter.show)
    return voxelwise


def _write_findings(path: Path, findings: list[Finding]) -> None:
    rows = [
        {"code": found.code, "severity": found.severity, "message": found} for found in findings
    ]
    write_table(path, rows, ("code", "severity", "message"))
