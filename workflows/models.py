"""Fitting models to a corrected series."""

from collections.abc import Sequence
from typing import Any

from nipype import Node, Workflow

from hydiprep.interfaces.models import model_interface
from hydiprep.models import MODELS
from hydiprep.settings import Settings
from hydiprep.workflows.wiring import SERIES, feed, gather, make_node, outputs_of, ports


def model_node(name: str, settings: Settings, **inputs: Any) -> Node:
    own = MODELS[name].own_settings(settings)
    return make_node(model_interface(name), name, settings, **own, **inputs)


def init_models_wf(
    *, models: Sequence[str], settings: Settings | None = None, name: str = "models_wf"
) -> Workflow:
    """Fit each of ``models``.

    inputnode
        ``dwi_file``, ``bval_file``, ``bvec_file``; optionally ``mask_file``, ``noise_file``,
        ``gain_file``, ``metadata_file``, ``small_delta`` and ``big_delta``.
    outputnode
        Each map, as ``qspace_po`` or ``tensor_fa_inner``; and ``derivatives``.

    Parameters
    ----------
    models : sequence of str
        Their names, as in ``--models``.
    settings : Settings, optional
        For the fits' options, the b0 threshold and the shell tolerance.
    name : str
        Of the workflow.

    Returns
    -------
    nipype.Workflow

    Examples
    --------
    >>> "qspace_po" in init_models_wf(models=["qspace"]).outputs.outputnode.get()
    True
    """
    workflow = Workflow(name)
    fields = (*SERIES, "noise_file", "gain_file", "small_delta", "big_delta")
    inputs = outputs_of(ports("inputnode", fields), *fields)
    nodes = [model_node(model, settings or Settings()) for model in models]
    for node in nodes:
        feed(workflow, node, inputs)
    results = {
        f"{node.name}_{output.key}": (node, output.key)
        for node in nodes
        for output in MODELS[node.name].outputs
    }
    results["derivatives"] = gather(workflow, "results", [(node, "derivatives") for node in nodes])
    feed(workflow, ports("outputnode", results), results)
    return workflow
