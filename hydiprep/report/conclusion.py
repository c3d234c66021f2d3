"""Gathering what a scan's steps found into its record, and its verdict into its quality file."""

import logging
from pathlib import Path
from typing import Any

from hydiprep.bids.derivatives import ScanFolder
from hydiprep.bids.records import Record
from hydiprep.bids.sidecar_reader import FinishedScan
from hydiprep.findings import Finding, by_severity, first_causes, read_findings, to_json
from hydiprep.io.atomic import write_json
from hydiprep.io.stamps import file_length
from hydiprep.io.text import read_json
from hydiprep.report.methods import methods_paragraph
from hydiprep.stages import all_stages

_LOG = logging.getLogger("hydiprep")


def conclude(out_dir: Path, record: Record) -> None:
    """Mark a scan whose stages have all run as done, and save its record."""
    folder, scan = ScanFolder(out_dir, record.prefix), FinishedScan(out_dir, record)
    findings: list[Finding] = []
    for task in record.stages:
        for sidecar in _sidecars(folder, record, task):
            findings += _own_findings(sidecar)
            _amend_steps(record, task, sidecar)
    record.findings = by_severity([*record.findings, *first_causes(findings)])
    for stage in all_stages():
        if stage.facts and stage.is_active(record.ran):
            record.protocol |= stage.facts(scan)
    record.status = "done"
    for found in record.findings:
        level = logging.INFO if found.severity == "note" else logging.WARNING
        _LOG.log(level, "%s (%s)", found, found.code)
    _write_verdict(out_dir, record)
    record.methods = methods_paragraph(scan)
    record.save(out_dir)
    folder.drop_outdated()


def _sidecars(folder: ScanFolder, record: Record, task: str) -> list[dict[str, Any]]:
    files = [file for file in record.stages[task]["files"] if file.endswith(".json")]
    # The screening comes before all else in the preprocessing, and so do its warnings.
    files.sort(key=lambda file: not file.endswith("qc_metrics.json"))
    sidecars = [read_json(folder.folder / file) for file in files]
    if unfitted := max((sidecar.get("UnfittedVoxels", 0) for sidecar in sidecars), default=0):
        _LOG.info("%s: %d voxels could not be fitted, and are zero", task, unfitted)
    return sidecars


def _write_verdict(out_dir: Path, record: Record) -> None:
    """Add the verdict and the whole scan's findings to the preprocessing's quality file."""
    path = record.find(out_dir, "desc-qc_metrics.json")
    assert path
    quality = read_json(path)
    quality.setdefault("PreprocessingFindings", quality["Findings"])
    quality["Findings"] = to_json(record.findings)
    write_json(path, quality | {"Verdict": record.verdict, "Reasons": record.reasons})
    record.stages["preproc"].setdefault("lengths", {})[path.name] = file_length(path)


def _own_findings(sidecar: dict[str, Any]) -> list[Finding]:
    """Return what a step found. A finished quality file lists the whole scan's findings too."""
    if "PreprocessingFindings" in sidecar:
        sidecar = sidecar | {"Findings": sidecar["PreprocessingFindings"]}
    return read_findings(sidecar)


def _amend_steps(record: Record, task: str, sidecar: dict[str, Any]) -> None:
    """Note the planned steps that the data stopped, in whole or in part."""
    undone, partly = dict(sidecar.get("NotApplied", {})), sidecar.get("PartlyApplied", {})
    if sidecar.get("Failure"):
        undone |= {
            stage.name: f"the {task} failed" for stage in all_stages() if task in stage.needs
        }
    for step in record.steps:
        step["skipped"] = step["skipped"] or undone.get(step["name"])
        if reason := partly.get(step["name"]):
            step["notes"] = [*step["notes"], reason]
            step["partly"] = "; ".join(filter(None, (step["partly"], reason)))
