"""Differences in protocol that make the measures of a cohort's scans incomparable."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of
from hydiprep.findings import Finding, finding

Protocol = dict[str, Any]  # a row of protocols.tsv

# If a column has more values than this, a message gives only the lowest and the highest.
_MAX_VALUES_SHOWN = 6

_ALL = "every measure"
# Column, the relative difference that matters (None: any), and what then does not compare.
_DIFFERENCES = (
    (
        "po_bmax",
        0.03,
        (
            "po and rtop, and the tissue classes made from them{axial}. Rerun every site with"
            " --po-bmax {least}"
        ),
    ),
    (
        "b_max",
        0.03,
        "whatever rests on the outer shells, such as the tensor of all shells, biexp, GFA and QA",
    ),
    ("inner_bmax", 0.05, "the inner tensor; see --tensor-bmax"),
    ("dki_bmax", 0.05, "every map of dki. Rerun every site with --dki-bmax {least}"),
    ("noddi_bmax", 0.1, "the maps of noddi, by a little, as tissue is not just what it assumes"),
    ("noddi_dpar", 0.02, "every map of noddi; use one --noddi-dpar"),
    ("noddi_diso", 0.02, "noddi's fwf and ndi; use one --noddi-diso"),
    ("noddi_immobile", None, "every map of noddi; use one --tissue-state"),
    (
        "diffusion_time",
        0.05,
        "rtop, msd and fwhm{axial}; restricted diffusion shifts po and md too",
    ),
    ("echo_time", 0.1, "signal fractions (biexp, csd) and QA"),
    ("segmenter", None, "the tissue tables; use one --segmentation"),
    (
        "tissue_features",
        None,
        (
            "the tissue tables. Rerun every site with one version, and with one --po-bmax; if they"
            " still differ, Po's contrast is near its limit, so lower that"
        ),
    ),
    ("noise_floor", None, "po, md and the fibre models; use one --noise-floor"),
    (
        "noise_model",
        None,
        "tensor, shells, biexp and qball, which take the signal with its floor; and po, as far as"
        " po_error in qc.tsv says",
    ),
    ("coil_gain", None, "QA and the amplitudes of gqi, decon and csd; use one --ignore bias"),
    ("corrections", None, _ALL + ", by a little"),
    ("b0_threshold", None, _ALL + ", if a shell lies between them"),
    ("models", None, "those of the models that some scans lack, which are n/a there"),
    ("packages", None, "the maps of those packages' models; rerun with one version of each"),
    ("version", None, _ALL + ", possibly; rerun with one version"),
)


def audit_protocols(members: Sequence[Member]) -> tuple[list[Protocol], list[Finding]]:
    """Return a row for each protocol at each site, and a finding for each difference."""
    rows = protocol_table(members)
    axial = ""
    if any(_has_axial_maps(member) for member in members):
        axial = ", with rtap and rtpp"
    findings = []
    for column, tolerance, consequence in _DIFFERENCES:
        sites_by_value = _sites_by_value(rows, column)
        if not _values_differ(list(sites_by_value), tolerance):
            continue
        findings.append(
            finding(
                "protocols-differ",
                column=column,
                where=_describe_values(column, sites_by_value),
                consequence=consequence.format(least=min(sites_by_value), axial=axial),
            )
        )
    return rows, findings


def protocol_table(members: Sequence[Member]) -> list[Protocol]:
    """Return a row for each protocol at each site, with its number of scans."""
    model_settings = [_model_settings(member) for member in members]
    used_columns = set()
    for settings in model_settings:
        used_columns.update(column for column, value in settings.items() if value)

    counts: Counter[tuple[tuple[str, Any], ...]] = Counter()
    for member, settings in zip(members, model_settings, strict=True):
        protocol = _protocol(member)
        protocol |= {column: settings[column] for column in settings if column in used_columns}
        counts[tuple(protocol.items())] += 1
    rows = [dict(items) | {"n_scans": count} for items, count in counts.items()]
    return sorted(rows, key=lambda row: str(row["site"]))


def changed_protocols(learnt: list[Protocol], members: Sequence[Member]) -> list[Finding]:
    """Report the scans whose protocol matches none that their site had in the ``learnt`` rows."""
    scans_by_change = defaultdict(list)
    for member in members:
        protocol = _protocol(member) | _model_settings(member)
        site = level_of("site", str(member.site))
        earlier = [row for row in learnt if level_of("site", str(row.get("site"))) == site]
        changes = [_changed_columns(protocol, row) for row in earlier]
        fewest_changes = min(changes, key=len, default=[])
        if fewest_changes:
            scans_by_change[", ".join(fewest_changes)].append(member.record.prefix)
    return [
        finding("saved-protocol-differs", columns=columns, scans=listing(prefixes))
        for columns, prefixes in scans_by_change.items()
    ]


def _changed_columns(now: Protocol, earlier: Protocol) -> list[str]:
    tolerances: dict[str, float | None] = {"scanner": None, "voxel_size": None}
    for column, tolerance, _ in _DIFFERENCES:
        tolerances[column] = tolerance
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


def _protocol(member: Member) -> Protocol:
    """Return how a scan was acquired and processed."""
    record, protocol = member.record, member.record.protocol
    po_bmax = None
    if record.ran("qspace") or record.ran("dsi"):
        po_bmax = round(record.settings["po_bmax"] or protocol["b_max"])
    diffusion_time = None
    if protocol["small_delta"] and protocol["big_delta"]:
        diffusion_time = round(protocol["big_delta"] - protocol["small_delta"] / 3, 5)
    tissue_features = None
    if record.ran("segmentation"):
        # A record without this key is from a release that always segmented Po.
        tissue_features = " ".join(protocol.get("tissue_features", ["Po"]))
    corrections = filter(record.ran, ("denoise", "gibbs", "motion", "fieldmaps"))
    return {
        "site": member.site,
        "scanner": protocol["scanner"],
        "n_volumes": protocol["n_volumes"],
        "shells": " ".join(str(b) for b in protocol["shells"]),
        "b_max": protocol["b_max"],
        "po_bmax": po_bmax,
        "inner_bmax": protocol["inner_bmax"],
        "small_delta": protocol["small_delta"],
        "big_delta": protocol["big_delta"],
        "diffusion_time": diffusion_time,
        "echo_time": protocol["echo_time"],
        "voxel_size": " × ".join(f"{size:g}" for size in protocol["voxel_size"]),
        "corrections": " ".join(corrections) or "none",
        "noise_floor": record.settings["noise_floor"] or "default",
        "segmenter": protocol["segmenter"],
        "b0_threshold": record.settings["b0_threshold"],
        "models": " ".join(record.models),
        "version": record.version,
        # This is the last column of release 1.0. New ones follow it, so that none changes place.
        "n_scans": 0,
        "noise_model": _noise_model(member.quality),
        "coil_gain": "corrected" if record.ran("bias") else "left",
        "tissue_features": tissue_features,
    }


def _noise_model(quality: dict[str, Any]) -> str:
    """Name the noise model, coarsely enough that all scans of one scanner get the same name."""
    if "NoiseModel" not in quality:
        return "rician"  # Release 1.0 assumed this.
    if quality["DenoisedBefore"]:
        return quality["NoiseModel"] + ", denoised before"
    return quality["NoiseModel"]


def _model_settings(member: Member) -> Protocol:
    """Return the columns that apply only if a certain model was fitted, and None if it was not."""
    protocol = member.record.protocol
    settings: Protocol = {"noddi_bmax": None}
    if "noddi_dpar" in protocol:
        settings["noddi_bmax"] = protocol["b_max"]
    for column in ("dki_bmax", "noddi_dpar", "noddi_diso", "noddi_immobile", "packages"):
        settings[column] = protocol.get(column) or None
    return settings
