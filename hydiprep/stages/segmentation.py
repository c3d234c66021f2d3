"""Grey matter, white matter and CSF."""

from __future__ import annotations

import math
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

_FIXED_SLOWDOWN = 4  # Fixed tissue needs about this many times the b for the same contrast.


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
        segmenter = "auto"  # FAST was found, and not named, so it gives way unless Po is chosen.
    needs = SERIES | NOISE | po
    if plan.runs("registration") and not plan.settings.template:
        needs["transform_file"] = "registration", "from_template_file"
    inputs = {"segmenter": segmenter, "has_po": bool(source), "features": _features_for(plan)}
    yield Task("segmentation", needs, inputs)


def _features_for(plan: Plan) -> str:
    """Choose from the protocol and from what is declared of the subject, never from the images."""
    from hydiprep.anatomy.segmentation.hmrf import LEAST_B_FOR_PO

    settings = plan.settings
    if settings.tissue_features != "auto":
        return settings.tissue_features
    # An animal may have been fixed, and Po hardly shows an infant's white matter at any b.
    is_living = plan.subject != "animal" or settings.tissue_state == "living"
    may_be_slow = not is_living or settings.tissue_state == "fixed"
    least_b = LEAST_B_FOR_PO * (_FIXED_SLOWDOWN if may_be_slow else 1)
    b = min(plan.scan.gradients.b_max, settings.po_bmax or math.inf)
    return "po" if b >= least_b and plan.subject != "infant" else "anisotropy"


def _methods(scan: FinishedScan) -> Iterator[str]:
    sidecar = scan.sidecar("segmentation")
    method = "FSL FAST" if sidecar["Segmenter"] == "fast" else "a hidden Markov random field"
    subject = "Po was"
    if sidecar["Features"] != ["Po"]:
        subject = "The anisotropy and the directional mean of the normalised signal were"
    yield f"{subject} segmented into grey matter, white matter and CSF by {method} [@zhang2001]."
    if _is_blended(sidecar):
        yield (
            "Since Po differed little between the tissues, classes of the signal's anisotropy took"
            " the place of these, in whole or in part."
        )
    if sidecar.get("TemplatePrior"):
        yield "In the cerebellum and the deep nuclei, the template's grey matter served as a prior."


def _is_blended(sidecar: Mapping[str, Any]) -> bool:
    return sidecar.get("Features") == ["Po"] and sidecar.get("PoWeight", 1) < 1


def _facts(scan: FinishedScan) -> dict[str, Any]:
    sidecar = scan.sidecar("segmentation")
    facts = {"segmenter": sidecar["Segmenter"], "tissue_features": sidecar["Features"]}
    if sidecar["Features"] == ["Po"]:
        facts["po_contrast"] = "low" if _is_blended(sidecar) else "enough"
    return facts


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
            "default auto: FSL's fast if it is on the PATH and Po is segmented",
            choices=("auto", "fast", "hmrf"),
        ),
        Option(
            "tissue_features",
            "text",
            "what is segmented (default auto: Po, if the protocol's b gives it the contrast)",
            choices=("auto", "po", "anisotropy"),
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
            alike="site",
            segmentations=("tissue",),
        ),
        Comparison(
            "po_contrast",
            lambda record, quality: record.protocol.get("po_contrast"),
            "the tissue tables, as anisotropy stands in for Po where its contrast is low. Run every"
            " scan with --tissue-features anisotropy",
            segmentations=("tissue",),
        ),
        Comparison(
            "tissue_features",
            _features,
            "the tissue tables. Rerun every site with one --tissue-features",
            alike="site",
            segmentations=("tissue",),
        ),
    ),
)
