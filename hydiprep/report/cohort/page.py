"""The cohort's page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hydiprep.anatomy.labels.regions import region_key
from hydiprep.cohort.analysis import Results
from hydiprep.cohort.overview import Flow
from hydiprep.cohort.tables.measures import PAPER_MEASURES, Measures, measure_name, summarise
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.cohort.tables.quality import METRICS
from hydiprep.cohort.voxelwise.analysis import Voxelwise
from hydiprep.findings import Finding
from hydiprep.report.citations import readable
from hydiprep.report.cohort.figure_files import skeleton_figure_name
from hydiprep.report.cohort.methods import as_plain_text
from hydiprep.report.cohort.ranking import Effect, effects_to_draw, ranked_effects
from hydiprep.report.cohort.skeleton import skeleton_figures
from hydiprep.report.pages import write_page

# A large atlas would make the page too heavy to open. So if a plot's data have more entries than
# this, only the main measures are kept.
_MAX_ENTRIES = 60_000
_MAIN_PARAMS = ("po", "fa", "md")
# These segmentations come first on the page, and get a summary table.
_BUILT_IN = ("tissue", "hydi")
_MAX_EFFECTS, _N_NEAREST = 300, 3
_VERDICTS = ("fail", "check", "pass")
_LEADING_COLUMNS = ("scan", "verdict", "decision", "site", "outliers")


def write_group_report(
    path: Path,
    cohort: Cohort,
    results: Results,
    findings: Sequence[Finding],
    voxelwise: Voxelwise | None,
    *,
    flow: Flow,
    demographics: list[dict[str, str]],
    methods: Mapping[str, str],
) -> Path:
    """Write the page, and return its path."""
    effects = ranked_effects(results)
    found = [effect for effect in effects if effect.is_significant]
    # If nothing was found, the nearest misses show that the tests have run.
    listed = effects if results.selection else found or effects[:_N_NEAREST]
    skeleton_tests = [
        {"test": test, "figure": skeleton_figure_name(test, voxelwise.projection.space)}
        for test in (voxelwise.tests if voxelwise else ())
        if voxelwise
    ]
    summaries = {name: _summary(raw) for name, raw in results.raw.items() if name in _BUILT_IN}
    return write_page(
        path,
        "group.html",
        title="Cohort",
        cohort=cohort,
        results=results,
        findings=findings,
        flow=flow,
        demographics=demographics,
        n_tested=len(effects),
        n_found=len(found),
        effects=listed[:_MAX_EFFECTS],
        figures=effects_to_draw(results),
        skeleton_tests=skeleton_tests,
        forests=_forests(effects),
        skeleton=list(skeleton_figures(voxelwise)) if voxelwise else [],
        left_out=_left_out(results, voxelwise),
        region_key=region_key(),
        plots=_box_plots(cohort, results),
        summaries=summaries,
        quality=_worst_first(results.quality),
        methods={heading: as_plain_text(readable(text)) for heading, text in methods.items()},
    )


def _worst_first(quality: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the rows of qc.tsv with the verdict in view."""
    rows = sorted(quality, key=lambda row: (_VERDICTS.index(row["verdict"]), not row["outliers"]))
    shown = [*_LEADING_COLUMNS, *(metric.column for metric in METRICS), "codes", "decision_reason"]
    return [{column: row[column] for column in shown} for row in rows]


def _left_out(results: Results, voxelwise: Voxelwise | None) -> list[dict[str, str]]:
    """Return a row for each scan that was left out of a test, with the reason."""
    reasons_by_test = {hypothesis.name: hypothesis.left_out for hypothesis in results.hypotheses}
    if voxelwise:
        reasons_by_test |= voxelwise.left_out
    rows = []
    for test, reasons in reasons_by_test.items():
        for prefix, reason in reasons.items():
            rows.append({"test": test, "scan": prefix, "reason": reason})
    return rows


