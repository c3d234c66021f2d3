"""The whole analysis of one scan."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from nipype import Node, Workflow

from hydiprep.interfaces import WriteDerivatives
from hydiprep.interfaces.ports import find_result
from hydiprep.planning import Plan
from hydiprep.workflows.tasks import BuiltTask, build_tasks
from hydiprep.workflows.wiring import Source, feed, gather, make_node, nodes_of, ports, results_of


def init_scan_wf(
    plan: Plan,
    out_dir: Path | str,
    *,
    reuse: Mapping[str, Sequence[str]] | None = None,
    name: str = "scan_wf",
) -> Workflow:
    """Run all that a plan lists, and write the derivatives.

    outputnode
        Each result of each stage as ``STAGE_OUTPUT``, such as ``preproc_mask_file``,
        ``qspace_po``, ``segmentation_dseg_file`` and ``tables_tissue_file``.

    Parameters
    ----------
    plan : Plan
        From `hydiprep.planning.plan_dataset`.
    out_dir : path
        The derivative dataset.
    reuse : mapping, optional
        The finished files of each stage that need not run again, by its name.
    name : str
        Of the workflow.

    Returns
    -------
    nipype.Workflow
    """
    workflow, reuse = Workflow(name), reuse or {}
    inputnode = ports("inputnode", ["out_dir"])
    inputnode.inputs.out_dir = str(Path(out_dir).absolute())
    sources = [f"bids:raw:{source}" for source in plan.sources]
    offered: dict[tuple[str, str], Source] = {}
    for task in build_tasks(plan):
        if task.name in reuse:
            node = _reused(task, reuse[task.name])
            offered |= {(task.name, port): (node, port) for port in results_of(task.work)}
            continue
        for node in nodes_of(task.work):
            if node.inputs.trait("gzip_volumes"):  # they would be most of the work folder
                node.inputs.gzip_volumes = True
        inlet, outlet = "", ""
        if isinstance(task.work, Workflow):
            inlet, outlet = "inputnode.", "outputnode."
        for field, need in task.needs.items():
            if isinstance(need, list):
                source = gather(workflow, f"{task.name}_{field}", [offered[one] for one in need])
            else:
                source = offered[need]
            workflow.connect(*source, task.work, inlet + field)
        for port in results_of(task.work):
            offered[task.name, port] = task.work, outlet + port
        sink = make_node(
            WriteDerivatives, f"write_{task.name}", prefix=plan.prefix, sources=sources
        )
        workflow.connect(task.work, f"{outlet}derivatives", sink, "derivatives")
        workflow.connect(inputnode, "out_dir", sink, "out_dir")
    results = {"_".join(port): source for port, source in offered.items()}
    feed(workflow, ports("outputnode", results), results)
    return workflow


def _reused(task: BuiltTask, files: Sequence[str]) -> Node:
    """Return a node with the outputs that the task had when it wrote these files."""
    traits, paths = results_of(task.work), list(map(str, files))
    node = ports(f"reuse_{task.name}", traits)
    node.inputs.trait_set(**{port: find_result(trait, paths) for port, trait in traits.items()})
    return node


def fingerprints(plan: Plan) -> dict[str, str]:
    """Hash each task with its inputs' values and file stamps, its code, and all upstream."""
    found: dict[str, str] = {}
    for task in build_tasks(plan):
        upstream = [
            found[name]
            for need in task.needs.values()
            for name, _ in (need if isinstance(need, list) else [need])
        ]
        own = sorted(
            (node.name, node.inputs.get_hashval("timestamp")[1]) for node in nodes_of(task.work)
        )
        facts = repr((own, task.needs, upstream))
        found[task.name] = hashlib.sha256(facts.encode()).hexdigest()[:16]
    return found
