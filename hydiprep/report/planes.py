"""The mask, the regions and the template in sagittal, coronal and axial cuts."""

from collections.abc import Iterator

import numpy as np

from hydiprep.numerics import shapes
from hydiprep.report import panels
from hydiprep.report.cuts import Cut, Cutter, outlined, template_shape
from hydiprep.report.drawing import MASK_COLOUR, TEMPLATE_COLOUR, encode, tinted
from hydiprep.report.label_images import coloured_labels
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults

_SIDE = 200  # pixels
# Two cuts across each axis, by the share of the brain below them. They show the brainstem, the
# eyes and the ventricles.
_USUAL_SHARES = ((0.5, 0.75), (0.4, 0.7), (0.15, 0.6))


def _cutter(scan: ScanResults) -> Cutter:
    if min(scan.grid.shape) < shapes.THIN:
        raise NotMade("three planes")
    return Cutter(scan, _SIDE)


def _usual_cuts(cutter: Cutter) -> list[Cut]:
    return [cutter.at(axis, share) for axis, shares in enumerate(_USUAL_SHARES) for share in shares]


def three_planes(scan: ScanResults) -> Iterator[Panel]:
    cutter, row = _cutter(scan), []
    for cut in _usual_cuts(cutter):
        inside = cutter.image(scan.mask, cut) > 0.5
        pixels = outlined(cutter.image(scan.b0_backdrop, cut), inside, MASK_COLOUR)
        row.append(cutter.framed(pixels, cut))
    yield panels.chart(encode(np.hstack(row)), "The outline of the mask, over b0.")

    for labels in coloured_labels(scan):
        if labels.name == "tissue" or not labels.numbers.any():
            continue
        row = []
        for axis in range(3):
            for index in best_cuts(cutter.upright(labels.numbers), axis):
                numbers = cutter.image(labels.numbers, (axis, index), is_smooth=False)
                grey = cutter.image(scan.backdrop, (axis, index))
                row.append(cutter.framed(tinted(grey, numbers, labels.colours, 0.6), (axis, index)))
        yield panels.chart(encode(np.hstack(row)), f"{labels.title}, over FA.", labels.key)


def template_outline(scan: ScanResults) -> Iterator[Panel]:
    cutter, row = _cutter(scan), []
    inside = template_shape(scan, cutter, "wm")
    if not inside:
        raise NotMade("registration")
    for cut in _usual_cuts(cutter):
        pixels = outlined(cutter.image(scan.backdrop, cut), inside(cut), TEMPLATE_COLOUR)
        row.append(cutter.framed(pixels, cut))
    what = "brain" if scan.record.settings.get("template") else "white matter"
    caption = f"The outline of the template's {what}, over FA. It should follow the scan's own."
    yield panels.chart(encode(np.hstack(row)), caption)


def best_cuts(numbers: np.ndarray, axis: int) -> list[int]:
    """Return two cuts through many labels. The second prefers those that the first has missed."""
    places = np.nonzero(numbers)
    counts = np.zeros((numbers.shape[axis], numbers.max() + 1))
    np.add.at(counts, (places[axis], numbers[places]), 1)
    scores = counts**0.25
    first = int(scores.sum(axis=1).argmax())
    # If the first cut has met every label, the distance from it decides.
    distance = np.abs(np.arange(len(scores)) - first) / len(scores)
    missed = scores[:, counts[first] == 0].sum(axis=1)
    second = int(np.argmax(missed + distance * scores.sum(axis=1) * 0.5))
    return sorted([first, second if counts[second].any() else first])
