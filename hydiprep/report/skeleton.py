"""The skeleton over the mean FA, and where each test is significant on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hydiprep.cohort.voxelwise.analysis import ALPHA, Voxelwise
from hydiprep.report import panels
from hydiprep.report.drawing import Slicer, encode, rgb
from hydiprep.report.pages import data_uri
from hydiprep.report.panels import Panel

_KEY = (
    ("skeleton", "#2ecc55"),
    ("lower", "#2f9bff"),
    ("higher", "#ff3b1f"),
    ("not tested", "#b08a00"),
)
# Every slice of a human brain, so that no cluster lies between two; and what WebP can hold.
_MOST_FRAMES, _MOST_ROWS = 80, 16383
_MOST_CLUSTERS = 10  # of each test; its table has all


def skeleton_figures(voxelwise: Voxelwise) -> Iterator[dict[str, Any]]:
    """Yield a panel, and the clusters to list below it, for each test or for the skeleton alone."""
    if not (skeleton := voxelwise.projection.skeleton):
        return
    slicer = Slicer(skeleton.grid, np.isfinite(skeleton.mean_fa), _MOST_FRAMES)
    top = np.nanpercentile(skeleton.mean_fa, 99.5) or 1.0
    grey = slicer.strip(np.nan_to_num(skeleton.mean_fa) / top)[..., None].clip(0, 1)
    colours = np.array([np.zeros(3), *(rgb(colour) for _, colour in _KEY)], np.float32)

    def tile(labels: np.ndarray, title: str) -> Panel:
        chosen = slicer.strip(labels)
        pixels = np.where(chosen[..., None] > 0, colours[chosen], grey)
        # WebP halves the resolution of colour, which would smear a line one voxel wide.
        zoom = 2 if 2 * len(pixels) <= _MOST_ROWS else 1
        key = [own for number, own in enumerate(_KEY, start=1) if np.any(labels == number)]
        image = encode(pixels.repeat(zoom, 0).repeat(zoom, 1), 70)
        return panels.tile(data_uri(image), title, key=key)

    if not voxelwise.tests:
        caption = "The skeleton should run along the middle of the tracts."
        tiles = [tile(skeleton.mask.astype(int), "Skeleton")]
        yield {"panel": panels.slices(tiles, slicer.layout, caption), "clusters": []}
    for test in voxelwise.tests:
        tiles, found = [], np.zeros(skeleton.mask.shape, bool)
        for contrast, t, p in zip(test.contrasts, test.outcome.t, test.outcome.p, strict=True):
            labels = np.where(test.mask, 1, 4 * skeleton.mask)
            labels[test.mask] = np.where(p < ALPHA, 2 + (t > 0), 1)
            found |= (labels == 2) | (labels == 3)
            tiles.append(tile(labels, contrast))
        counts = slicer.strip(found).reshape(slicer.layout["frames"], -1).sum(axis=1)
        start = {"frame": int(counts.argmax())} if counts.any() else {}
        clusters = sorted(test.clusters(skeleton.grid.affine), key=lambda row: -row["n_voxels"])
        yield {
            "panel": panels.slices(tiles, slicer.layout | start, f"{test.name}: {test.summary}"),
            "clusters": clusters[:_MOST_CLUSTERS],
        }
