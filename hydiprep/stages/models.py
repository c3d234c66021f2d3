"""The reconstructions. Each `hydiprep.models.Model` is a step and a task of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hydiprep.errors import UsageError
from hydiprep.model_options import MODEL_OPTIONS
from hydiprep.options import Option
from hydiprep.settings import BUILT_IN_MODELS, Settings
from hydiprep.stages.spec import (
    NOISE,
    SERIES,
    Comparison,
    Port,
    Section,
    Stage,
    Step,
    Task,
    Upstream,
)

if TYPE_CHECKING:
    from hydiprep.bids.records import Record
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.models import Model
    from hydiprep.planning import Plan


PO_SOURCES = ("qspace", "dsi")  # the better one first
_LEAST_FIBRE_RADIUS = 0.1  # µm; a smaller number was probably given in millimetres
# What the group level compares, but only the fits could settle: column, model, sidecar's field.
_FOUND_BY_FITS = (
    ("dki_bmax", "dki", "BMax"),
    ("noddi_dpar", "noddi", "ParallelDiffusivity"),
    ("noddi_diso", "noddi", "IsotropicDiffusivity"),
    ("noddi_immobile", "noddi", "Immobile"),
)


def why_no_tensor(plan: Plan) -> str | None:
    from hydiprep.models import MODELS

    return MODELS["tensor"].unmet_requirement(plan.scan.gradients)


def series_for_fits(plan: Plan) -> dict[str, Port]:
    """Return the corrected series, with the maps of its noise and of the coil's gain."""
    gain = {"gain_file": ("preproc", "gain_file")} if plan.runs("bias") else {}
    return SERIES | NOISE | gain


def _check_settings(settings: Settings) -> None:
    from hydiprep.models import MODELS

    for name in settings.models:
        MODELS.named(name)
    for key in settings.options:
        model, _, option = key.partition(".")
        if option:
            MODELS.named(model).require_option(option)
    for known in MODELS.values():
        known.own_settings(settings)
    if settings.fibre_radius and settings.fibre_radius < _LEAST_FIBRE_RADIUS:
        raise UsageError(f"--fibre-radius {settings.fibre_radius:g} is too small. Give it in µm.")


def _steps(plan: Plan) -> list[Step]:
    """Raise `UsageError` if no model can run, or one that was asked for by name cannot."""
    from hydiprep.models import MODELS

    steps = [_step(model, plan) for model in MODELS.values()]
    if all(step.skipped for step in steps):
        raise UsageError(f"no model can run; {steps[0].name}: {steps[0].skipped}.")
    return steps


def _step(model: Model, plan: Plan) -> Step:
    settings, gradients = plan.settings, plan.scan.gradients
    own = model.own_settings(settings)
    options = model.pick(settings.model_options | own)
    if model.name in settings.models:
        model.require(gradients, **options)
    elif settings.models or not model.by_default:
        return Step(model.name, model.title, "not named in --models")
    reason = model.missing_option(options) or model.reason_against(gradients, **options)
    chosen = [f"{name} = {value}" for name, value in own.items() if value is not None]
    return Step(model.name, model.title, reason, (*model.caveats(gradients), *chosen))


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    from hydiprep.models import MODELS

    for name in filter(plan.runs, MODELS):
        model = MODELS[name]
        maps = [output.key for output in model.outputs if output.kind == "scalar"]
        if not model.zero_means_unfitted:
            maps.append("fitted_file")  # it shows where those maps hold a value
        inputs = {"may_skip": name not in plan.settings.models} if model.calibrate else {}
        yield Task(name, inputs=inputs, may_take=series_for_fits(plan), maps=tuple(maps))


def _methods(scan: FinishedScan) -> Iterator[str]:
    from hydiprep.models import MODELS

    for name in scan.record.models:
        described = scan.sidecar(name, "_dwimap.json")["Model"]
        yield MODELS[name].sentence(described["Parameters"])
        if "Package" in described:
            yield f"That model was from the package {described['Package']}."


def _facts(scan: FinishedScan) -> dict[str, Any]:
    from hydiprep.models import MODELS

    fitted, facts, packages = scan.record.models, {}, []
    for column, model, field in _FOUND_BY_FITS:
        if model in fitted:
            facts[column] = scan.sidecar(model)["Model"]["Parameters"][field]
    for name in fitted:
        if plugin := MODELS.plugin(name):
            packages.append(f"{name}: {plugin.package} ({plugin.digest[:8]})")
    return facts | {"packages": "; ".join(packages)}


