"""Charts and tables of one scan."""

from collections.abc import Iterator

import numpy as np

from hydiprep.anatomy.labels.regions import region_key
from hydiprep.bids import names
from hydiprep.cohort.tables.measures import PAPER_MEASURES
from hydiprep.io.tables import MISSING, as_number
from hydiprep.models.qspace.shells import shell_bvals
from hydiprep.numerics import chi
from hydiprep.report import panels
from hydiprep.report.drawing import TISSUE_COLOURS
from hydiprep.report.panels import Panel
from hydiprep.report.plots import INK, Plot, round_ticks, span
from hydiprep.report.results import NotMade, ScanResults

MILLI = "×10⁻³ mm²/s"
_B_COLOURS = ("#8c6bd6", "#3f7fdf", "#1fa7b8", "#35b05a", "#a8b800", "#e69500", "#e4572e")
_AXIS_COLOURS = {"x": "#e04040", "y": "#2ca02c", "z": "#2f7fe0"}
_MOST_VOXELS = 3000  # of a tissue; enough for its quartiles


def dots_by_b(plot: Plot, x: np.ndarray, y: np.ndarray, bvals: np.ndarray) -> None:
    """Draw a dot for each volume, coloured from violet at b0 to red at the highest b."""
    shades = np.rint((len(_B_COLOURS) - 1) * np.sqrt(bvals / bvals.max()))
    for shade, colour in enumerate(_B_COLOURS):
        plot.dots(x[shades == shade], y[shades == shade], colour)


def sampling(scan: ScanResults) -> Iterator[Panel]:
    gradients, timing, bvals = scan.gradients, scan.gradients.timing, scan.gradients.bvals
    radius = timing.q(bvals) if timing else np.sqrt(bvals)
    points, unit = radius[:, None] * gradients.bvecs, "q ({}), mm⁻¹" if timing else "√b ({})"
    points, reach, views = np.vstack([points, -points]), span([-radius, radius]), []
    for up in (1, 2):
        labels = unit.format("x"), unit.format("xyz"[up])
        views.append(Plot(reach, reach, x_label=labels[0], y_label=labels[1], size=(268, 270)))
        dots_by_b(views[-1], points[:, 0], points[:, up], np.tile(bvals, 2))
    order = Plot(
        (-1, len(bvals)),
        span(bvals),
        x_label="volume",
        y_label="b, s/mm²",
        size=(400, 270),
        left=62,
    )
    dots_by_b(order, np.arange(len(bvals)), bvals, bvals)
    caption = f"{gradients.describe()}; each sample is drawn with its mirror image. "
    if timing:
        step = (
            timing.q(gradients.lattice.step**2)
            if gradients.lattice
            else np.diff(timing.q(shell_bvals(gradients))).max()
        )
        caption += (
            f"Displacements are seen over a field of view of {1000 / step:.1f} µm (1/Δq), at a"
            f" resolution of {500 / timing.q(gradients.b_max):.1f} µm (1/2q_max)."
        )
    else:
        caption += (
            "Without pulse timing, the field of view and the resolution of displacements are"
            " unknown."
        )
    yield panels.plots([*views, order], caption)


def snr(scan: ScanResults) -> Iterator[Panel]:
    noise = scan.image("desc-noise_dwiref")[scan.mask]
    if not noise.any():
        yield panels.note("No noise was found in the data, so there is no SNR.")
        return
    bvals = shell_bvals(scan.gradients)
    shown = np.unique(np.linspace(0, len(bvals) - 1, 10).round().astype(int))
    ratios = scan.shell_means[0][:, shown] / np.where(noise > 0, noise, np.nan)[:, None]
    rows = [
        [name, *(f"{np.nanmean(r):.1f} ± {np.nanstd(r):.1f}" for r in ratios[voxels].T)]
        for name, voxels in scan.tissues.items()
    ]
    floor = chi.floor(scan.sidecar("desc-qc_metrics").get("NoiseChannels", chi.RICIAN))
    caption = (
        "Mean signal over σ, ± its SD across voxels (Table 4 of Wu and Alexander 2007). Pure noise"
        f" gives {floor:.2f}."
    )
    yield panels.table(["b, s/mm²", *(f"{b:.0f}" for b in bvals[shown])], rows, caption)


