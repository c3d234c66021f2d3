"""The group level: check the request, analyse the cohort, and say what was found."""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hydiprep import __version__
from hydiprep.bids.dataset import Dataset, listing
from hydiprep.cohort.analysis import Results, analyse_cohort
from hydiprep.cohort.harmonisation.design import build_design
from hydiprep.cohort.harmonisation.harmoniser import Harmoniser, read_harmonisers
from hydiprep.cohort.inference.hypotheses import (
    Hypothesis,
    frame_hypothesis,
    read_references,
    tested_columns,
)
from hydiprep.cohort.tables.audit import audit_protocols
from hydiprep.cohort.tables.columns import check_columns, check_references
from hydiprep.cohort.tables.gathering import gather_cohort
from hydiprep.cohort.tables.members import Cohort, prefixes_of
from hydiprep.cohort.tables.quality import input_findings, scan_findings
from hydiprep.cohort.voxelwise.analysis import Voxelwise
from hydiprep.cohort.voxelwise.projection import Projection
from hydiprep.cohort.voxelwise.statmaps import write_statmaps
from hydiprep.cohort.voxelwise.template_maps import Measure, choose_measures, choose_space
from hydiprep.errors import UsageError
from hydiprep.execution.display import Meter
from hydiprep.execution.group_folder import PAGE, GroupFolder
from hydiprep.execution.request import Request
from hydiprep.findings import Finding, by_severity, finding
from hydiprep.io.atomic import write_json
from hydiprep.io.stamps import content_checksum
from hydiprep.io.tables import column_key, write_table
from hydiprep.io.text import read_json
from hydiprep.numerics.blocks import use_resources
from hydiprep.report.group import write_group_report
from hydiprep.report.methods import write_citation
from hydiprep.resources import available_cpus
from hydiprep.settings import Settings
from hydiprep.stages.registration import space_name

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
)
_SETTINGS_OPTIONS = ("random_seed", "template")
_MAX_SCANS_PRINTED = 10
# With one of these findings, an output that was asked for is missing.
_NOT_TESTED = ("test-refused", "skeleton-test-refused", "no-scan-for-skeleton", "skeleton-empty")


@dataclass(frozen=True)
class _Plan:
    """What the group level will do. It is complete before any file is written."""

    cohort: Cohort
    references: dict[str, str]
    kept_effects: list[str]  # the columns whose effects harmonisation must keep
    saved_harmonisers: dict[str, Harmoniser] | None
    hypotheses: list[Hypothesis]
    skeleton_measures: list[Measure]
    space: str  # the template of the skeleton


def run_group(request: Request, dataset: Dataset) -> int:
    """Run the group level, and return its exit status."""
    options_path = request.out_dir / "group" / "options.json"
    if request.reports_only and options_path.exists():
        request = _with_saved_options(request, options_path)
        dataset = request.open_dataset()
    plan = _make_plan(request, dataset)
    _print_plan(plan)
    if request.dry_run:
        _print_dry_run(request, plan)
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
    _print_results(request, results, voxelwise)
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
    facts = [__version__, _options(request), saved, scans, absent, cohort.levels, cohort.units]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:16]


def _ran_every_test(results: Results) -> bool:
    answered = {
        test for (test, _), rows in results.tests.items() if any("p" in row for row in rows)
    }
    if any(found.code in _NOT_TESTED for found in results.findings):
        return False
    return not results.raw or all(own.name in answered for own in results.hypotheses)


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
    )
    references = read_references(request.reference)
    columns = [*request.covariates, *tested_columns(request.test), *references]
    cohort.findings.extend(check_columns(cohort, columns))
    cohort.findings.extend(_unapplied_settings(request.settings, cohort))
    check_references(cohort, references)
    return cohort


def _make_plan(request: Request, dataset: Dataset) -> _Plan:
    cohort = checked_cohort(request, dataset)
    saved = read_harmonisers(request.harmonisation) if request.harmonisation else None
    hypotheses = [frame(cohort) for frame in _framers(request)]
    measures, space = [], ""
    if request.voxelwise:
        space = _skeleton_space(request, cohort)
        measures = choose_measures(cohort, request.voxelwise)
    return _Plan(
        cohort,
        references=read_references(request.reference),
        kept_effects=_kept_effects(request, hypotheses),
        saved_harmonisers=saved,
        hypotheses=hypotheses,
        skeleton_measures=measures,
        space=space,
    )


