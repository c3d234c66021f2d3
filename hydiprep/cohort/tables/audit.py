"""Differences in protocol that make the measures of a cohort's scans incomparable."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.bids.records import Record
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of
from hydiprep.findings import Finding, finding
from hydiprep.stages import all_stages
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


def _diffusion_time(record: Record, quality: Mapping[str, Any]) -> float | None:
    small, big = record.protocol["small_delta"], record.protocol["big_delta"]
    return round(big - small / 3, 5) if small and big else None


# These belong to no stage.
_OF_THE_SCAN = (
    Comparison(
        "b_max",
        lambda record, quality: record.protocol["b_max"],
        "whatever rests on the outer shells, such as the tensor of all shells, biexp, GFA and QA",
        tolerance=0.03,
    ),
    Comparison(
        "diffusion_time",
        _diffusion_time,
        "rtop, msd and fwhm{axial}; restricted diffusion shifts po and md too",
        tolerance=0.05,
    ),
    Comparison(
        "echo_time",
        lambda record, quality: record.protocol["echo_time"],
        "signal fractions (biexp, csd) and QA",
        tolerance=0.1,
    ),
    Comparison(
        "b0_threshold",
        lambda record, quality: record.settings["b0_threshold"],
        "every measure, if a shell lies between them",
    ),
    Comparison(
        "version",
        lambda record, quality: record.version,
        "every measure, possibly; rerun with one version",
    ),
)


def _comparisons(members: Sequence[Member]) -> list[Comparison]:
    """Return what the stages declare, and a comparison for each option that the records list."""
    options: set[tuple[str, str]] = set()
    for member in members:
        for owner, values in member.record.protocol.get("options", {}).items():
            options.update((owner, name) for name in values)
    of_stages = [comparison for stage in all_stages() for comparison in stage.comparisons]
    return [*of_stages, *(_option_comparison(*option) for option in sorted(options)), *_OF_THE_SCAN]


def _option_comparison(owner: str, name: str) -> Comparison:
    def value(record: Record, quality: Mapping[str, Any]) -> str | None:
        values = record.protocol.get("options", {}).get(owner, {})
        if name not in values:
            return None
        text = "not set" if values[name] is None else str(values[name])
        digest = record.protocol.get("option_files", {}).get(text)
        return f"the file with the hash {digest}" if digest else text

    is_of_a_stage = any(stage.name == owner for stage in all_stages())
    column = name if is_of_a_stage else f"{owner}.{name}"
    return Comparison(column, value, f"the results of {owner}; run every scan with one value")


def audit_protocols(members: Sequence[Member]) -> tuple[list[Protocol], list[Finding]]:
    """Return a row for each protocol at each site, and a finding for each difference."""
    rows = protocol_table(members)
    axial = ""
    if any(_has_axial_maps(member) for member in members):
        axial = ", with rtap and rtpp"
    findings = []
    for comparison in _comparisons(members):
        column = comparison.column
        sites_by_value = _sites_by_value(rows, column)
        if not _values_differ(list(sites_by_value), comparison.tolerance):
            continue
        findings.append(
            finding(
                "protocols-differ",
                column=column,
                where=_describe_values(column, sites_by_value),
                consequence=comparison.affects.format(least=min(sites_by_value), axial=axial),
            )
        )
    return rows, findings


def protocol_table(members: Sequence[Member]) -> list[Protocol]:
    """Return a row for each protocol at each site, with its number of scans."""
    comparisons = _comparisons(members)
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
    comparisons = _comparisons(members)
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
    tolerances: dict[str, float | None] = {"scanner": None, "voxel_size": None}
    for comparison in comparisons:
        tolerances[comparison.column] = comparison.tolerance
    changed = []
    for column, tolerance in tolerances.items():
        values = [now.get(column), earlier.get(column)]
        if None not in values and _values_differ(values, tolerance):
            changed.append(column)
    return changed


def _values_differ(values: list[Any], tolerance: float | None) -> bool:
    """Return True if the values differ by more than a relative tolerance, or at all for None."""
    if all(value == values[0] for value in values):
        return False
    return tolerance is None or max(values) > (1 + tolerance) * min(values)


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
        "scanner": protocol["scanner"],
        "n_volumes": protocol["n_volumes"],
        "shells": " ".join(str(b) for b in protocol["shells"]),
        "small_delta": protocol["small_delta"],
        "big_delta": protocol["big_delta"],
        "voxel_size": " × ".join(f"{size:g}" for size in protocol["voxel_size"]),
        "n_scans": 0,
    }
    return described | {own.column: own.value(member.record, member.quality) for own in comparisons}
