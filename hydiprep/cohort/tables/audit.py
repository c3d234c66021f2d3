"""Quality across a cohort, and differences in protocol that make measures incomparable."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.tables.members import Member
from hydiprep.cohort.tables.traits import level_of

# Column, the figure's name in a scan's metrics, which way is bad, and the least spread assumed.
_METRICS = (
    ("snr_b0", "SNRb0", -1, 0.5),
    ("snr_outer", "SNROuter", -1, 0.1),
    ("mean_fd", "MeanFramewiseDisplacement", 1, 0.1),
    ("max_translation", "MaxTranslation", 1, 0.5),
    ("max_rotation", "MaxRotation", 1, 0.5),
    ("outlier_slices", "OutlierSlices", 1, 2),
    ("mask_volume", "MaskVolume", 0, 0),
    ("registration", "Correlation", -1, 0.02),
)
# The robust SDs from which a scan is flagged; and the fewest scans that give a median and a spread.
_DEVIATIONS, _LEAST_PEERS = 3.5, 5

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


def quality_table(members: Sequence[Member]) -> list[dict[str, Any]]:
    """Return a row per scan. ``outliers`` names what lies over 3.5 robust SDs the wrong way.

    Scans are compared with their own site if it has five, and else with the whole cohort.
    """
    rows: list[dict[str, Any]] = [
        m.ids | {column: m.quality.get(key) for column, key, *_ in _METRICS} for m in members
    ]
    flags = [_failed_checks(member.quality) for member in members]
    sites = np.array([str(member.site) for member in members])
    for column, _, bad, least_spread in _METRICS:
        values = np.array([row[column] for row in rows], float)
        for site in set(sites):
            own = (sites == site) & np.isfinite(values)
            peers = values[own if own.sum() >= _LEAST_PEERS else np.isfinite(values)]
            if len(peers) >= _LEAST_PEERS:
                usual = np.median(peers)
                spread = max(
                    1.4826 * np.median(np.abs(peers - usual)), least_spread, 0.02 * abs(usual)
                )
                excess = (values - usual) * bad if bad else np.abs(values - usual)
                for index in np.flatnonzero(own & (excess > _DEVIATIONS * spread)):
                    flags[index].append(column)
    return [
        row
        | {"n_warnings": len(member.record.warnings), "outliers": ",".join(own)}
        | {
            "noise_channels": member.quality.get("NoiseChannels"),
            "po_error": _po_error(member.quality),
        }
        | {"verdict": member.record.verdict, "reasons": " | ".join(member.record.reasons)}
        for row, member, own in zip(rows, members, flags, strict=True)
    ]


def _failed_checks(quality: dict[str, Any]) -> list[str]:
    check = quality.get("GradientCheck") or {"passed": True}
    failures = {
        "gradients": not (check["passed"] or check["fixed"]),
        "failed_volumes": quality.get("FailedVolumes"),
        "registration_failed": quality.get("Failure"),
    }
    return [name for name, failed in failures.items() if failed]


def _noise_model(quality: dict[str, Any]) -> str:
    """Name the noise coarsely enough for the scans of one scanner to share the name."""
    if "NoiseModel" not in quality:
        return "rician"  # which release 1.0 assumed
    return quality["NoiseModel"] + (", denoised before" if quality["DenoisedBefore"] else "")


def _po_error(quality: dict[str, Any]) -> float | None:
    bounds = quality.get("PoErrorRange")
    return max(map(abs, bounds)) if bounds else None


def _protocol(member: Member) -> dict[str, Any]:
    record, protocol = member.record, member.record.protocol
    timed = protocol["small_delta"] and protocol["big_delta"]
    return {
        "site": member.site,
        "scanner": protocol["scanner"],
        "n_volumes": protocol["n_volumes"],
        "shells": " ".join(str(b) for b in protocol["shells"]),
        "b_max": protocol["b_max"],
        "po_bmax": (
            round(record.settings["po_bmax"] or protocol["b_max"])
            if record.ran("qspace") or record.ran("dsi")
            else None
        ),
        "inner_bmax": protocol["inner_bmax"],
        "small_delta": protocol["small_delta"],
        "big_delta": protocol["big_delta"],
        "diffusion_time": (
            round(protocol["big_delta"] - protocol["small_delta"] / 3, 5) if timed else None
        ),
        "echo_time": protocol["echo_time"],
        "voxel_size": " × ".join(f"{size:g}" for size in protocol["voxel_size"]),
        "corrections": (
            " ".join(filter(record.ran, ("denoise", "gibbs", "motion", "fieldmaps"))) or "none"
        ),
        "noise_floor": record.settings["noise_floor"] or "default",
        "segmenter": protocol["segmenter"],
        "b0_threshold": record.settings["b0_threshold"],
        "models": " ".join(record.models),
        "version": record.version,
        "n_scans": 0,  # later columns follow those of release 1.0, for readers that count them
        "noise_model": _noise_model(member.quality),
        "coil_gain": "corrected" if record.ran("bias") else "left",
        # Records from before this key was kept are all of Po.
        "tissue_features": (
            " ".join(protocol.get("tissue_features", ["Po"]))
            if record.ran("segmentation")
            else None
        ),
    }


def _of_models(member: Member) -> dict[str, Any]:
    protocol = member.record.protocol
    found = ("dki_bmax", "noddi_dpar", "noddi_diso", "noddi_immobile", "packages")
    highest = protocol["b_max"] if "noddi_dpar" in protocol else None
    return {"noddi_bmax": highest} | {column: protocol.get(column) or None for column in found}


def audit_protocols(members: Sequence[Member]) -> tuple[list[dict[str, Any]], list[str]]:
    """Return a row for each protocol at each site, and warnings of the differences."""
    fitted = [_of_models(member) for member in members]
    used = {column for own in fitted for column, value in own.items() if value}
    protocols = [
        _protocol(member) | {column: own[column] for column in own if column in used}
        for member, own in zip(members, fitted, strict=True)
    ]
    counts = Counter(tuple(protocol.items()) for protocol in protocols)
    rows = sorted(
        (dict(items) | {"n_scans": count} for items, count in counts.items()),
        key=lambda row: str(row["site"]),
    )
    has_axial = any("_param-rtap_" in name for member in members for name in member.record.files)
    warnings, axial = [], ", with rtap and rtpp" if has_axial else ""
    for column, tolerance, consequence in _DIFFERENCES:
        sites: dict[Any, set[Any]] = defaultdict(set)
        for row in (row for row in rows if row.get(column) is not None):
            sites[row[column]].add(row["site"] or "no site")
        if len(sites) > 1 and (tolerance is None or max(sites) > (1 + tolerance) * min(sites)):
            shown = sorted(sites) if len(sites) <= 6 else [min(sites), max(sites)]
            unit = " s" if column.endswith("_time") else ""
            where = "; ".join(
                f"{value}{unit} at {', '.join(sorted(sites[value]))}" for value in shown
            )
            warnings.append(
                f"{column} differs ({where}). These do not compare:"
                f" {consequence.format(least=min(sites), axial=axial)}."
            )
    return rows, warnings


def changed_protocols(learnt: list[dict[str, Any]], members: Sequence[Member]) -> list[str]:
    """Warn of scans whose protocol is none that their site had in these earlier rows."""
    tolerances = {"scanner": None, "voxel_size": None} | {row[0]: row[1] for row in _DIFFERENCES}

    def differs(column: str, now: Any, then: Any) -> bool:
        if None in (now, then) or (tolerance := tolerances[column]) is None:
            return None not in (now, then) and now != then
        return max(now, then) > (1 + tolerance) * min(now, then)

    changes = defaultdict(list)
    for member in members:
        own, site = _protocol(member) | _of_models(member), level_of("site", str(member.site))
        earlier = [row for row in learnt if level_of("site", str(row.get("site"))) == site]
        found = ([k for k in tolerances if differs(k, own.get(k), row.get(k))] for row in earlier)
        if columns := min(found, key=len, default=[]):
            changes[", ".join(columns)].append(member.record.prefix)
    return [
        f"the saved harmonisation was learnt with another {columns} at their site, so it may be"
        f" wrong for: {listing(prefixes)}. Give them a site of their own, and learn it again."
        for columns, prefixes in changes.items()
    ]
