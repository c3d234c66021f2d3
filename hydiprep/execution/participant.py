"""The participant level: plan, then hand the scans to workers."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydiprep.bids.dataset import Dataset
from hydiprep.errors import InputError
from hydiprep.execution import environment
from hydiprep.execution.local.pool import Pool
from hydiprep.execution.request import Request
from hydiprep.io.text import read_text
from hydiprep.resources import available_cpus, available_memory
from hydiprep.settings import Settings

if TYPE_CHECKING:
    from hydiprep.decisions import Decisions
    from hydiprep.planning import Survey


def run_participants(request: Request, dataset: Dataset) -> int:
    settings, subjects = request.settings, dataset.subjects(request.participant_label)
    plugin = _read_plugin(request.use_plugin) if request.use_plugin else {}
    decisions = request.read_decisions()
    if request.dry_run:
        from hydiprep.bids.replacement import require_same_dataset

        require_same_dataset(request.out_dir, request.bids_dir, subjects)
        return _print_plans(_survey(dataset, settings, subjects, decisions), request.out_dir)
    environment.place_caches(request.work_dir)
    if request.reports_only:
        from hydiprep.execution.reports import rebuild_reports

        return rebuild_reports(request.out_dir, subjects, decisions)
    # The first worker loads its libraries while this process plans.
    with closing(Pool()) as pool:
        with environment.loading():
            from hydiprep.execution.local.supervisor import Supervisor
        survey = _survey(dataset, settings, subjects, decisions)
        cores = min(request.nprocs or available_cpus(), available_cpus())
        memory = request.mem * 2**20 if request.mem else available_memory()
        return Supervisor(request, survey, decisions, pool, plugin).run(cores, memory)


def _survey(
    dataset: Dataset, settings: Settings, subjects: list[str], decisions: "Decisions"
) -> "Survey":
    from hydiprep.planning.survey import survey

    return survey(dataset, settings, subjects, decisions)


def _print_plans(survey: "Survey", out_dir: Path) -> int:
    failed = [*survey.failures, *survey.refused]
    failures = [f"{record.prefix}\n  FAIL   {record.error}" for record in failed]
    plans = ["\n".join([plan.describe(), *plan.losses(out_dir)]) for plan in survey.plans]
    excluded = [f"{record.prefix}\n  skip   a decision excludes it" for record in survey.excluded]
    print("\n\n".join([*plans, *excluded, *failures, *survey.notices]))
    return int(bool(failures))


def _read_plugin(path: Path) -> dict[str, Any]:
    import yaml

    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(path, f"is not valid YAML ({' '.join(str(error).split())}).") from None
    if (
        not isinstance(content, dict)
        or not isinstance(content.get("plugin"), str)
        or not isinstance(content.get("plugin_args") or {}, dict)
    ):
        raise InputError(path, "must hold 'plugin: NAME', and may hold a mapping plugin_args.")
    if content["plugin"].endswith(("Graph", "DAGMan")):
        raise InputError(
            path, f"names {content['plugin']}, which returns before its jobs end. Use SLURM."
        )
    return {"plugin": content["plugin"], "plugin_args": content.get("plugin_args") or {}}
