"""The participant level of a whole dataset, as one graph."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from nipype import Merge, Node, Workflow

from hydiprep.bids import names
from hydiprep.bids.folders import absolute, check_folders
from hydiprep.bids.records import Record
from hydiprep.interfaces.records import FinishScan, ReportSubject, StartSubject
from hydiprep.planning import Plan, plan_dataset
from hydiprep.settings import Settings
from hydiprep.workflows.scan import fingerprints, init_scan_wf
from hydiprep.workflows.wiring import Source, feed, gather, make_node, nodes_of, ports


def init_hydiprep_wf(
    bids_dir: Path | str,
    out_dir: Path | str,
    *,
    settings: Settings | None = None,
    subjects: Sequence[str] = (),
    threads: int = 1,
    name: str = "hydiprep_wf",
) -> Workflow:
    """Plan a dataset, and build the graph of all its scans, for any Nipype plugin.

    It writes the derivatives, records and reports that the command does, so the group level can
    follow. It takes no locks, and it resumes through Nipype's cache alone. A scan that cannot be
    planned gives a warning now, and is recorded as failed.

    Each scan is a workflow named as its files are, such as ``sub-01_ses-a``, with the outputs of
    `init_scan_wf`.

    outputnode
        ``report_files``, a page for each subject.

    Parameters
    ----------
    bids_dir, out_dir : path
        The BIDS dataset, and where the derivative dataset goes.
    settings : Settings, optional
    subjects : sequence of str
        Their labels. By default, all.
    threads : int
        For each step.
    name : str
        Of the workflow.

    Returns
    -------
    nipype.Workflow
    """
    bids_dir, out_dir, settings = absolute(bids_dir), absolute(out_dir), settings or Settings()
    check_folders(bids_dir, {"out_dir": out_dir}, settings)
    survey = plan_dataset(bids_dir, settings, subjects)
    failures = [f"{own.prefix}: {own.error}" for own in (*survey.failures, *survey.refused)]
    for line in (*survey.notices, *failures):
        warnings.warn(line, stacklevel=2)
    scans: dict[str, list[Plan | Record]] = defaultdict(list)
    found: list[Plan | Record] = [*survey.plans, *survey.failures]
    for scan in found:
        scans[names.entities(scan.prefix)["sub"]].append(scan)
    workflow = Workflow(name)
    reports = [_add_subject(workflow, *own, bids_dir, out_dir) for own in scans.items()]
    pages = {"report_files": gather(workflow, "reports", reports)}
    feed(workflow, ports("outputnode", pages), pages)
    for node in nodes_of(workflow):
        if hasattr(node.inputs, "num_threads"):
            node.n_procs = threads
    return workflow


def _add_subject(
    workflow: Workflow, subject: str, scans: list[Plan | Record], bids_dir: Path, out_dir: Path
) -> Source:
    """Add a subject's scans, and return the page that follows them."""
    start = make_node(
        StartSubject,
        f"start_{_node_name(subject)}",
        out_dir=str(out_dir),
        bids_dir=str(bids_dir),
        records=[scan.record() if isinstance(scan, Plan) else scan for scan in scans],
    )
    report = make_node(ReportSubject, f"report_{_node_name(subject)}", subject=subject)
    workflow.connect(start, "out_dir", report, "out_dir")
    finished = [_add_scan(workflow, plan, start) for plan in scans if isinstance(plan, Plan)]
    if finished:
        workflow.connect(*gather(workflow, f"scans_{report.name}", finished), report, "prefixes")
    return report, "report_file"


def _add_scan(workflow: Workflow, plan: Plan, start: Node) -> Source:
    name, stages = _node_name(plan.prefix), fingerprints(plan)
    scan = init_scan_wf(plan, start.inputs.out_dir, name=name)
    finish = make_node(FinishScan, f"finish_{name}", record=plan.record(), fingerprints=stages)
    published = Node(Merge(len(stages), no_flatten=True), name=f"published_{name}")
    published.run_without_submitting = True
    workflow.connect(start, "out_dir", scan, "inputnode.out_dir")
    workflow.connect(start, "out_dir", finish, "out_dir")
    for number, stage in enumerate(stages, start=1):
        workflow.connect(scan, f"write_{stage}.derivatives", published, f"in{number}")
    workflow.connect(published, "out", finish, "published")
    return finish, "prefix"


def _node_name(text: str) -> str:
    """BIDS allows a plus sign in a label, and Nipype does not in a name."""
    return text.replace("+", "-plus-")
