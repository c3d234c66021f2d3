"""Differences in protocol that make the measures of a cohort's scans incomparable."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.comparisons import comparisons_of
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of
from hydiprep.findings import Finding, finding
from hydiprep.likeness import are_alike, kinds_of
from hydiprep.stages.spec import Comparison

Protocol = dict[str, Any]  # a row of protocols.tsv

# If a column has more values than this, a message gives only the lowest and the highest.
_MAX_VALUES_SHOWN = 6

# Released columns keep their places, for readers that count them. Any other follows, if it is used.
_FIXED_COLUMNS = (
    *("site", "scanner", "n_volumes", "shells", "b_max", "po_bmax", "inner_bmax", "small_delta"),
    *("big_delta", "diffusion_time", "echo_time", "voxel_size", "corrections", "noise_floor"),
    *("segmenter", "b0_threshold", "models", "version", "n_scans", "noise_model", "coil_gain"),
    "tissue_features",
)


def audit_protocols(members: Sequence[Member]) -> tuple[list[Protocol], list[Finding]]:
    """Return a row for each protocol at each site, and a finding for each difference."""
    rows = protocol_table(members)
    axial = ""
    if any(_has_axial_maps(member) for member in members):
        axial = ", with rtap and rtpp"
    findings = []
    for comparison in comparisons_of(members):
        if not _differs(rows, comparison):
            continue
        column = comparison.column
        sites_by_value = _sites_by_value(rows, column)
        findings.append(
            finding(
                "protocols-differ",
                column=column,
                where=_describe_values(column, sites_by_value),
                consequence=comparison.affects.format(least=min(sites_by_value), axial=axial),
            )
        )
    return rows, findings


def _differs(rows: list[Protocol], comparison: Comparison) -> bool:
    values_by_place = defaultdict(list)
    for row in rows:
        place = row["site"] if comparison.is_of_the_site else None
        values_by_place[place].append(row.get(comparison.column))
    return any(any(kinds_of(values, comparison.tolerance)) for values in values_by_place.values())


def protocol_table(members: Sequence[Member]) -> list[Protocol]:
    """Return a row for each protocol at each site, with its number of scans."""
    comparisons = comparisons_of(members)
    protocols = [_protocol(member, comparisons) for member in members]
    columns = list(_FIXED_COLUMNS)
    for column in (comparison.column for comparison in comparisons):
        if column not in columns and any(own[column] is not None for own in protocols):
            columns.append(column)
    counts = Counter(tuple((column, own[column]) for column in columns) for own in protocols)
    rows = [dict(items) | {"n_scans": count} for items, count in counts.items()]
    return sorted(rows, key=lambda row: str(row["site"]))


def changed_protocols(learnt: list[Protocol], members: Sequence[Member]) -> list[Finding]:
    """Report the scans whose protocol matches none that their site had in the ``learnt`` rows."""
    scans_by_change = defaultdict(list)
    comparisons = comparisons_of(members)
    for member in members:
        protocol = _protocol(member, comparisons)
        site = level_of("site", str(member.site))
        earlier = [row for row in learnt if level_of("site", str(row.get("site"))) == site]
        changes = [_changed_columns(protocol, row, comparisons) for row in earlier]
        fewest_changes = min(changes, key=len, default=[])
        if fewest_changes:
            scans_by_change[", ".join(fewest_changes)].append(member.record.prefix)
    return [
        finding("saved-protocol-differs", columns=columns, scans=listing(prefixes))
        for columns, prefixes in scans_by_change.items()
    ]


def _changed_columns(now: Protocol, earlier: Protocol, comparisons: list[Comparison]) -> list[str]:
    return [
        own.column
        for own in comparisons
        if not are_alike(now.get(own.column), earlier.get(own.column), own.tolerance)
    ]


def _sites_by_value(rows: list[Protocol], column: str) -> dict[Any, set[str]]:
    sites = defaultdict(set)
    for row in rows:
        if row.get(column) is not None:
            sites[row[column]].add(row["site"] or "no site")
    return sites


def _describe_values(column: str, sites_by_value: dict[Any, set[str]]) -> str:
    """Return a phrase such as "6000 at site2; 9375 at site1"."""
    values = sorted(sites_by_value)
    if len(values) > _MAX_VALUES_SHOWN:
        values = [values[0], values[-1]]
    unit = " s" if column.endswith("_time") else ""
    phrases = []
    for value in values:
        sites = ", ".join(sorted(sites_by_value[value]))
        phrases.append(f"{value}{unit} at {sites}")
    return "; ".join(phrases)


def _has_axial_maps(member: Member) -> bool:
    return any("_param-rtap_" in name for name in member.record.files)


def _protocol(member: Member, comparisons: list[Comparison]) -> Protocol:
    """Return how a scan was acquired and processed."""
    protocol = member.record.protocol
    described = {
        "site": member.site,
        "small_delta": protocol["small_delta"],
        "big_delta": protocol["big_delta"],
        "n_scans": 0,
    }
    return described | {own.column: own.value(member.record, member.quality) for own in comparisons}