def decay(scan: ScanResults) -> Iterator[Panel]:
    bvals, means = shell_bvals(scan.gradients), scan.shell_means[1]
    b = np.linspace(0, bvals[-1], 60)
    md = scan.map("tensor", "md", "inner")[scan.mask] if scan.record.ran("tensor") else None
    params = ("ffast", "dfast", "dslow", "const") if scan.record.ran("biexp") else ()
    biexp = np.array([scan.map("biexp", param)[scan.mask] for param in params])
    each = []
    for name, voxels in scan.tissues.items():
        some = np.flatnonzero(voxels & (means[:, 0] > 0))
        some, colour = some[:: 1 + len(some) // _MOST_VOXELS], TISSUE_COLOURS[name]
        low, middle, high = np.percentile(means[some] / means[some, :1], [25, 50, 75], axis=0)
        plot = Plot(
            span(b), (0.01, 1.2), title=name, x_label="b, s/mm²", y_label="S/S0", is_log=True
        )
        plot.y_ticks = 0.01, 0.03, 0.1, 0.3, 1
        plot.bars((bvals, low), (bvals, high), colour, 1.5)
        plot.dots(bvals, middle, colour)
        if params:
            fraction, fast, slow, constant = biexp[:, some, None]
            fitted = fraction * np.exp(-b * fast) + (1 - fraction) * np.exp(-b * slow) + constant
            plot.line(b, np.median(fitted, axis=0), colour, "bi-exponential")
        if md is not None:
            line = np.exp(-b * np.median(md[some]))
            plot.line(b[line >= 0.01], line[line >= 0.01], INK, "inner tensor", dashes="4 4")
        each.append(plot)
    yield panels.plots(
        each, "Geometric shell means and their fits: median and quartiles over voxels."
    )


def motion(scan: ScanResults) -> Iterator[Panel]:
    if not scan.record.ran("motion"):
        raise NotMade("motion")
    rows = scan.table("desc-confounds_timeseries")
    columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    volumes, reach, each = np.arange(len(rows)), (-1, len(rows)), []
    for kind, title, factor in (
        ("trans", "Translation, mm", 1),
        ("rot", "Rotation, degrees", 180 / np.pi),
    ):
        curves = [factor * columns[f"{kind}_{axis}"] for axis in _AXIS_COLOURS]
        # The scale is never so fine that the error of the estimate looks like motion.
        each.append(Plot(reach, span([*np.ravel(curves), -1, 1]), title=title, x_label="volume"))
        for curve, (axis, colour) in zip(curves, _AXIS_COLOURS.items(), strict=True):
            each[-1].line(volumes, curve, colour, axis)
    replaced, failed = columns["outlier_slices"], np.flatnonzero(columns["registration_failed"])
    heights = span([*replaced, 1])
    slices = Plot(reach, heights, title="Slices replaced", x_label="volume")
    slices.y_ticks = round_ticks(*heights, least_step=1)
    slices.bars((volumes, 0), (volumes, replaced), INK, 2)
    slices.dots(failed, 0, _AXIS_COLOURS["x"], "not registered")
    yield panels.plots(
        [*each, slices],
        f"Head position relative to the first b0. {replaced.sum():.0f} slices were replaced.",
    )


def histograms(scan: ScanResults) -> Iterator[Panel]:
    if not scan.has("seg-tissue_dseg.nii.gz"):
        raise NotMade("segmentation")
    source = next(filter(scan.record.ran, ("qspace", "dsi")), None)
    shown: list[tuple[str, str, str | None]] = []
    if source:
        shown += [(source, "po", None), (source, "md", None)]
    shown += [("tensor", param, desc) for desc in scan.tensor_fits for param in ("fa", "md")]
    if not shown or not scan.tissues.keys() - {"CSF"}:
        raise NotMade("grey or white matter")
    each = []
    for measure in shown:
        values = scan.map(*measure)[scan.mask] * (1000 if measure[1] == "md" else 1)
        tissues = {name: values[voxels] for name, voxels in scan.tissues.items() if name != "CSF"}
        top = 1.15 * float(max(np.percentile(own, 99) for own in tissues.values())) or 1.0
        counts = {name: np.histogram(own, 70, (0, top))[0] for name, own in tissues.items()}
        heights = span(list(counts.values()))
        plot = Plot((0, top), heights, x_label=_title(measure), size=(320, 170), left=14)
        plot.y_ticks = ()
        edges = np.linspace(0, top, 71)
        for name, own in counts.items():
            plot.line(edges.repeat(2)[1:-1], own.repeat(2), TISSUE_COLOURS[name], name)
        each.append(plot)
    yield panels.plots(
        each, "Voxels of grey and of white matter (Figure 2 of Wu and Alexander 2007)."
    )


def _title(measure: tuple[str, str, str | None]) -> str:
    model, param, desc = measure
    name = {"po": "Po"}.get(param, param.upper())
    return f"{name}, {f'{desc} shells' if desc and desc != MISSING else model}" + (
        f" ({MILLI})" if param == "md" else ""
    )


def shell_comparison(scan: ScanResults) -> Iterator[Panel]:
    for ending in sorted(scan.endings("_shellstats.tsv"), key=lambda name: "tissue" not in name)[
        :1
    ]:
        rows = [row for row in scan.table(names.stem(ending)) if row["qa_snr"] != MISSING]
        region = "WM" if any(row["region"] == "WM" for row in rows) else rows[0]["region"]
        rows = [row for row in rows if row["region"] == region]
        places, each = np.arange(len(rows))[::-1], []
        for column, title in (
            ("qa_snr", "SNR of QA"),
            ("angle_mean", "Mean angle to all shells, degrees"),
        ):
            values = np.array([as_number(row[column]) or 0 for row in rows])
            size = 480, 80 + 16 * len(rows)
            plot = Plot(span(values), (-0.7, len(rows) - 0.3), title=title, size=size, left=190)
            plot.y_ticks, plot.y_names = places.tolist(), [_short(row["shells"]) for row in rows]
            plot.bars((0, places), (values, places), TISSUE_COLOURS["WM"], 11)
            each.append(plot)
        yield panels.plots(
            each,
            f"Each combination of shells in {region}. Other regions are in the shellstats tables.",
        )


def _short(shells: str) -> str:
    """Name a long run of neighbouring shells by its ends."""
    each = shells.split("+")
    return shells if len(each) <= 5 else f"{each[0]} to {each[-1]}"


def region_tables(scan: ScanResults) -> Iterator[Panel]:
    for ending in scan.endings("_scalarstats.tsv"):
        rows = [row for row in scan.table(names.stem(ending)) if row["hemisphere"] == "both"]
        found = {(row["region"], row["model"], row["param"], row["desc"]): row for row in rows}
        present = list(dict.fromkeys(key[1:] for key in found))
        if "all" not in scan.tensor_fits:
            present = [measure for measure in present if measure[::2] != ("tensor", "all")]
        measures = [measure for measure in PAPER_MEASURES if measure in present] or present[:6]
        body = [
            [
                region,
                found[region, *measures[0]]["n_voxels"],
                *(_cell(found[region, *measure]) for measure in measures),
            ]
            for region in dict.fromkeys(row["region"] for row in rows)
        ]
        caption = f"Mean ± SD, both hemispheres together. Every map, and each side, is in {ending}."
        if "seg-hydi_" in ending:
            caption += f" {region_key()}"
        yield panels.table(["Region", "Voxels", *map(_title, measures)], body, caption)


def _cell(row: dict[str, str]) -> str:
    scale = 1000 if row["param"] == "md" else 1
    return " ± ".join(
        MISSING if row[name] == MISSING else f"{float(row[name]) * scale:.3f}"
        for name in ("mean", "sd")
    )