def _po_bmax(record: Record, quality: Mapping[str, Any]) -> int | None:
    if not any(map(record.ran, PO_SOURCES)):
        return None
    return round(record.settings["po_bmax"] or record.protocol["b_max"])


def _noddi_bmax(record: Record, quality: Mapping[str, Any]) -> int | None:
    return record.protocol["b_max"] if "noddi_dpar" in record.protocol else None


def _stored(column: str, affects: str, model: str, tolerance: float | None = None) -> Comparison:
    """Return the comparison of a value that stands in the record's protocol under this name."""

    def value(record: Record, quality: Mapping[str, Any]) -> Any:
        return record.protocol.get(column)

    return Comparison(column, value, affects, tolerance, alike="site", models=(model,))


def _chosen(name: str, model: str, column: str | None = None) -> Comparison:
    """Return the comparison of a setting of one model."""

    def value(record: Record, quality: Mapping[str, Any]) -> str | None:
        return str(record.settings.get(name) or "not set") if record.ran(model) else None

    affects = f"every map of {model}; use one --{name.replace('_', '-')}"
    return Comparison(column or name, value, affects, alike="cohort", models=(model,))


def _packages(records: Sequence[Record]) -> Iterator[Comparison]:
    listed = {record.protocol.get("packages", "") for record in records}
    models = {entry.partition(":")[0] for text in listed for entry in text.split("; ") if entry}
    yield Comparison(
        "packages",
        lambda record, quality: record.protocol.get("packages") or None,
        "the maps of those packages' models; rerun with one version of each",
        alike="cohort",
        models=tuple(sorted(models)),
    )


STAGE = Stage(
    name="models",
    title="Models",
    work="hydiprep.workflows.builders:model",
    tasks=_tasks,
    options=(
        Option(
            "models",
            "text",
            f"of {' '.join(BUILT_IN_MODELS)}, or those of installed packages (default: the usual"
            " ones that the protocol supports; --dry-run lists them)",
            metavar="NAME",
            nargs="+",
        ),
        *MODEL_OPTIONS,
    ),
    check_settings=_check_settings,
    steps=_steps,
    methods=_methods,
    sections=(
        Section("maps", "Maps", "map_sections:overview"),
        Section("maps", "Shell means", "map_sections:shells"),
        Section("maps", "Fast and slow diffusion", "map_sections:biexponential"),
        Section("maps", "Other models", "map_sections:other_models"),
        Section("maps", "Tissue histograms", "charts:histograms"),
        Section("maps", "Crossing fibres", "fibres:glyphs"),
    ),
    facts=_facts,
    comparisons=(
        Comparison(
            "po_bmax",
            _po_bmax,
            "po and rtop, and the tissue classes made from them{axial}. Rerun every site with"
            " --po-bmax {least}",
            tolerance=0.03,
            alike="site",
            models=PO_SOURCES,
        ),
        _stored("inner_bmax", "the inner tensor; see --tensor-bmax", "tensor", 0.05),
        Comparison(
            "noddi_bmax",
            _noddi_bmax,
            "the maps of noddi, by a little, as tissue is not just what it assumes",
            tolerance=0.1,
            models=("noddi",),
        ),
        _stored(
            "dki_bmax", "every map of dki. Rerun every site with --dki-bmax {least}", "dki", 0.05
        ),
        _stored("noddi_dpar", "every map of noddi; use one --noddi-dpar", "noddi", 0.02),
        _stored("noddi_diso", "noddi's fwf and ndi; use one --noddi-diso", "noddi", 0.02),
        _stored("noddi_immobile", "every map of noddi; use one --tissue-state", "noddi"),
        _chosen("fibre_radius", "quaq"),
        _chosen("dsi_r2_weighted", "dsi"),
        _chosen("tensor_bmax", "fwdti", column="fwdti_bmax"),
        Comparison(
            "noise_floor",
            lambda record, quality: record.settings["noise_floor"] or "default",
            "po, md and the fibre models; use one --noise-floor",
            alike="cohort",
        ),
        Comparison(
            "models",
            lambda record, quality: " ".join(record.models),
            "those of the models that some scans lack, which are n/a there",
        ),
    ),
    further_comparisons=_packages,
)