def _forests(effects: list[Effect]) -> list[dict[str, Any]]:
    """Return the data of forest.js. Tests, measures and regions each have the strongest first."""
    is_crowded = len(effects) > _MAX_ENTRIES
    forests: dict[str, dict[str, Any]] = {}
    for effect in effects:
        row = effect.row
        if is_crowded and row["param"] not in _MAIN_PARAMS:
            continue
        by_measure = forests.setdefault(f"{effect.hypothesis.name}, {effect.segmentation}", {})
        about = {"name": effect.measure, "units": row["units"], "confounds": [], "rows": []}
        entry = by_measure.setdefault(effect.measure, about)
        entry["confounds"] = sorted(
            {*entry["confounds"], *filter(None, row["confounds"].split(","))}
        )
        figures = [_rounded(row[key]) for key in ("effect", "ci_low", "ci_high", "q")]
        entry["rows"].append([f"{effect.region}: {row['contrast']}", *figures])
    return [{"name": name, "measures": [*own.values()]} for name, own in forests.items()]


def _box_plots(cohort: Cohort, results: Results) -> dict[str, Any]:
    """Return the data of boxes.js: each segmentation's boxes, before and after harmonisation."""
    sites = sorted({_site_name(member) for member in cohort.members})
    segmentations = []
    for name in sorted(results.raw, key=lambda name: name not in _BUILT_IN):
        raw = _boxes(results.raw[name], sites)
        harmonised = None
        if name in results.harmonised:
            harmonised = _boxes(results.harmonised[name], sites)
        segmentations.append((name, {"raw": raw, "harmonised": harmonised}))
    return {"sites": sites, "segmentations": segmentations}


def _boxes(measures: Measures, sites: list[str]) -> dict[str, dict[str, Any]]:
    """Return, for each measure, its units and each region's five-number summary at each site."""
    member_sites = np.array([_site_name(member) for member in measures.members])
    means_by_site = [measures.statistic("mean")[member_sites == site] for site in sites]
    bilateral = {
        column: feature
        for column, feature in enumerate(measures.features())
        if feature.hemisphere == "both"
    }
    is_crowded = len(bilateral) * len(sites) > _MAX_ENTRIES
    boxes: dict[str, dict[str, Any]] = {}
    for column, feature in bilateral.items():
        if is_crowded and feature.param not in _MAIN_PARAMS:
            continue
        name = measure_name(feature.measure)
        entry = boxes.setdefault(name, {"units": feature.units, "regions": []})
        summaries = [_five_numbers(means[:, column]) for means in means_by_site]
        entry["regions"].append([feature.region, summaries])
    return boxes


def _five_numbers(values: np.ndarray) -> list[float] | None:
    """Return the minimum, the quartiles and the maximum, or None if no value is known."""
    known = np.sort(values[np.isfinite(values)])
    if not len(known):
        return None
    ranks = np.linspace(0, len(known) - 1, 5)
    return [_rounded(value) for value in np.interp(ranks, range(len(known)), known)]


def _summary(measures: Measures) -> list[dict[str, Any]]:
    """Return the summary table with cells of "mean ± SD", and MD in 10⁻³ mm²/s."""
    rows = []
    for row in summarise(measures):
        cells = {"region": row["region"], "scans": row["n_scans"]}
        for model, param, desc in PAPER_MEASURES:
            name = measure_name([model, param, desc])
            if f"{name}_mean" in row:
                scale = 1000 if param == "md" else 1
                mean, sd = row[f"{name}_mean"] * scale, row[f"{name}_sd"] * scale
                cells[name] = f"{mean:.3f} ± {sd:.3f}"
        rows.append(cells)
    return rows


def _site_name(member: Member) -> str:
    return member.site or "no site"


def _rounded(value: float) -> float:
    """Keep four significant digits, which is enough for a plot and keeps the page small."""
    return float(f"{value:.4g}")
