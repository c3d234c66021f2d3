"""The skeleton over the mean FA, and where each test is significant on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hydiprep.cohort.voxelwise.analysis import ALPHA, SkeletonTest, Voxelwise
from hydiprep.report import panels
from hydiprep.report.drawing import Slicer, tinted
from hydiprep.report.pages import data_uri
from hydiprep.report.panels import Panel

KEY = (
    ("skeleton", "#2ecc55"),
    ("lower", "#2f9bff"),
    ("higher", "#ff3b1f"),
    ("not tested", "#b08a00"),
)
# Every slice of a human brain, so that no cluster lies between two; and what WebP can hold.
_MOST_FRAMES, _MOST_ROWS = 80, 16383
_MOST_CLUSTERS = 10  # of each test; its table has all


def labelled_contrasts(
    test: SkeletonTest, skeleton: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each contrast with an image that counts from one into the `KEY`."""
    for contrast, t, p in zip(test.contrasts, test.outcome.t, test.outcome.p, strict=True):
        labels = np.where(test.mask, 1, 4 * skeleton)
        labels[test.mask] = np.where(p < ALPHA, 2 + (t > 0), 1)
        yield contrast, labels


def skeleton_figures(voxelwise: Voxelwise) -> Iterator[dict[str, Any]]:
    """Yield a panel, and the clusters to list below it, for each test or for the skeleton alone."""
    if not (skeleton := voxelwise.projection.skeleton):
        return
    slicer = Slicer(skeleton.grid, np.isfinite(skeleton.mean_fa), _MOST_FRAMES)
    top = np.nanpercentile(skeleton.mean_fa, 99.5) or 1.0
    grey = slicer.strip(np.nan_to_num(skeleton.mean_fa) / top).clip(0, 1)
    zoom = 2 if 2 * len(grey) <= _MOST_ROWS else 1

    def tile(labels: np.ndarray, title: str) -> Panel:
        pixels = tinted(grey, slicer.strip(labels), [colour for _, colour in KEY], 1)
        key = [own for number, own in enumerate(KEY, start=1) if np.any(labels == number)]
        return panels.tile(pixels, title, key=key)

    def panel(tiles: list[Panel], caption: str, **layout: int) -> Panel:
        drawn = panels.slices(tiles, slicer.layout | layout, caption, zoom)
        return drawn | {"image": data_uri(drawn["image"])}

    if not voxelwise.tests:
        caption = "The skeleton should run along the middle of the tracts."
        tiles = [tile(skeleton.mask.astype(int), "Skeleton")]
        yield {"panel": panel(tiles, caption), "clusters": []}
    for test in voxelwise.tests:
        tiles, found = [], np.zeros(skeleton.mask.shape, bool)
        for contrast, labels in labelled_contrasts(test, skeleton.mask):
            found |= (labels == 2) | (labels == 3)
            tiles.append(tile(labels, contrast))
        counts = slicer.strip(found).reshape(slicer.layout["frames"], -1).sum(axis=1)
        start = {"frame": int(counts.argmax())} if counts.any() else {}
        clusters = sorted(test.clusters(skeleton.grid.affine), key=lambda row: -row["n_voxels"])
        yield {
            "panel": panel(tiles, f"{test.name}: {test.summary}", **start),
            "clusters": clusters[:_MOST_CLUSTERS],
        }
