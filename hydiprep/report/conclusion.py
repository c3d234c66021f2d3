"""Gathering what a scan's steps found into its record, and its verdict into its quality file."""

import logging
from pathlib import Path
from typing import Any

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record
from hydiprep.findings import (
    Finding,
    by_severity,
    read_findings,
    to_json,
)
from hydiprep.io.atomic import write_json
from hydiprep.io.text import read_json
from hydiprep.models import MODELS
from hydiprep.report.methods import methods_paragraph

_LOG = logging.getLogger("hydiprep")
# What the group level compares, but only the fits could settle.
_FOUND_BY_MODELS = (
    ("dki_bmax", "dki", "BMax"),
    ("noddi_dpar", "noddi", "ParallelDiffusivity"),
    ("noddi_diso", "noddi", "IsotropicDiffusivity"),
    ("noddi_immobile", "noddi", "Immobile"),
)
_NEED_REGISTRATION = ("regions", "atlas", "spaces")


def conclude(out_dir: Path, record: Record) -> None:
    """Mark a scan whose stages have all run as done, and save its record."""
    scan = ScanFolder(out_dir, record.prefix)
    sidecars: list[dict[str, Any]] = []
    for name, stage in record.stages.items():
        files = [file for file in stage["files"] if file.endswith(".json")]
        # The screening comes before all else in the preprocessing, and so do its warnings.
        files.sort(key=lambda file: not file.endswith("qc_metrics.json"))
        own = [read_json(scan.folder / file) for file in files]
        if unfitted := max((sidecar.get("UnfittedVoxels", 0) for sidecar in own), default=0):
            _LOG.info("%s: %d voxels could not be fitted, and are zero", name, unfitted)
        sidecars += own

    found_by_steps = [found for sidecar in sidecars for found in _own_findings(sidecar)]
    found_by_steps.sort(key=lambda found: not found.explains_others)
    record.findings = by_severity([*record.findings, *found_by_steps])
    for sidecar in sidecars:
        _amend_steps(record, sidecar)
    if path := record.find(out_dir, "seg-tissue_dseg.json"):
        # The data decide these, so the plan could not know them.
        found = read_json(path)
        record.protocol["segmenter"] = found["Segmenter"]
        record.protocol["tissue_features"] = found["Features"]
    for column, model, field in _FOUND_BY_MODELS:
        if model in record.models:
            first = next(name for name in record.stages[model]["files"] if name.endswith(".json"))
            record.protocol[column] = read_json(scan.folder / first)["Model"]["Parameters"][field]
    plugins = {name: plugin for name in record.models if (plugin := MODELS.plugin(name))}
    record.protocol["packages"] = "; ".join(
        f"{name}: {own.package} ({own.digest[:8]})" for name, own in plugins.items()
    )
    record.status = "done"
    for reason in record.reasons:
        _LOG.warning(reason)
    if path := record.find(out_dir, "desc-qc_metrics.json"):
        quality = read_json(path)
        if quality["DroppedVolumes"]:  # Po depends on the highest b that is left
            record.protocol["b_max"] = quality["BMax"]
        quality.setdefault("PreprocessingFindings", quality["Findings"])
        quality["Findings"] = to_json(record.findings)
        write_json(path, quality | {"Verdict": record.verdict, "Reasons": record.reasons})
    record.methods = methods_paragraph(out_dir, record)
    record.save(out_dir)
    scan.drop_outdated()


def _own_findings(sidecar: dict[str, Any]) -> list[Finding]:
    """Return what a step found. A finished quality file lists the whole scan's findings too."""
    if "PreprocessingFindings" in sidecar:
        sidecar = sidecar | {"Findings": sidecar["PreprocessingFindings"]}
    return read_findings(sidecar)


def _amend_steps(record: Record, sidecar: dict[str, Any]) -> None:
    """Note the planned steps that the data stopped, in whole or in part."""
    undone, partly = dict(sidecar.get("NotApplied", {})), sidecar.get("PartlyApplied", {})
    if sidecar.get("Failure"):
        undone |= dict.fromkeys(_NEED_REGISTRATION, "the registration failed")
    for step in record.steps:
        step["skipped"] = step["skipped"] or undone.get(step["name"])
        if reason := partly.get(step["name"]):
            step["notes"] = [*step["notes"], reason]
            step["partly"] = "; ".join(filter(None, (step["partly"], reason)))
