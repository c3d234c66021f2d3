"""From raw runs to one corrected series."""

from collections.abc import Collection

from nipype import Node, Workflow

from hydiprep import interfaces
from hydiprep.interfaces.outliers import ReplaceOutliers
from hydiprep.settings import Settings
from hydiprep.workflows.wiring import feed, gather, make_node, outputs_of, ports, results_of

_RUNS = ("dwi_files", "bval_files", "bvec_files", "volumes", "complex_files", "sigma_file")
_DESCRIPTION = (
    "metadata",
    "small_delta",
    "big_delta",
    "phase",
    "slice_axis",
    "field_units",
    "is_human",
)
_BLIPS = (
    *(f"{side}_{part}" for side in ("forward", "reverse") for part in ("file", "volume", "phase")),
    "field_sources",
    "anat_file",
)


def init_preproc_wf(
    *,
    steps: Collection[str] = ("motion", "denoise", "gibbs", "bias", "gradients"),
    settings: Settings | None = None,
    name: str = "preproc_wf",
) -> Workflow:
    """Screen, merge and correct the runs of one scan.

    Noise and geometry are estimated on the raw series. Geometry is applied last, in one
    interpolation.

    inputnode
        ``dwi_files``, ``bval_files``, ``bvec_files``; optionally ``volumes``, ``mask_file``,
        ``metadata`` (sidecar fields), ``small_delta``, ``big_delta``, ``slice_axis`` and ``phase``
        (a `phase_vector` per volume). For ``fieldmaps``, ``phase`` and `EstimateField`'s inputs.
        With ``is_human``, the template is a witness of the field.
        Also `RemovePhase`'s ``complex_files``, and `EstimateNoise`'s ``sigma_file``.
    outputnode
        ``dwi_file``, ``bval_file``, ``bvec_file``, ``mask_file``, ``metadata_file``,
        ``noise_file``, ``b0_file``, ``quality_file``, ``confounds_file``, ``comparison_file``,
        ``gain_file`` (with ``bias``), ``fieldmap_files`` and ``blips_files`` (with ``fieldmaps``),
        and ``derivatives``.

    Parameters
    ----------
    steps : collection of str
        Any of ``fieldmaps``, ``motion``, ``denoise``, ``gibbs``, ``bias`` (the coil's gain) and
        ``gradients``; and for complex runs, ``phase`` or else ``magnitude``.
    settings : Settings, optional
    name : str
        Of the workflow.

    Returns
    -------
    nipype.Workflow
    """
    settings = settings or Settings()
    workflow = Workflow(name)
    inputnode = ports("inputnode", (*_RUNS, *_DESCRIPTION, *_BLIPS, "mask_file"))
    inputnode.inputs.trait_set(slice_axis=2, field_units="Hz", is_human=False)
    # Each step reads the newest of whatever it needs.
    newest = outputs_of(inputnode, *_RUNS, *_DESCRIPTION, *_BLIPS, "mask_file")
    newest["supplied_file"] = inputnode, "mask_file"
    newest["source_files"] = inputnode, "dwi_files"
    nodes = []

    def add(interface: type, step: str, gives: tuple[str, ...], **inputs: object) -> Node:
        nodes.append(make_node(interface, step, settings, **inputs))
        feed(workflow, nodes[-1], newest)
        newest.update(outputs_of(nodes[-1], *gives))
        return nodes[-1]

    corrections = [step for step in ("fieldmaps", "motion", "denoise", "gibbs") if step in steps]
    merged = ("dwi_file", "bval_file", "bvec_file", "mask_file", "gaps_file", "scales")
    correct_gain = "bias" in steps
    if "phase" in steps or "magnitude" in steps:
        real = ("dwi_files", "phase_findings")
        add(interfaces.RemovePhase, "phase", real, magnitude="phase" not in steps)
    merge = add(
        interfaces.MergeRuns,
        "merge",
        (*merged, "phase", "sound_b0s", "screening_findings"),
        drift=bool(corrections),
        correct_gain=correct_gain,
        screen=not settings.ignores("screening"),
        fix_gradients=settings.fix_gradients,
    )
    newest["raw_file"] = merge, "dwi_file"
    noise = ("noise_file", "noise_findings")
    add(interfaces.EstimateNoise, "noise", noise, noise_model=settings.noise_model)
    if "fieldmaps" in steps:
        add(interfaces.EstimateField, "fieldmaps", ("field_file", "field_of_volume", "phase"))
    if "motion" in steps:
        add(interfaces.EstimateMotion, "motion", ("dwi_file", "motion_file"))
    if "denoise" in steps:
        add(interfaces.Denoise, "denoise", ("dwi_file",))
    if "gibbs" in steps:
        add(interfaces.RemoveRinging, "gibbs", ("dwi_file",))
    if "fieldmaps" in steps or "motion" in steps:
        add(interfaces.Resample, "resample", ("dwi_file", "noise_file"))
    add(
        interfaces.BrainMask, "mask", ("mask_file", "water", "gain_file"), correct_gain=correct_gain
    )
    if not settings.ignores("screening"):
        add(ReplaceOutliers, "outliers", ("dwi_file", "outlier_findings"))
    if "gradients" in steps:
        add(
            interfaces.CheckGradients,
            "gradients",
            ("bvec_file", "verdict"),
            fix=settings.fix_gradients,
        )
    add(interfaces.FinishPreprocessing, "finish", (), corrections=corrections)

    results = {port: (node, port) for node in nodes for port in results_of(node)}
    results["derivatives"] = gather(workflow, "results", [(node, "derivatives") for node in nodes])
    feed(workflow, ports("outputnode", results), results)
    return workflow
