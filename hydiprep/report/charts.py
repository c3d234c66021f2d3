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
from hydiprep.report.drawing import TISSUE_COLOURS, encode_chart, new_chart
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults

MILLI = "×10⁻³ mm²/s"


def sampling(scan: ScanResults) -> Iterator[Panel]:
    gradients, timing = scan.gradients, scan.gradients.timing
    radius = timing.q(gradients.bvals) if timing else np.sqrt(gradients.bvals)
    points, unit = radius[:, None] * gradients.bvecs, "q ({}), mm⁻¹" if timing else "√b ({})"
    figure, axes = new_chart(3, 3.3)
    for axis, (across, up) in zip(axes, ((0, 1), (0, 2)), strict=False):
        axis.scatter(*np.vstack([points, -points])[:, [across, up]].T, c=np.tile(radius, 2), s=14)
        axis.set(xlabel=unit.format("xyz"[across]), ylabel=unit.format("xyz"[up]), aspect="equal")
    axes[2].scatter(range(len(radius)), gradients.bvals, c=radius, s=14)
    axes[2].set(xlabel="volume", ylabel="b, s/mm²")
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
    yield panels.chart(encode_chart(figure), caption)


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
    figure, axes = new_chart(len(scan.tissues), 3.0)
    md = scan.map("tensor", "md", "inner")[scan.mask] if scan.record.ran("tensor") else None
    biexp = np.array(
        [
            scan.map("biexp", p)[scan.mask]
            for p in ("ffast", "dfast", "dslow", "const")
            if scan.record.ran("biexp")
        ]
    )
    for axis, (name, voxels) in zip(axes, scan.tissues.items(), strict=True):
        some = np.flatnonzero(voxels & (means[:, 0] > 0))
        some, colour = some[:: 1 + len(some) // 3000], TISSUE_COLOURS[name]
        low, middle, high = np.percentile(means[some] / means[some, :1], [25, 50, 75], axis=0)
        axis.errorbar(
            bvals,
            middle,
            [middle - low, high - middle],
            fmt="o",
            ms=4,
            color=colour,
            label="measured",
        )
        if len(biexp):
            f, fast, slow, constant = biexp[:, some, None]
            axis.plot(
                b,
                np.median(f * np.exp(-b * fast) + (1 - f) * np.exp(-b * slow) + constant, axis=0),
                color=colour,
                label="bi-exponential",
            )
        if md is not None:
            axis.plot(b, np.exp(-b * np.median(md[some])), "--", color="grey", label="inner tensor")
        axis.set(title=name, xlabel="b, s/mm²", yscale="log", ylim=(0.01, 1.2))
        axis.set_yticks([0.01, 0.03, 0.1, 0.3, 1], ["0.01", "0.03", "0.1", "0.3", "1"])
        axis.minorticks_off()
    axes[0].set_ylabel("S/S0")
    axes[-1].legend(frameon=False)
    yield panels.chart(
        encode_chart(figure),
        "Geometric shell means and their fits: median and quartiles over voxels.",
    )


def motion(scan: ScanResults) -> Iterator[Panel]:
    if not scan.record.ran("motion"):
        raise NotMade("motion")
    rows = scan.table("desc-confounds_timeseries")
    columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    figure, axes = new_chart(3, 2.8)
    for axis, colour in zip("xyz", ("#d62728", "#2ca02c", "#1f77b4"), strict=True):
        axes[0].plot(columns[f"trans_{axis}"], color=colour, lw=1, label=axis)
        axes[1].plot(np.degrees(columns[f"rot_{axis}"]), color=colour, lw=1)
    axes[2].bar(range(len(rows)), columns["outlier_slices"], color="#444444")
    failed = np.flatnonzero(columns["registration_failed"])
    axes[2].plot(failed, np.zeros(len(failed)), "rx", clip_on=False)
    axes[2].set(ylim=(0, max(columns["outlier_slices"].max(), 1) + 0.5))
    axes[2].yaxis.get_major_locator().set_params(integer=True)
    for axis, title in zip(
        axes, ("Translation, mm", "Rotation, degrees", "Slices replaced"), strict=True
    ):
        axis.set(title=title, xlabel="volume")
    axes[0].margins(y=0.3)
    axes[0].legend(frameon=False, ncols=3, loc="upper center", borderpad=0)
    caption = (
        f"Head position relative to the first b0. {columns['outlier_slices'].sum():.0f} dropped"
        " slices were replaced."
    )
    if len(failed):
        caption += " Red crosses mark volumes that could not be registered."
    yield panels.chart(encode_chart(figure), caption)


def histograms(scan: ScanResults) -> Iterator[Panel]:
    if not scan.has("seg-tissue_dseg.nii.gz"):
        raise NotMade("segmentation")
    source = next(filter(scan.record.ran, ("qspace", "dsi")), None)
    shown: list[tuple[str, str, str | None]] = []
    if source:
        shown += [(source, "po", None), (source, "md", None)]
    shown += [
        ("tensor", param, desc)
        for desc in ("all", "inner")
        for param in ("fa", "md")
        if scan.record.ran("tensor")
    ]
    if not shown or not scan.tissues.keys() - {"CSF"}:
        raise NotMade("grey or white matter")
    figure, axes = new_chart(
        len(shown) // 2 if len(shown) > 2 else 2, 2.3 * (1 + (len(shown) > 2)), 1 + (len(shown) > 2)
    )
    for axis, measure in zip(axes, shown[::2] + shown[1::2], strict=True):
        values = scan.map(*measure)[scan.mask] * (1000 if measure[1] == "md" else 1)
        tissues = {name: values[voxels] for name, voxels in scan.tissues.items() if name != "CSF"}
        edges = np.linspace(0, 1.15 * max(np.percentile(own, 99) for own in tissues.values()), 70)
        for name, own in tissues.items():
            axis.stairs(
                np.histogram(own, edges)[0], edges, color=TISSUE_COLOURS[name], label=name, lw=1.5
            )
        axis.set(xlabel=_title(measure), yticks=[])
    axes[0].legend(frameon=False)
    yield panels.chart(
        encode_chart(figure),
        "Voxels of grey and of white matter (Figure 2 of Wu and Alexander 2007).",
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
        figure, axes = new_chart(2, 1 + 0.2 * len(rows))
        figure.subplots_adjust(left=0.26, wspace=0.08)
        for axis, column, title in zip(
            axes,
            ("qa_snr", "angle_mean"),
            ("SNR of QA", "Mean angle to all shells, degrees"),
            strict=True,
        ):
            axis.barh(
                range(len(rows)),
                [as_number(row[column]) or 0 for row in rows],
                color=TISSUE_COLOURS["WM"],
            )
            axis.set(title=title, yticks=[], ylim=(len(rows) - 0.3, -0.7))
        axes[0].set_yticks(range(len(rows)), [_short(row["shells"]) for row in rows], fontsize=9)
        yield panels.chart(
            encode_chart(figure),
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
