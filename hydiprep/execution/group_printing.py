"""What the group level prints."""

from collections.abc import Iterable

from hydiprep.bids.dataset import listing
from hydiprep.cohort.analysis import Results
from hydiprep.cohort.harmonisation.design import build_design
from hydiprep.cohort.tables.audit import audit_protocols
from hydiprep.cohort.tables.decided import with_waivers
from hydiprep.cohort.tables.members import prefixes_of
from hydiprep.cohort.voxelwise.analysis import Voxelwise
from hydiprep.execution.group_folder import PAGE, REVIEW
from hydiprep.execution.group_plan import GroupPlan
from hydiprep.execution.request import Request
from hydiprep.findings import Finding, by_severity

_MAX_SCANS_PRINTED = 10


def print_results(
    request: Request, plan: GroupPlan, results: Results, voxelwise: Voxelwise | None
) -> None:
    for term in results.covariates:
        _print_line("Takes", term)
    _print_findings(with_waivers(results.findings, plan.cohort.decisions))
    if voxelwise:
        for test in voxelwise.tests:
            _print_line("Skeleton", f"{test.name}: {test.summary}")
    _print_line("Tables", str(request.out_dir / "group"))
    _print_line("Report", str(request.out_dir / PAGE))
    _print_line("Review", str(request.out_dir / REVIEW))


def print_plan(plan: GroupPlan) -> None:
    members = plan.cohort.members
    print(f"{len(members)} scans have results.")
    for verdict in ("fail", "check"):
        scans = prefixes_of(member for member in members if member.verdict == verdict)
        if scans:
            _print_line("Verdict", f"{verdict}: {listing(scans, _MAX_SCANS_PRINTED)}")
    for row in plan.cohort.missing:
        _print_line(row["status"].capitalize(), f"{row['scan']}: {row['reason']}")
    for hypothesis in plan.hypotheses:
        if hypothesis.tested:
            n_scans = len(hypothesis.members)
            contrasts = "; ".join(hypothesis.tested.names)
            _print_line("Tests", f"{hypothesis.name} in {n_scans} scans: {contrasts}")
    if plan.skeleton_measures:
        _print_line("Skeleton", ", ".join(measure.name for measure in plan.skeleton_measures))


def print_dry_run(request: Request, plan: GroupPlan) -> None:
    """Print how the scans would be harmonised, and the findings that need no table of measures."""
    cohort = plan.cohort
    _, findings = audit_protocols(cohort.members)
    findings += cohort.findings
    if plan.saved_harmonisers is None:
        design, design_findings = build_design(
            cohort.members,
            plan.kept_effects,
            cohort.levels,
            plan.references,
            request.include_failed,
        )
        findings += design_findings
        count = len(design.members) if design else "None"
        if plan.references:
            print(f"{count} of them would be used to learn the harmonisation.")
        else:
            print(f"{count} of them would be harmonised.")
        if design:
            for term in design.terms:
                _print_line("Takes", term)
    for hypothesis in plan.hypotheses:
        findings += hypothesis.findings
    _print_findings(findings)


def _print_findings(findings: Iterable[Finding]) -> None:
    for found in by_severity(findings):
        _print_line(found.severity.capitalize(), f"{found} ({found.code})")


def _print_line(label: str, text: str) -> None:
    print(f"{label:8} {text}", flush=True)
