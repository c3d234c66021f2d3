"""Tissue segmentation."""

import os
import shutil
from pathlib import Path

from nipype import Node, Workflow

from hydiprep import interfaces
from hydiprep.findings import finding
from hydiprep.interfaces.segmentation import OptionalFAST
from hydiprep.settings import Settings
from hydiprep.workflows.wiring import SERIES, feed, make_node, outputs_of, ports, results_of

_INPUTS = ("po_file", "noise_file", "transform_file", *SERIES)


def init_segmentation_wf(
    *,
    segmenter: str = "hmrf",
    settings: Settings | None = None,
    name: str = "segmentation_wf",
    has_po: bool = True,
    features: str = "auto",
) -> Workflow:
    """Segment a scan into GM, WM and CSF.

    inputnode
        ``dwi_file``, ``bval_file``, ``bvec_file`` and ``mask_file``; optionally ``po_file``,
        ``noise_file``, ``metadata_file`` and ``transform_file`` (from `Register`, to ICBM 2009a).
    outputnode
        ``dseg_file``, ``labels_file``, ``gm_file``, ``wm_file``, ``csf_file`` and ``derivatives``.

    Parameters
    ----------
    segmenter : {"hmrf", "fast", "auto"}
        ``hmrf`` is built in. It segments the ``features``. ``fast`` is FSL's, on Po, with a warning
        if those are not Po. ``auto`` is ``fast`` if that is on the PATH and they are Po, and else
        ``hmrf``.
    settings : Settings, optional
        For the b0 threshold and the shell tolerance.
    name : str
        Of the workflow.
    has_po : bool
        False if there will be no ``po_file``, without which FAST cannot run.
    features : {"auto", "po", "anisotropy"}
        What is segmented. ``auto`` is Po if that reaches b = 4400, as suits a living adult brain.

    Returns
    -------
    nipype.Workflow
    """
    workflow, inputs = Workflow(name), outputs_of(ports("inputnode", _INPUTS), *_INPUTS)
    with_fast = has_po and (segmenter == "fast" or (segmenter == "auto" and shutil.which("fast")))
    last = built_in = make_node(
        interfaces.ClassifyTissues,
        "contrast" if with_fast else "segmentation",
        settings,
        features=features,
        warnings=[finding("fast-without-po")] if segmenter == "fast" and not has_po else None,
    )
    feed(workflow, built_in, inputs)
    if with_fast:
        prepare, fast = make_node(interfaces.PreparePo, "prepare", settings), _fast_node()
        feed(workflow, prepare, inputs)
        workflow.connect(prepare, "po_file", fast, "in_files")
        if segmenter == "auto":
            workflow.connect(built_in, "po_has_contrast", fast, "enabled")
        last = make_node(interfaces.CollectFAST, "segmentation")
        workflow.connect(built_in, "derivatives", last, "built_in")
        feed(workflow, last, outputs_of(fast, "partial_volume_files"))
        feed(workflow, last, {"transform_file": inputs["transform_file"]})
    results = outputs_of(last, *results_of(last), "derivatives")
    feed(workflow, ports("outputnode", results), results)
    return workflow


def _fast_node() -> Node:
    # Po has no bias field, and rises from CSF to white matter as a T1 image does.
    # The type goes to the constructor, which would else take the user's FSLOUTPUTTYPE.
    interface = OptionalFAST(no_bias=True, img_type=1, number_classes=3, output_type="NIFTI_GZ")
    fast = Node(interface, name="fast")
    fast.inputs.environ.update({"FSLDIR": _fsl_folder()})
    return fast


def _fsl_folder() -> str:
    return os.environ.get("FSLDIR") or str(
        Path(shutil.which("fast") or "fast").resolve().parents[1]
    )
