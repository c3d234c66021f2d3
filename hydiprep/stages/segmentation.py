"""Grey matter, white matter and CSF."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hydiprep.errors import UsageError
from hydiprep.options import Option
from hydiprep.settings import Settings
from hydiprep.stages.models import PO_SOURCES, why_no_tensor
from hydiprep.stages.spec import NOISE, SERIES, Comparison, Section, Stage, Task, Upstream

if TYPE_CHECKING:
    from hydiprep.bids.records import Record
    from hydiprep.bids.sidecar_reader import FinishedScan
    from hydiprep.planning import Plan


def choose_segmenter(settings: Settings) -> str:
    if settings.segmentation == "auto":
        return "fast" if shutil.which("fast") else "hmrf"
    return settings.segmentation


def _check_settings(settings: Settings) -> None:
    if settings.segmentation == "fast" and not shutil.which("fast"):
        raise UsageError("FSL's fast is not on the PATH. Load FSL, or use --segmentation hmrf.")


def _reason_to_skip(plan: Plan) -> str | None:
    from hydiprep.models import MODELS

    if plan.first_running(PO_SOURCES):
        return None
    # A protocol that can give Po must use it, or the choice of --models would change the classes.
    if not MODELS["qspace"].unmet_requirement(plan.scan.gradients):
        return "it needs Po, from qspace or dsi"
    return why_no_tensor(plan)


def _tasks(plan: Plan, upstream: Upstream) -> Iterator[Task]:
    source = plan.first_running(PO_SOURCES)
    po = {"po_file": (source, "po")} if source else {}
    segmenter = plan.segmenter
    if segmenter == "fast" and plan.settings.segmentation == "auto":
        segmenter = "auto"  # FAST was found, and not named, so it gives way if Po has no contrast.
    yield Task(
        "segmentation", SERIES | NOISE | po, {"segmenter": segmenter, "has_po": bool(source)}
    )


def _methods(scan: FinishedScan) -> Iterator[str]:
    sidecar = scan.sidecar("segmentation")
    method = "FSL FAST" if sidecar["Segmenter"] == "fast" else "a hidden Markov random field"
    subject = "Po was"
    if sidecar["Features"] != ["Po"]:
        subject = "The anisotropy and the directional mean of the normalised signal were"
    yield f"{subject} segmented into grey matter, white matter and CSF by {method} [@zhang2001]."


def _facts(scan: FinishedScan) -> dict[str, Any]:
    sidecar = scan.sidecar("segmentation")
    return {"segmenter": sidecar["Segmenter"], "tissue_features": sidecar["Features"]}


def _features(record: Record, quality: Mapping[str, Any]) -> str | None:
    if not record.ran("segmentation"):
        return None
    # A record without this key is from release 1.0, which always segmented Po.
    return " ".join(record.protocol.get("tissue_features", ["Po"]))


STAGE = Stage(
    name="segmentation",
    title="Tissue segmentation",
    work="hydiprep.workflows.builders:segmentation",
    tasks=_tasks,
    options=(
        Option(
            "segmentation",
            "text",
            "default auto: FSL's fast if it is on the PATH and Po has the contrast",
            choices=("auto", "fast", "hmrf"),
        ),
    ),
    check_settings=_check_settings,
    reason_to_skip=_reason_to_skip,
    gives_labels=True,
    methods=_methods,
    sections=(
        Section("anatomy", "Segmentation and regions", "map_sections:regions"),
        Section("anatomy", "Mask and regions in three planes", "planes:three_planes"),
    ),
    facts=_facts,
    comparisons=(
        Comparison(
            "segmenter",
            lambda record, quality: record.protocol["segmenter"],
            "the tissue tables; use one --segmentation",
        ),
        Comparison(
            "tissue_features",
            _features,
            "the tissue tables. Rerun every site with one version, and with one --po-bmax; if they"
            " still differ, Po's contrast is near its limit, so lower that",
        ),
    ),
)
