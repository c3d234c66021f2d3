"""The stages of a scan's analysis, as data: what each runs, and whose outputs it takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from nipype import Node, Workflow

from hydiprep import interfaces
from hydiprep.anatomy.labels.images import find_label_table
from hydiprep.models import MODELS
from hydiprep.planning import Plan, options
from hydiprep.planning.steps import PEAK_SOURCES, PO_SOURCES
from hydiprep.preproc.geometry import slice_axis
from hydiprep.workflows.models import model_node
from hydiprep.workflows.raw_inputs import planned_preprocessing
from hydiprep.workflows.segmentation import init_segmentation_wf
from hydiprep.workflows.wiring import SERIES, make_node

Port = tuple[str, str]  # a stage, and the name of one of its outputs
Needs = dict[str, Port | list[Port]]

_MASK: Needs = {"mask_file": ("preproc", "mask_file")}
_SERIES: Needs = {port: ("preproc", port) for port in SERIES}
_NOISE: Needs = {"noise_file": ("preproc", "noise_file")}
_GAIN: Needs = {"gain_file": ("preproc", "gain_file")}
_ANISOTROPIES = (
    ("gqi", "qa"),
    ("decon", "qa"),
    ("tensor", "fa_inner"),
    ("qspace", "gfa"),
    ("qball", "gfa"),
    ("dsi", "gfa"),
)
_GFAS = (
    ("gqi", "gfa"),
    ("qspace", "gfa"),
    ("qball", "gfa"),
    ("dsi", "gfa"),
    ("tensor", "fa_inner"),
)


@dataclass(frozen=True)
class Stage:
    """Each input of ``work`` in ``needs`` takes an output of another stage, or a list of them."""

    name: str
    work: Node | Workflow
    needs: Needs = field(default_factory=dict)


def plan_stages(plan: Plan) -> list[Stage]:
    """Return the stages in an order in which each follows those that it needs."""
    stages = [Stage("preproc", planned_preprocessing(plan))]
    for name in filter(plan.runs, MODELS):
        node = model_node(name, plan.settings)
        if MODELS[name].calibrate:
            node.inputs.may_skip = name not in plan.settings.models
        stages.append(Stage(name, node, _series_for(node, plan)))
    if plan.runs("tracking"):
        stages.append(_tracking(plan))
    maps = _scalar_maps(plan)
    if plan.runs("registration"):
        template = plan.settings.template and str(plan.settings.template)
        node = make_node(
            interfaces.Register,
            "registration",
            plan.settings,
            template_file=template,
            space=options.space_name(plan.settings),
        )
        stages.append(Stage("registration", node, _SERIES))
    stages += _coregistration(plan, maps)
    labelling = list(_labelling(plan))
    summaries = _summaries(plan, maps, [stage.name for stage in labelling])
    return [*stages, *labelling, *summaries, _review(plan)]


def _review(plan: Plan) -> Stage:
    reference = plan.scan.reference
    node = make_node(
        interfaces.Review,
        "review",
        plan.settings,
        subject=plan.subject,
        slice_axis=slice_axis(reference.grid, reference.metadata),
    )
    needs = _SERIES | {"quality_file": ("preproc", "quality_file")}
    if plan.runs("qspace"):
        needs["po_file"] = "qspace", "po"
    if plan.runs("segmentation"):
        needs["dseg_file"] = "segmentation", "dseg_file"
    return Stage("review", node, needs)


def _series_for(node: Node, plan: Plan) -> Needs:
    """Return the corrected series, with the maps of noise and gain if the node takes them."""
    offered = _SERIES | _NOISE | (_GAIN if plan.runs("bias") else {})
    return {field: port for field, port in offered.items() if node.inputs.trait(field)}


def _best_map(plan: Plan, candidates: tuple[Port, ...]) -> Port | None:
    return next((port for port in candidates if plan.runs(port[0])), None)


def _scalar_maps(plan: Plan) -> list[Port]:
    """Return every scalar map, and the masks that show where they were fitted."""
    maps = []
    for name in filter(plan.runs, MODELS):
        maps += [(name, output.key) for output in MODELS[name].outputs if output.kind == "scalar"]
        if not MODELS[name].zero_means_unfitted:
            maps.append((name, "fitted_file"))
    if plan.runs("tracking"):
        maps.append(("tracking", "density_file"))
    return maps


def _label_images(stages: list[str]) -> Needs:
    return {
        "dseg_files": [(stage, "dseg_file") for stage in stages],
        "labels_files": [(stage, "labels_file") for stage in stages],
    }


def _tracking(plan: Plan) -> Stage:
    model, settings = plan.first_running(PEAK_SOURCES), plan.settings
    assert model
    node = make_node(
        interfaces.Track,
        "tracking",
        model=model,
        count=settings.streamlines,
        seed=settings.random_seed,
    )
    needs = _MASK | {"peaks_file": (model, "v1_inner" if model == "tensor" else "peaks")}
    if anisotropy := _best_map(plan, _ANISOTROPIES):
        needs["anisotropy_file"] = anisotropy
    return Stage("tracking", node, needs)


def _coregistration(plan: Plan, maps: list[Port]) -> Iterator[Stage]:
    for number, anatomy in enumerate(plan.anatomies if plan.runs("anat") else ()):
        name, image = f"anat_{anatomy.space}", str(anatomy.image)
        node = make_node(
            interfaces.Coregister, name, plan.settings, anat_file=image, space=anatomy.space
        )
        yield Stage(name, node, _SERIES)
        if plan.runs("anatspace") and not number:
            node = make_node(interfaces.ToAnatomy, "anatspace", plan.settings, anat_file=image)
            yield Stage(
                node.name, node, {**_SERIES, "maps": maps, "quality_file": (name, "quality_file")}
            )


def _labelling(plan: Plan) -> Iterator[Stage]:
    settings = plan.settings
    if plan.runs("segmentation"):
        source = plan.first_running(PO_SOURCES)
        # FAST that was found on the PATH, and not named, gives way where Po has no contrast.
        found = plan.segmenter == "fast" and settings.segmentation == "auto"
        workflow = init_segmentation_wf(
            segmenter="auto" if found else plan.segmenter,
            settings=settings,
            name="segmentation",
            has_po=bool(source),
        )
        po = {"po_file": (source, "po")} if source else {}
        yield Stage("segmentation", workflow, {**_SERIES, **_NOISE, **po})
    transform = {"transform_file": ("registration", "from_template_file")}
    if plan.runs("regions"):
        yield Stage(
            "regions",
            make_node(interfaces.PlaceRegions, "regions", settings),
            {**_SERIES, **transform},
        )
    atlases = {options.atlas_name(path): path for path in settings.atlas if plan.runs("atlas")}
    for name, path in (plan.label_images | atlases).items():
        table = find_label_table(path)
        inputs = {
            "label_file": str(path),
            "table_file": table and str(table),
            "in_template": name in atlases,
        }
        node = make_node(interfaces.ImportLabels, f"labels_{name}", None, seg=name, **inputs)
        yield Stage(node.name, node, {**_MASK, **(transform if name in atlases else {})})
    for anatomy in plan.anatomies if plan.runs("anat") else ():
        alignment = {"coregistration_file": (f"anat_{anatomy.space}", "quality_file")}
        for name, path in anatomy.labels.items():
            table = find_label_table(path)
            inputs = {"label_file": str(path), "table_file": table and str(table)}
            node = make_node(interfaces.ImportLabels, f"labels_{name}", None, seg=name, **inputs)
            yield Stage(node.name, node, {**_MASK, **alignment})


def _summaries(plan: Plan, maps: list[Port], labelled: list[str]) -> Iterator[Stage]:
    settings = plan.settings
    if labelled:
        yield Stage(
            "tables",
            make_node(interfaces.ScalarStats, "tables"),
            {**_MASK, "maps": maps, **_label_images(labelled)},
        )
    imported = [name for name in labelled if name.startswith("labels_")]
    if imported and plan.runs("tracking") and (gfa := _best_map(plan, _GFAS)):
        needs: Needs = {
            "streamlines_file": ("tracking", "streamlines_file"),
            "gfa_file": gfa,
            **_label_images(imported),
        }
        yield Stage("connectivity", make_node(interfaces.Connectivity, "connectivity"), needs)
    if plan.runs("comparison"):
        node = make_node(interfaces.CompareShells, "comparison", settings)
        yield Stage("comparison", node, {**_series_for(node, plan), **_label_images(labelled)})
    if plan.runs("spaces"):
        series = any(space.endswith(":dwi") for space in settings.output_spaces)
        needs = {
            "maps": maps,
            "transform_file": ("registration", "to_template_file"),
            "quality_file": ("registration", "quality_file"),
        }
        yield Stage(
            "spaces",
            make_node(interfaces.ToTemplate, "spaces", settings, series=series),
            {**_SERIES, **needs},
        )
