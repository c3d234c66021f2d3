"""The table of each scan's quality, with the scans that are much worse than their peers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.cohort.tables.oddities import OUTLIER_SDS, SD_PER_MAD
from hydiprep.findings import Finding, by_severity, finding


class _Metric(NamedTuple):
    """A quality figure in which a scan can be an outlier."""

    column: str
    key: str  # its name in a scan's metrics
    bad_side: Literal["low", "high", "both"]
    # The SD is taken to be at least this, so that trivial differences among very similar scans
    # are not flagged.
    min_sd: float


_METRICS = (
    _Metric("snr_b0", "SNRb0", "low", min_sd=0.5),
    _Metric("snr_outer", "SNROuter", "low", min_sd=0.1),
    _Metric("mean_fd", "MeanFramewiseDisplacement", "high", min_sd=0.1),
    _Metric("max_translation", "MaxTranslation", "high", min_sd=0.5),
    _Metric("max_rotation", "MaxRotation", "high", min_sd=0.5),
    _Metric("outlier_slices", "OutlierSlices", "high", min_sd=2),
    _Metric("mask_volume", "MaskVolume", "both", min_sd=0),
    _Metric("registration", "Correlation", "low", min_sd=0.02),
)
# For the same reason, the SD is taken to be at least this fraction of the median.
_MIN_RELATIVE_SD = 0.02
# Fewer scans than this do not give a reliable median and SD.
_MIN_PEERS = 5
_MAX_REFUSALS_SHOWN = 5  # qc.tsv has the code of every one


def quality_table(members: Sequence[Member]) -> list[dict[str, Any]]:
    """Return the rows of ``qc.tsv``, one for each scan.

    The column ``outliers`` names the checks that a scan failed, and the figures in which it is
    more than 3.5 robust SDs worse than the median. A scan is compared with its own site if that
    has at least five scans, and otherwise with the whole cohort.
    """
    flags = [_failed_checks(member.quality) for member in members]
    sites = np.array([str(member.site) for member in members])
    for metric in _METRICS:
        values = np.array([member.quality.get(metric.key) for member in members], float)
        for index in np.flatnonzero(_find_outliers(values, sites, metric)):
            flags[index].append(metric.column)
    return [_row(member, outliers) for member, outliers in zip(members, flags, strict=True)]


def scan_findings(cohort: Cohort, quality: list[dict[str, Any]]) -> list[Finding]:
    """Return the findings that sum up missing.tsv and the rows of qc.tsv."""
    absent = [row["scan"] for row in cohort.absent if row["status"] != "outdated"]
    partial = [member.record.prefix for member in cohort.members if member.shortfall]
    failed = [row["scan"] for row in quality if row["verdict"] == "fail"]
    doubtful = [row["scan"] for row in quality if row["verdict"] == "check"]
    outliers = [row["scan"] for row in quality if row["outliers"]]
    findings = []
    if absent:
        findings.append(finding("scans-missing", scans=listing(absent)))
    if partial:
        findings.append(finding("scans-partial", scans=listing(partial)))
    if failed:
        findings.append(finding("verdict-fail", scans=listing(failed)))
    if doubtful:
        findings.append(finding("verdict-check", scans=listing(doubtful)))
    if outliers:
        findings.append(finding("quality-outliers", scans=listing(outliers)))
    return findings


def input_findings(cohort: Cohort) -> list[Finding]:
    """Name the scans whose inputs have changed, and those whose labels were refused."""
    outdated = [row["scan"] for row in cohort.absent if row["status"] == "outdated"]
    findings = [finding("scans-outdated", scans=listing(outdated))] if outdated else []
    return findings + _refused_labels(cohort.members)


def _refused_labels(members: Sequence[Member]) -> list[Finding]:
    refusals = defaultdict(list)
    for member in members:
        for found in member.record.findings:
            if found.code == "labels-refused":
                refusals[found].append(member.record.prefix)
    return [
        finding("labels-missing", scans=listing(scans), refusal=refusal)
        for refusal, scans in list(refusals.items())[:_MAX_REFUSALS_SHOWN]
    ]


def _row(member: Member, outliers: list[str]) -> dict[str, Any]:
    record, quality = member.record, member.quality
    figures = {metric.column: quality.get(metric.key) for metric in _METRICS}
    codes = dict.fromkeys(found.code for found in by_severity(record.findings))
    return {
        **member.ids,
        **figures,
        "n_warnings": len(record.warnings),
        "outliers": ",".join(outliers),
        "noise_channels": quality.get("NoiseChannels"),
        "po_error": _po_error(quality),
        "verdict": record.verdict,
        "reasons": " | ".join(record.reasons),
        "codes": ",".join(codes),
    }


def _find_outliers(values: np.ndarray, sites: np.ndarray, metric: _Metric) -> np.ndarray:
    """Return a mask of the scans whose value is much worse than those of their peers."""
    is_known = np.isfinite(values)
    is_outlier = np.zeros(len(values), bool)
    for site in set(sites):
        at_site = (sites == site) & is_known
        peers = values[at_site]
        if len(peers) < _MIN_PEERS:
            peers = values[is_known]
        if len(peers) < _MIN_PEERS:
            continue
        median = np.median(peers)
        robust_sd = SD_PER_MAD * np.median(np.abs(peers - median))
        limit = OUTLIER_SDS * max(robust_sd, metric.min_sd, _MIN_RELATIVE_SD * abs(median))
        if metric.bad_side != "low":
            is_outlier |= at_site & (values - median > limit)
        if metric.bad_side != "high":
            is_outlier |= at_site & (median - values > limit)
    return is_outlier


def _failed_checks(quality: dict[str, Any]) -> list[str]:
    failed = []
    gradient_check = quality.get("GradientCheck")
    if gradient_check and not (gradient_check["passed"] or gradient_check["fixed"]):
        failed.append("gradients")
    if quality.get("FailedVolumes"):
        failed.append("failed_volumes")
    if quality.get("Failure"):
        failed.append("registration_failed")
    return failed


def _po_error(quality: dict[str, Any]) -> float | None:
    """Return the largest error, of either sign, that the noise floor may leave in Po."""
    bounds = quality.get("PoErrorRange")
    if not bounds:
        return None
    return max(abs(bound) for bound in bounds)
