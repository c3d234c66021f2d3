"""The table of each scan's quality, with the scans that are much worse than their peers."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import Cohort, Member, prefixes_of
from hydiprep.cohort.tables.oddities import OUTLIER_SDS, SD_PER_MAD
from hydiprep.findings import Finding, by_severity, finding


class Metric(NamedTuple):
    """A quality figure in which a scan can be an outlier."""

    column: str
    key: str  # its name in a scan's metrics
    title: str
    bad_side: Literal["low", "high", "both"]
    # The SD is taken to be at least this, so that trivial differences among very similar scans
    # are not flagged.
    min_sd: float


# Columns of release 1.1 keep their places in qc.tsv, for readers that count them.
_RELEASED_METRICS = (
    Metric("snr_b0", "SNRb0", "SNR of b0", "low", min_sd=0.5),
    Metric("snr_outer", "SNROuter", "SNR, outer shell", "low", min_sd=0.1),
    Metric("mean_fd", "MeanFramewiseDisplacement", "Mean FD, mm", "high", min_sd=0.1),
    Metric("max_translation", "MaxTranslation", "Largest shift, mm", "high", min_sd=0.5),
    Metric("max_rotation", "MaxRotation", "Largest turn, deg", "high", min_sd=0.5),
    Metric("outlier_slices", "OutlierSlices", "Slices replaced", "high", min_sd=2),
    Metric("mask_volume", "MaskVolume", "Mask, mL", "both", min_sd=0),
    Metric("registration", "Correlation", "Fit to template", "low", min_sd=0.02),
)
METRICS = (
    *_RELEASED_METRICS,
    Metric("raw_neighbor_corr", "RawNeighborCorrelation", "Neighbours, raw", "low", min_sd=0.015),
    Metric("neighbor_corr", "NeighborCorrelation", "Neighbours", "low", min_sd=0.015),
)
NUMERIC_COLUMNS = (*(own.column for own in METRICS), "n_warnings", "noise_channels", "po_error")
# For the same reason, the SD is taken to be at least this fraction of the median.
_MIN_RELATIVE_SD = 0.02
# Fewer scans than this do not give a reliable median and SD.
_MIN_PEERS = 5
_MAX_REFUSALS_SHOWN = 5  # qc.tsv has the code of every one


class Standing(NamedTuple):
    """How scans stand to their peers in one figure. Each array has a value for each scan.

    ``excess`` is in robust SDs, and is positive on the bad side. It is NaN if peers are too few.
    """

    values: np.ndarray
    medians: np.ndarray
    excess: np.ndarray


def standings(members: Sequence[Member]) -> dict[Metric, Standing]:
    """Compare each scan with its site if that has five scans, and else with the whole cohort."""
    sites = np.array([str(member.site) for member in members])
    return {
        metric: _standing(
            np.array([own.quality.get(metric.key) for own in members], float), sites, metric
        )
        for metric in METRICS
    }


def quality_table(members: Sequence[Member]) -> list[dict[str, Any]]:
    """Return the rows of ``qc.tsv``, one for each scan.

    The column ``outliers`` names the checks that a scan failed, and the figures in which it is
    more than 3.5 robust SDs worse than the median of its peers.
    """
    flags = [_failed_checks(member.quality) for member in members]
    for metric, standing in standings(members).items():
        for index in np.flatnonzero(standing.excess > OUTLIER_SDS):
            flags[index].append(metric.column)
    return [_row(member, outliers) for member, outliers in zip(members, flags, strict=True)]


def with_quality_figures(cohort: Cohort) -> Cohort:
    """Offer the numbers of qc.tsv as covariates, unless participants.tsv has such a column.

    Tests average the scans of a session, so each scan gets the mean of those that they use.
    """
    columns = [column for column in NUMERIC_COLUMNS if column not in cohort.columns]
    rows = [_row(member, []) for member in cohort.members]
    visits = defaultdict(list)
    for member, row in zip(cohort.members, rows, strict=True):
        if member.verdict != "fail" and not member.why_apart():
            visits[member.subject, member.session].append(row)
    members = []
    for member, row in zip(cohort.members, rows, strict=True):
        visit = visits[member.subject, member.session]
        averaged = visit if any(row is other for other in visit) else [row]
        figures = {column: _mean_cell([own[column] for own in averaged]) for column in columns}
        members.append(replace(member, figures=figures))
    return replace(cohort, members=members)


def _mean_cell(values: list[float | None]) -> str | None:
    known = [value for value in values if value is not None]
    return f"{sum(known) / len(known):.7g}" if known else None


def scan_findings(cohort: Cohort, quality: list[dict[str, Any]]) -> list[Finding]:
    """Return the findings that sum up missing.tsv and qc.tsv. They pass over what was decided."""
    absent = [row["scan"] for row in cohort.absent if row["status"] not in ("outdated", "excluded")]
    partial = [member.record.prefix for member in cohort.members if member.shortfall]
    failed = prefixes_of(member for member in cohort.members if member.verdict == "fail")
    doubtful = prefixes_of(member for member in cohort.members if member.verdict == "check")
    undecided = set(prefixes_of(own for own in cohort.members if not own.ruling.is_accepted))
    outliers = [row["scan"] for row in quality if row["outliers"] and row["scan"] in undecided]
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
    figures = {metric.column: quality.get(metric.key) for metric in METRICS}
    codes = dict.fromkeys(found.code for found in by_severity(record.findings))
    decided = [row for row in member.ruling.rows if row.action != "waive" or row.target in codes]
    return {
        **member.ids,
        **{metric.column: figures.pop(metric.column) for metric in _RELEASED_METRICS},
        "n_warnings": len(record.warnings),
        "outliers": ",".join(outliers),
        "noise_channels": quality.get("NoiseChannels"),
        "po_error": _po_error(quality),
        "verdict": record.verdict,
        "reasons": " | ".join(record.reasons),
        "codes": ",".join(codes),
        "decision": ",".join(dict.fromkeys(row.action for row in decided)),
        "decision_reason": " | ".join(
            f"{row.action}: {row.reason}" if len(decided) > 1 else row.reason
            for row in decided
            if row.reason
        ),
        **figures,
    }


def _standing(values: np.ndarray, sites: np.ndarray, metric: Metric) -> Standing:
    is_known = np.isfinite(values)
    medians, excess = np.full((2, len(values)), np.nan)
    for site in set(sites):
        at_site = (sites == site) & is_known
        peers = values[at_site]
        if len(peers) < _MIN_PEERS:
            peers = values[is_known]
        if len(peers) < _MIN_PEERS:
            continue
        median = np.median(peers)
        robust_sd = SD_PER_MAD * np.median(np.abs(peers - median))
        sd = max(robust_sd, metric.min_sd, _MIN_RELATIVE_SD * abs(median))
        above = (values[at_site] - median) / sd
        medians[at_site] = median
        excess[at_site] = {"low": -above, "high": above, "both": np.abs(above)}[metric.bad_side]
    return Standing(values, medians, excess)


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
