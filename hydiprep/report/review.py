"""The last check of the results: residuals, and the figures that were held against ranges."""

from collections.abc import Iterator

import numpy as np

from hydiprep.io.tables import as_number
from hydiprep.report import panels
from hydiprep.report.charts import dots_by_b
from hydiprep.report.drawing import diverging
from hydiprep.report.panels import Panel
from hydiprep.report.plots import Plot, span
from hydiprep.report.results import ScanResults

FULL_COLOUR = 20  # percent


def residual_percents(scan: ScanResults) -> np.ndarray:
    """Return a row for each volume: its RMS residual, and then the mean residual of each slice."""
    rows = scan.table("desc-residuals_timeseries")
    return 100 * np.array([list(map(as_number, row.values())) for row in rows], float)


def residuals(scan: ScanResults) -> Iterator[Panel]:
    percents = residual_percents(scan)
    volumes, slices = (-0.5, len(percents) - 0.5), (-0.5, percents.shape[1] - 1.5)
    size, title = (480, 230), f"Mean residual, to ±{FULL_COLOUR}%"
    by_slice = Plot(volumes, slices, title=title, x_label="volume", y_label="slice", size=size)
    by_slice.fill(diverging(percents[:, :0:-1].T / FULL_COLOUR))
    by_volume = Plot(
        volumes, span(percents[:, 0]), title="RMS residual, %", x_label="volume", size=size
    )
    dots_by_b(by_volume, np.arange(len(percents)), percents[:, 0], scan.gradients.bvals)
    yield panels.plots(
        [by_slice, by_volume],
        "Each corrected volume less the signal that the others predict, over its shell's mean. Blue"
        " slices are too dark; grey ones cannot be judged. Dots of one colour are of one b, and"
        " should lie level.",
    )


def ranges(scan: ScanResults) -> Iterator[Panel]:
    found = scan.sidecar("desc-review_metrics")
    asymmetry = found.get("Asymmetry") or {}
    rows = [
        (f"{name} in white matter", value, f"{asymmetry[name]:+.1%}" if asymmetry else "")
        for name, value in found.get("WhiteMatter", {}).items()
    ]
    rows += [
        (f"{name}, share", f"{v:.0%}", "") for name, v in found.get("TissueShares", {}).items()
    ]
    if rows:
        caption = "Medians; MD is in mm²/s. Left and right are compared over all of the tissue."
        yield panels.table(["Measure", "Value", "Right less left"], rows, caption)
