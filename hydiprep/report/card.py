"""One picture that tells most about a scan. It opens its report, and is its card in a review."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hydiprep.bids import names
from hydiprep.io.images import Image
from hydiprep.report import panels
from hydiprep.report.cuts import Cut, Cutter, outlined, template_shape
from hydiprep.report.drawing import (
    MASK_COLOUR,
    TEMPLATE_COLOUR,
    diverging,
    encode,
    labelled,
    resized,
)
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults
from hydiprep.report.review import FULL_COLOUR, residual_percents

CAPTION = (
    "Above: colour FA; then b0 with the outlines of the mask (red) and of the template's tissue"
    " (yellow). Below: the volume that fits worst after the corrections; the raw volume that they"
    " changed most; and the residual of each volume and slice, where blue is too dark."
)
_SIDE, _COLUMNS = 180, 6


def card(scan: ScanResults) -> Iterator[Panel]:
    cutter = Cutter(scan, _SIDE)
    # The sagittal cut is off the midline, where there is only the fissure.
    cuts = [cutter.at(2, 0.6), cutter.at(1, 0.5), cutter.at(0, 0.58)]
    upper = np.hstack([*_colour_fa(scan, cutter, cuts), *_outlines(scan, cutter, cuts)])
    percents = residual_percents(scan)[:, 1:]
    lower = []
    with suppress(NotMade):
        lower += _worst_volume(scan, cutter, cuts[::2])
    with suppress(NotMade):
        lower += _most_changed(scan, cutter, cuts[::2])
    size = (_COLUMNS - len(lower)) * _SIDE, _SIDE
    carpet = resized(diverging(percents.T[::-1] / FULL_COLOUR), size, is_smooth=False)
    lower.append(labelled(carpet, "Residuals: volumes across, slices up"))
    yield panels.chart(encode(np.vstack([upper, np.hstack(lower)])), CAPTION)


def _colour_fa(scan: ScanResults, cutter: Cutter, cuts: list[Cut]) -> Iterator[np.ndarray]:
    volume, title = scan.backdrop, "b0"
    if scan.record.ran("tensor"):
        # The scale is the same for every scan, so that a washed-out one looks so.
        volume, title = scan.map("tensor", "colorfa", "inner") / 0.65, "Colour FA"
    for cut in cuts:
        yield cutter.framed(cutter.image(volume, cut), cut, title)


def _outlines(scan: ScanResults, cutter: Cutter, cuts: list[Cut]) -> Iterator[np.ndarray]:
    in_template = template_shape(scan, cutter, "gm", "wm")
    for cut in cuts:
        pixels = 0.7 * cutter.image(scan.b0_backdrop, cut)  # dimmed, so that the outlines show
        if in_template:
            pixels = outlined(pixels, in_template(cut), TEMPLATE_COLOUR)
        pixels = outlined(pixels, cutter.image(scan.mask, cut) > 0.5, MASK_COLOUR)
        yield cutter.framed(pixels, cut, "Mask and template" if in_template else "Mask")


def _worst_volume(scan: ScanResults, cutter: Cutter, cuts: list[Cut]) -> list[np.ndarray]:
    worst = scan.sidecar("desc-review_metrics").get("WorstVolume")
    if not worst:  # stored by a release before 1.2
        raise NotMade("worst volume")
    volume = Image(scan.path("desc-preproc_dwi.nii.gz")).volume(worst["Index"])
    return _volume_views(scan, cutter, cuts, volume, f"Worst: {_name(scan, worst['Index'])}")


def _most_changed(scan: ScanResults, cutter: Cutter, cuts: list[Cut]) -> list[np.ndarray]:
    pairs = scan.image("desc-comparison_dwiref")
    indices = scan.sidecar("desc-comparison_dwiref")["Volumes"]
    raw, corrected = pairs[scan.mask][:, ::2], pairs[scan.mask][:, 1::2]
    # Denoising changes every dark volume, so the change is not held against its own brightness.
    change = np.abs(raw - corrected).mean(axis=0) * ~scan.gradients.is_b0[indices]
    number = int(change.argmax())
    title = f"Raw: {_name(scan, indices[number])}"
    return _volume_views(scan, cutter, cuts, pairs[..., 2 * number], title)


def _volume_views(
    scan: ScanResults, cutter: Cutter, cuts: list[Cut], volume: np.ndarray, title: str
) -> list[np.ndarray]:
    top = 1.2 * np.percentile(volume[scan.mask], 98) or 1
    return [cutter.framed(cutter.image(volume, cut, False) / top, cut, title) for cut in cuts]


def _name(scan: ScanResults, index: int) -> str:
    """Name a volume of the corrected series as a decision must, by its place in its run."""
    row = scan.table("desc-confounds_timeseries")[index]
    name = f"volume {row.get('source_volume', index)}"
    if len(scan.record.sources) > 1 and "run" in row:
        runs = scan.sidecar("desc-qc_metrics")["Runs"]
        own = (
            names.entities(runs[int(row["run"])]["Image"]).items()
            - names.entities(scan.record.prefix).items()
        )
        name = f"{row['source_volume']} of {names.join(dict(sorted(own))) or 'the plain run'}"
    return name
