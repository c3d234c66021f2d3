"""Which subjects of a cohort still need a job."""

from collections import defaultdict
from dataclasses import replace

from hydiprep.bids import names
from hydiprep.bids.records import load_record
from hydiprep.execution.group import checked_cohort
from hydiprep.execution.request import Request
from hydiprep.models import MODELS
from hydiprep.planning import Plan
from hydiprep.planning.survey import survey


def find_unfinished(
    request: Request, in_container: bool, redo_all: bool
) -> tuple[dict[str, list[Plan]], int]:
    """Return the plans of each subject that has a scan still to do, and the number of subjects."""
    settings = request.settings
    if request.covariates or request.site_column or request.test:
        # Now, and not when the group job starts.
        checked_cohort(request, request.open_dataset())
    if in_container:  # which may have FAST, or a model, that this machine lacks
        known = tuple(name for name in settings.models if name in MODELS)
        settings = replace(settings, segmentation="hmrf", models=known)
    found = survey(request.open_dataset(), settings, request.participant_label, verify=False)
    unfinished: dict[str, list[Plan]] = defaultdict(list)
    for record in found.failures:
        # A subject that cannot be planned gets a task too, which records why for the group level.
        unfinished[names.entities(record.prefix)["sub"]] = []
        print(f"# {record.prefix} will fail: {' '.join(str(record.error).split())}")
    for plan in found.plans:
        done = _done_by_container(plan, request) if in_container else plan.is_done(request.out_dir)
        if redo_all or not done:
            unfinished[names.entities(plan.prefix)["sub"]].append(plan)
    subjects = {names.entities(plan.prefix)["sub"] for plan in found.plans} | unfinished.keys()
    return dict(sorted(unfinished.items())), len(subjects)


def _done_by_container(plan: Plan, request: Request) -> bool:
    """Whether these inputs and settings were finished, by whatever code and programs."""
    asked, record = request.settings, load_record(request.out_dir, plan.prefix)
    settings = replace(plan.settings, segmentation=asked.segmentation, models=asked.models)
    return bool(
        record
        and not record.problem
        and record.input_digest == replace(plan, settings=settings).input_digest()
        and not record.missing_files(request.out_dir)
    )
