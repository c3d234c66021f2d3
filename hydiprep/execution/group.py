"""The group level."""

from hydiprep.bids.dataset import Dataset, listing
from hydiprep.cohort.analysis import analyse_cohort
from hydiprep.cohort.audit import audit_protocols
from hydiprep.cohort.design import build_design, check_columns
from hydiprep.cohort.harmoniser import read_harmonisers
from hydiprep.cohort.hypotheses import (
    frame_hypothesis,
    read_references,
    tested_columns,
    warnings_of,
)
from hydiprep.cohort.members import Cohort, gather_cohort
from hydiprep.cohort.traits import level_of
from hydiprep.errors import UsageError
from hydiprep.execution.request import Request
from hydiprep.report.group import write_group_report
from hydiprep.report.methods import write_citation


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
    hypotheses = [
        frame_hypothesis(cohort, name, request.covariates, references, request.include_failed)
        for name in dict.fromkeys(request.test)
    ]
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
    closing = f"{results.methods} {results.test_methods}".strip()
    write_citation(request.out_dir, [member.record for member in cohort.members], closing)
    report = write_group_report(cohort, results)
    for term in results.covariates:
        print(f"Takes    {term}")
    for warning in results.warnings:
        print(f"Warning  {warning}")
    print(f"Tables   {request.out_dir / 'group'}\nReport   {report}")
    return int(not cohort.members)
