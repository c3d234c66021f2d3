"""Which subjects of a cohort still need a job."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from hydiprep.bids import names
from hydiprep.bids.provenance import RawData
from hydiprep.bids.records import load_record
from hydiprep.bids.replacement import require_same_dataset
from hydiprep.execution.group_plan import checked_cohort
from hydiprep.execution.request import Request
from hydiprep.models import MODELS
from hydiprep.planning import Plan
from hydiprep.planning.survey import survey
from hydiprep.report.figures import are_drawn
from hydiprep.settings import Settings


def find_unfinished(
    request: Request, in_container: bool, redo_all: bool
) -> tuple[dict[str, list[Plan]], int]:
    """Return the plans of each subject that has a scan still to do, and the number of subjects."""
    settings = request.settings
    if request.covariates or request.site_column or request.test or request.regions:
        # Now, and not when the group job starts.
        checked_cohort(request, request.open_dataset())
    if in_container:
        settings = _as_this_machine_can_plan(settings)
    dataset, decisions = request.open_dataset(), request.read_decisions()
    found = survey(dataset, settings, request.participant_label, decisions, verify=False)
    prefixes = [plan.prefix for plan in found.plans] + [own.prefix for own in found.failures]
    subjects = {names.entities(prefix)["sub"] for prefix in prefixes}
    require_same_dataset(request.out_dir, request.bids_dir, sorted(subjects))
    for record in found.refused:
        print(f"# {record.prefix} is left out: {record.error}")
    for record in found.excluded:
        print(f"# {record.prefix} is excluded by a decision.")
    unfinished: dict[str, list[Plan]] = defaultdict(list)
    for record in found.failures:
        # A subject that cannot be planned gets a task too, which records why for the group level.
        unfinished[names.entities(record.prefix)["sub"]] = []
        print(f"# {record.prefix} will fail: {' '.join(str(record.error).split())}")
    raw = RawData(request.bids_dir)
    for plan in found.plans:
        done = _done_by_container(plan, request) if in_container else plan.is_done(request.out_dir)
        if redo_all or not done or not _is_ready_for_the_group(plan, raw, request.out_dir):
            unfinished[names.entities(plan.prefix)["sub"]].append(plan)
    return dict(sorted(unfinished.items())), len(subjects)


def _is_ready_for_the_group(plan: Plan, raw: RawData, out_dir: Path) -> bool:
    record = load_record(out_dir, plan.prefix)
    return bool(record and raw.state_of(record).is_usable and are_drawn(out_dir, plan.prefix))


def _as_this_machine_can_plan(settings: Settings) -> Settings:
    """Leave out FAST and the models that the container may have, but this machine lacks."""
    options = {}
    for key, value in settings.options.items():
        model, is_of_a_model, _ = key.partition(".")
        if not is_of_a_model or model in MODELS:
            options[key] = value
    models = tuple(name for name in settings.models if name in MODELS)
    return replace(settings, segmentation="hmrf", models=models, options=options)


def _done_by_container(plan: Plan, request: Request) -> bool:
    """Whether these inputs and settings were finished, by whatever code and programs."""
    asked, record = request.settings, load_record(request.out_dir, plan.prefix)
    settings = replace(
        plan.settings, segmentation=asked.segmentation, models=asked.models, options=asked.options
    )
    return bool(
        record
        and not record.problem
        and record.input_digest == replace(plan, settings=settings).input_digest()
        and not record.missing_files(request.out_dir)
    )
