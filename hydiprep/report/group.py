"""The cohort's page."""

from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.anatomy.labels.regions import region_key
from hydiprep.cohort.analysis import Results
from hydiprep.cohort.tables.measures import Measures, measure_name, summarise
from hydiprep.cohort.tables.members import Cohort
from hydiprep.cohort.voxelwise.analysis import Voxelwise
from hydiprep.report.citations import readable
from hydiprep.report.pages import write_page
from hydiprep.report.skeleton import skeleton_figures

_MOST_BOXES = 60_000  # beyond which an atlas would make the page too heavy to open


def write_group_report(
    cohort: Cohort, results: Results, voxelwise: Voxelwise | None = None
) -> Path:
    left_out = {own.name: own.left_out for own in results.hypotheses}
    left_out |= voxelwise.left_out if voxelwise else {}
    sites = sorted({member.site or "no site" for member in cohort.members})
    boxes = {
        name: {
            "raw": _boxes(raw, sites),
            "harmonised": _boxes(results.harmonised[name], sites)
            if name in results.harmonised
            else None,
        }
        for name, raw in sorted(
            results.raw.items(), key=lambda item: item[0] not in ("tissue", "hydi")
        )
    }
    return write_page(
        cohort.out_dir / "group.html",
        "group.html",
        title="Cohort",
        cohort=cohort,
        results=results,
        harmonisation=readable(results.methods),
        forests=_forests(results),
        test_methods=readable(results.test_methods),
        skeleton=list(skeleton_figures(voxelwise)) if voxelwise else [],
        skeleton_methods=readable(voxelwise.methods) if voxelwise else "",
        left_out=[
            {"test": test, "scan": prefix, "reason": reason}
            for test, reasons in left_out.items()
            for prefix, reason in reasons.items()
        ],
        region_key=region_key(),
        plots={"sites": sites, "segmentations": list(boxes.items())},
        summaries={
            name: _summary(raw) for name, raw in results.raw.items() if name in ("tissue", "hydi")
        },
    )


def _forests(results: Results) -> list[dict[str, Any]]:
    """Return, for each test and measure, each region's effect, its interval and its q."""
    forests = []
    for (test, segmentation), rows in results.tests.items():
        by_measure: dict[str, dict[str, Any]] = {}
        for row in (row for row in rows if "q" in row):
            if len(rows) > _MOST_BOXES and row["param"] not in ("po", "fa", "md"):
                continue
            name = measure_name([row["model"], row["param"], row["desc"]])
            entry = by_measure.setdefault(name, {"name": name, "units": row["units"], "rows": []})
            side = "" if row["hemisphere"] == "both" else f" {row['hemisphere']}"
            figures = (float(f"{row[key]:.4g}") for key in ("effect", "ci_low", "ci_high", "q"))
            entry["rows"].append([f"{row['region']}{side}: {row['contrast']}", *figures])
        if by_measure:
            forests.append({"name": f"{test}, {segmentation}", "measures": [*by_measure.values()]})
    return forests


def _boxes(measures: Measures, sites: list[str]) -> dict[str, dict[str, Any]]:
    """Return, by measure, its units and each region's five-number summary at each site."""
    own_sites = np.array([member.site or "no site" for member in measures.members])
    by_site = [measures.statistic("mean")[own_sites == site] for site in sites]
    found: dict[str, dict[str, Any]] = {}
    whole = [
        (column, fields) for column, fields in enumerate(measures.fields()) if fields[1] == "both"
    ]
    crowded = len(whole) * len(sites) > _MOST_BOXES
    for column, fields in whole:
        if not crowded or fields[3] in ("po", "fa", "md"):
            entry = found.setdefault(measure_name(fields[2:5]), {"units": fields[5], "regions": []})
            entry["regions"].append(
                [fields[0], [_five_numbers(means[:, column]) for means in by_site]]
            )
    return found


def _five_numbers(values: np.ndarray) -> list[float] | None:
    known = np.sort(values[np.isfinite(values)])
    if not len(known):
        return None
    return [
        float(f"{value:.4g}")
        for value in np.interp(np.linspace(0, len(known) - 1, 5), range(len(known)), known)
    ]


def _summary(measures: Measures) -> list[dict[str, Any]]:
    rows = []
    for row in summarise(measures):
        cells = {"region": row["region"], "scans": row["n_scans"]}
        for name in (key.removesuffix("_mean") for key in row if key.endswith("_mean")):
            scale = 1000 if "_md" in name else 1
            cells[name] = f"{row[f'{name}_mean'] * scale:.3f} ± {row[f'{name}_sd'] * scale:.3f}"
        rows.append(cells)
    return rows
