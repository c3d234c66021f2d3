"""Running one scan's workflow, redoing only the stages that changed."""

import logging
import os
import re
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from hydiprep import __version__
from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.provenance import RawData
from hydiprep.bids.records import Record, load_record
from hydiprep.errors import DISK_FULL, explain
from hydiprep.execution.cluster.slurm_plugin import RequestingSLURMPlugin
from hydiprep.execution.local.jobs import FIGURES, Job
from hydiprep.execution.local.lanes import map_in_lanes
from hydiprep.execution.local.lanes_plugin import LanesPlugin
from hydiprep.execution.logs import logging_to
from hydiprep.findings import finding
from hydiprep.numerics.blocks import use_resources
from hydiprep.report.conclusion import conclude
from hydiprep.report.figures import draw_figures
from hydiprep.workflows.scan import fingerprints, init_scan_wf
from hydiprep.workflows.wiring import nodes_of

_LOG = logging.getLogger("hydiprep")


def run_scan(job: Job, announce: Callable[[str], None]) -> str | None:
    """Return None, or why the scan failed."""
    folder = ScanFolder(job.out_dir, job.plan.prefix)
    try:
        with logging_to(folder), use_resources(job.threads):
            _LOG.info("hydiprep %s, %d threads\n%s", __version__, job.threads, job.plan.describe())
            try:
                record = _analyse(job, folder, announce)
            except Exception as error:
                _LOG.error("failed: %s", _cause(error))
                (folder.logs / f"{folder.prefix}_crash.txt").write_text(_traceback(error))
                return _cause(error)
            announce(FIGURES)
            each = partial(map_in_lanes, count=job.lanes) if job.lanes > 1 else map
            draw_figures(job.out_dir, record, each)
            _LOG.info("finished")
    except OSError as error:
        return _cause(error)
    return None


def _analyse(job: Job, folder: ScanFolder, announce: Callable[[str], None]) -> Record:
    plan, record, wanted = job.plan, job.plan.record(), fingerprints(job.plan)
    record.stages = _reusable_stages(job, wanted)
    record.supersede(job.out_dir)
    for crash in folder.logs.glob(f"{plan.prefix}_crash.txt"):
        crash.unlink()

    def follow(node: Node, status: str) -> None:
        if (
            status == "start"
            and hasattr(node.inputs, "num_threads")
            and not node.name.startswith("write_")
        ):
            _LOG.info("%s: started", node.name)
            announce(node.name)
        if status == "end" and node.name.startswith("write_"):
            stage = node.name.removeprefix("write_")
            written = [Path(path).name for path in node.result.outputs.derivatives or ()]
            record.set_stage(job.out_dir, stage, wanted[stage], written)
            record.save(job.out_dir)

    if record.stages.keys() != wanted.keys():
        reuse = {
            name: [str(folder.folder / f) for f in stage["files"]]
            for name, stage in record.stages.items()
        }
        _execute(init_scan_wf(plan, job.out_dir, reuse=reuse), job, folder, follow)
    if unfinished := wanted.keys() - record.stages.keys():
        raise RuntimeError(f"the workflow ended without {', '.join(sorted(unfinished))}")
    # The order of the stages is that of causes and consequences, whichever of them were reused.
    record.stages = {name: record.stages[name] for name in wanted}
    conclude(job.out_dir, record)
    return record


def _reusable_stages(job: Job, wanted: dict[str, str]) -> dict[str, dict[str, Any]]:
    """Return the stages of the earlier record that have the wanted fingerprints, and are whole."""
    earlier = load_record(job.out_dir, job.plan.prefix)
    if not earlier:
        return {}
    if RawData(job.plan.root).has_disguised_change(earlier):
        job.clear_scratch()
        return {}
    damaged = set(earlier.missing_files(job.out_dir))
    reusable = {}
    for name, stage in earlier.stages.items():
        if stage["fingerprint"] == wanted.get(name) and damaged.isdisjoint(stage["files"]):
            reusable[name] = stage
            _LOG.info("%s: unchanged", name)
    return reusable


def _execute(workflow: Workflow, job: Job, folder: ScanFolder, follow: Callable[..., None]) -> None:
    workflow.base_dir = str(job.scratch)
    workflow.config["execution"] |= {
        "crashdump_dir": str(job.scratch / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": job.stop_on_first_crash,
        "poll_sleep_duration": 0.2,
    }
    arguments: dict[str, Any] = {
        "n_procs": job.threads,
        "memory_gb": job.memory / 2**30,
        "mp_context": "spawn",
    }
    for node in nodes_of(workflow):
        if hasattr(node.inputs, "memory"):
            node.n_procs, node.inputs.memory = job.threads, job.memory
    if job.write_graph:
        workflow.write_hierarchical_dotfile(
            str(folder.logs / f"{folder.prefix}_graph.dot"), colored=True
        )
    arguments |= job.plugin.get("plugin_args", {}) | {"status_callback": follow}
    plugin = job.plugin.get("plugin", "Linear")
    if plugin == "SLURM":
        plugin = RequestingSLURMPlugin(job.plan.memory // 2**20, arguments)
    elif job.lanes > 1:
        plugin = LanesPlugin(arguments | {"lanes": job.lanes})
    try:
        workflow.run(plugin, arguments)
    except Exception as error:
        for crash in (job.scratch / "crashes").glob("crash-*.txt"):
            error.add_note(crash.read_text(errors="replace"))
            crash.unlink()
        raise


def _traceback(error: BaseException) -> str:
    return "".join(traceback.format_exception(error))


def _cause(error: Exception) -> str:
    """Dig the sentence out of the tracebacks in which Nipype wraps it."""
    text = _traceback(error)
    # Only the text of an error reaches us from another process, so the system's words are sought.
    for reason in map(os.strerror, DISK_FULL):
        if reason in text:
            return finding("disk-full", reason=reason)
    if ours := re.search(r"hydiprep\.errors\.StepError: (.+)", text):
        return ours[1]
    if command := re.search(r"Cmdline:\s+(\S+)", text):
        return f"{command[1]} failed; its output is in the scan's crash file."
    return explain(error).strip().splitlines()[0]