def _framers(request: Request) -> list[Callable[[Cohort], Hypothesis]]:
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


def _options(request: Request) -> dict[str, Any]:
    options = {name: getattr(request, name) for name in _REQUEST_OPTIONS}
    return options | {name: getattr(request.settings, name) for name in _SETTINGS_OPTIONS}


def _unapplied_settings(settings: Settings, cohort: Cohort) -> Iterator[Finding]:
    """Report options of the participant level, unless every scan was run with them."""
    given, usual = (
        json.loads(json.dumps(asdict(own), default=str)) for own in (settings, Settings())
    )
    flags = []
    for name, value in given.items():
        if name in _SETTINGS_OPTIONS or value == usual[name]:
            continue
        if any(member.record.settings.get(name) != value for member in cohort.members):
            flags += list(value) if name == "options" else [name]
    if flags:
        spelt = [f"--{flag.replace('_', '-')}" if "." not in flag else flag for flag in flags]
        yield finding("options-not-applied", options=listing(spelt))


def _with_saved_options(request: Request, path: Path) -> Request:
    """Return the request with the options of the last run, so that it gives the same numbers."""
    names = (*_REQUEST_OPTIONS, *_SETTINGS_OPTIONS)
    saved = {name: value for name, value in read_json(path).items() if name in names}
    folders = {"bids_dir": request.bids_dir, "out_dir": request.out_dir}
    earlier = Request.from_options(saved | folders)
    options = {name: getattr(earlier, name) for name in _REQUEST_OPTIONS}
    settings = {name: getattr(earlier.settings, name) for name in _SETTINGS_OPTIONS}
    return replace(request, settings=replace(request.settings, **settings), **options)


def _run_plan(request: Request, plan: _Plan, out_dir: Path) -> tuple[Results, Voxelwise | None]:
    cohort, folder = plan.cohort, out_dir / "group"
    results = analyse_cohort(
        folder,
        cohort,
        plan.kept_effects,
        plan.hypotheses,
        plan.references,
        plan.saved_harmonisers,
        request.include_failed,
    )
    methods = [results.methods, results.test_methods]
    voxelwise = None
    if plan.skeleton_measures:
        voxelwise = _run_voxelwise(request, plan)
        write_statmaps(folder, voxelwise)
        results.findings += voxelwise.findings
        methods.append(voxelwise.methods)

    results.findings += input_findings(cohort)
    findings = by_severity([*scan_findings(cohort, results.quality), *results.findings])
    _write_findings(folder / "findings.tsv", findings)
    records = [member.record for member in cohort.members]
    write_citation(out_dir, records, " ".join(filter(None, methods)))
    write_group_report(out_dir / PAGE, cohort, results, findings, voxelwise)
    return results, voxelwise


def _print_results(request: Request, results: Results, voxelwise: Voxelwise | None) -> None:
    for term in results.covariates:
        _print_line("Takes", term)
    _print_findings(results.findings)
    if voxelwise:
        for test in voxelwise.tests:
            _print_line("Skeleton", f"{test.name}: {test.summary}")
    _print_line("Tables", str(request.out_dir / "group"))
    _print_line("Report", str(request.out_dir / PAGE))


def _run_voxelwise(request: Request, plan: _Plan) -> Voxelwise:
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
        voxelwise.run(cohort, _framers(request), meter.show)
    return voxelwise


def _write_findings(path: Path, findings: list[Finding]) -> None:
    rows = [
        {"code": found.code, "severity": found.severity, "message": found} for found in findings
    ]
    write_table(path, rows, ("code", "severity", "message"))


def _print_plan(plan: _Plan) -> None:
    members = plan.cohort.members
    print(f"{len(members)} scans have results.")
    for verdict in ("fail", "check"):
        scans = prefixes_of(member for member in members if member.record.verdict == verdict)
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


def _print_dry_run(request: Request, plan: _Plan) -> None:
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
