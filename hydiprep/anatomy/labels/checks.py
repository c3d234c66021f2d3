"""Holding a supplied label image against its table, and its sides against where its labels lie."""

import re
from collections import Counter, defaultdict

import numpy as np

from hydiprep.anatomy.labels.images import LabelImage
from hydiprep.anatomy.labels.naming import is_plain_dseg
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding

_BACKGROUND = re.compile(
    r"label0|0|\?+|none|void|air|empty|root|bg|zero|other|outside.*|.*(back|clear|unknown|unassigned"
    r"|unclassified|unlabel|undefined|not ?defined|no ?label|no ?data|non.?brain|medial.?wall).*",
    re.I,
)
# As shares of the brain's width: how far a left label must lie to the right of its partner to be
# wrong, or, if it has none, to the right of the midline. Small nuclei and crossing tracts are near.
_MIN_BEYOND_PARTNER = 0.03
_MIN_BEYOND_MIDLINE = 0.1
_LONE_L = re.compile(r"(?<![A-Z])L(?![A-Za-z])")
# In atlases, under a tenth of the voxels at borders have a number between their neighbours'.
_MOST_BETWEEN, _MIN_LABELS_FOR_BETWEEN = 0.3, 5
_FEWEST_VOXELS = 12  # A smaller image is a crop, which cannot hold both sides of a brain.
_MOST_NAMED = 4


def check_table(image: LabelImage) -> list[Finding]:
    """Return the doubts about an image's table, or raise `InputError` if it is off by one."""
    findings = []
    if image.table:
        findings += _check_indices(image, image.table.name)
    elif len(image.labels) > len(image.unnamed) and is_plain_dseg(image.path):
        names = _some([label.name for label in image.labels])
        findings.append(finding("labels-named-by-default", file=image.path.name, names=names))
    if len(image.labels) >= _MIN_LABELS_FOR_BETWEEN and image.share_between > _MOST_BETWEEN:
        findings.append(finding("labels-interpolated", file=image.path.name))
    counts = Counter((label.region, label.hemisphere) for label in image.labels)
    shared = [region for (region, _), count in counts.items() if count > 1]
    if shared:
        findings.append(finding("labels-share-a-name", file=image.path.name, names=_some(shared)))
    return findings


def _check_indices(image: LabelImage, table: str) -> list[Finding]:
    named = [own for own in image.listed if own.value or not _BACKGROUND.fullmatch(own.name)]
    listed, present = {own.value for own in named}, {own.value for own in image.labels}
    for step in (1, -1) if image.unnamed else ():
        shifted = {value + step for value in listed}
        # A table that merely lacks a label does not fit so exactly once it is shifted.
        if present == shifted or (0 in listed and present <= shifted):
            raise InputError(
                image.path,
                f"has the labels {min(present)} to {max(present)}, but {table} counts from"
                f" {min(listed)} to {max(listed)}, so each name would go to its neighbour. Mend the"
                " table's indices.",
            )
    findings = []
    if 0 in listed:
        name = next(own.name for own in named if not own.value)
        findings.append(finding("label-zero-named", table=table, name=name))
    if image.unnamed:
        values = _some([str(value) for value in image.unnamed])
        findings.append(finding("labels-unnamed", table=table, file=image.path.name, values=values))
    return findings


def check_sides(image: LabelImage, brain_x: np.ndarray) -> None:
    """Raise `InputError` if labels lie on the other side than their names say.

    ``brain_x`` holds the x of the brain's voxels in the image's world, which rises to the right.
    """
    if max(image.grid.shape) < _FEWEST_VOXELS:
        return
    x_of = image.mean_by_label(image.voxels[1][0])
    # The labels may reach further than a scan that is cut off at one side.
    low, high = min(brain_x.min(), *x_of.values()), max(brain_x.max(), *x_of.values())
    width, midline = high - low, (low + high) / 2
    sides: dict[str, dict[str, float]] = defaultdict(dict)
    for label in image.labels:
        if label.hemisphere != "both":
            sides[label.region][label.hemisphere] = x_of[label.value]
    # Other names show their sides only in pairs, as do A_L_7_1 and A_R_7_1, or PutL and PutR.
    unsided = {own.name: x_of[own.value] for own in image.labels if own.hemisphere == "both"}
    for name, left in unsided.items():
        partner = _LONE_L.sub("R", name, 1)
        if partner != name and partner in unsided:
            sides[name] = {"L": left, "R": unsided[partner]}
    wrong = []
    for region, x in sides.items():
        if len(x) == 2:
            is_wrong = x["L"] - x["R"] > _MIN_BEYOND_PARTNER * width
        else:
            beyond = x["L"] - midline if "L" in x else midline - x["R"]
            is_wrong = beyond > _MIN_BEYOND_MIDLINE * width
        if is_wrong:
            wrong.append(region)
    if wrong:
        raise InputError(
            image.path,
            f"has left and right swapped in {len(wrong)} of its {len(sides)} regions that have a"
            f" side ({_some(wrong)}). Flip the image, or swap the names in its table.",
        )


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
