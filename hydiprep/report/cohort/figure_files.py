"""A paper's figures, each as SVG and as PNG of 300 dpi, in ``group/figures``."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations

from hydiprep.anatomy.skeleton import Skeleton
from hydiprep.cohort.analysis import Results
from hydiprep.cohort.overview import Flow, Stage
from hydiprep.cohort.voxelwise.analysis import ALPHA, SkeletonTest, Voxelwise
from hydiprep.numerics.shapes import bounding_box
from hydiprep.report.cohort.ranking import effects_to_draw
from hydiprep.report.cohort.skeleton import KEY, labelled_contrasts
from hydiprep.report.drawing import tinted

_COLUMN, _PAGE = 3.4, 7.0  # a journal's widths, in inches
_STYLE: Any = {
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # A level may be called $1 or $2.
    "svg.fonttype": "none",  # Text stays editable.
    "svg.hashsalt": "hydiprep",  # The same results give the same file.
}
_SKELETON_SLICES = 6
_MOST_REASONS, _LINE_LENGTH, _LINE_HEIGHT = 12, 56, 0.15


def skeleton_figure_name(test: SkeletonTest, space: str) -> str:
    return f"space-{space}_{test.measure.entities}_test-{test.exchange.hypothesis.label}_figure"


def write_figures(folder: Path, results: Results, flow: Flow, voxelwise: Voxelwise | None) -> None:
    """Draw the flow of scans, the regional findings and the tests along the skeleton."""
    folder.mkdir(parents=True, exist_ok=True)
    with _saved(folder / "flow") as figure:
        _draw_flow(figure, flow)
    for name, effects in effects_to_draw(results).items():
        # Imported only when needed, because statsmodels takes a second to load.
        from hydiprep.report.cohort.effect_figures import draw_effect

        with _saved(folder / name) as figure:
            draw_effect(figure.subplots(), effects, results.raw[effects[0].segmentation])
    for test in voxelwise.tests if voxelwise else ():
        assert voxelwise and voxelwise.projection.skeleton
        with _saved(folder / skeleton_figure_name(test, voxelwise.projection.space)) as figure:
            _draw_skeleton(figure, test, voxelwise.projection.skeleton)


@contextmanager
def _saved(stem: Path) -> Iterator[Any]:
    # Imported only when needed, because Matplotlib takes most of a second to load.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure = Figure((_COLUMN, 3.0), layout="constrained")
        yield figure
        figure.savefig(f"{stem}.svg", metadata={"Date": None, "Creator": None})
        figure.set_layout_engine("none")  # It is laid out now.
        figure.savefig(f"{stem}.png", dpi=300, pil_kwargs={"compress_level": 3})


def _draw_flow(figure: Any, flow: Flow) -> None:
    """Draw the stages down the left, and those lost between them on the right. Units are inches."""
    axes = figure.add_axes((0, 0, 1, 1), frame_on=False, xticks=[], yticks=[])
    figure.set_layout_engine("none")
    box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "linewidth": 0.7}
    arrow = {"arrowstyle": "->", "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
    y = 0.35
    for stage in flow.stages:
        if stage is not flow.acquired:
            # Each test starts anew from the usable scans.
            is_further_test = any(stage is other for other in flow.tests[1:])
            lines = _reason_lines(stage)
            gap = 0.35 + _LINE_HEIGHT * len(lines)
            start, middle = y + 0.22, y + 0.22 + gap / 2
            if is_further_test:
                axes.text(1.4, start + 0.1, "of those usable", ha="right", va="top", style="italic")
            axes.annotate(
                "", (1.5, start + gap), (1.5, start + 0.1 * is_further_test), arrowprops=arrow
            )
            if lines:
                axes.annotate("", (3.0, middle), (1.5, middle), arrowprops=arrow)
                axes.text(3.06, middle, "\n".join(lines), va="center", bbox=box)
            y = start + gap + 0.22
        axes.text(1.5, y, f"{stage.size}\n{stage.title}", ha="center", va="center", bbox=box)
    axes.set(xlim=(0, _PAGE), ylim=(y + 0.35, 0))
    figure.set_size_inches(_PAGE, y + 0.35)


def _reason_lines(stage: Stage) -> list[str]:
    counts = sorted(((len(own), reason) for reason, own in stage.lost.items()), reverse=True)
    if rest := sum(count for count, _ in counts[_MOST_REASONS:]):
        counts[_MOST_REASONS:] = [(rest, "for other reasons")]
    lines = []
    for count, reason in counts:
        lines += textwrap.wrap(
            f"n = {count}, {reason}", _LINE_LENGTH, subsequent_indent="    ", max_lines=3
        )
    return lines


def _draw_skeleton(figure: Any, test: SkeletonTest, skeleton: Skeleton) -> None:
    """Draw a row of axial slices for each contrast, spread over what is significant."""
    from matplotlib.patches import Patch

    grid = skeleton.grid
    orientation = orientations.io_orientation(grid.affine)
    affine = grid.affine @ orientations.inv_ornt_aff(orientation, grid.shape)
    fa = orientations.apply_orientation(np.nan_to_num(skeleton.mean_fa), orientation)
    box, zooms = bounding_box(fa > 0)[:2], np.linalg.norm(affine[:3, :3], axis=0)
    grey = np.clip(fa / np.percentile(fa[fa > 0], 99.5), 0, 1)
    rows = figure.subfigures(len(test.contrasts), squeeze=False)[:, 0]
    shown: set[int] = set()
    for row, (contrast, labels) in zip(rows, labelled_contrasts(test, skeleton.mask), strict=True):
        labels = orientations.apply_orientation(labels, orientation)
        shown.update(np.unique(labels).tolist())
        row.suptitle(f"{test.measure.name}: {contrast}")
        slices = _telling_slices(labels)
        for axes, index in zip(row.subplots(1, len(slices), squeeze=False)[0], slices, strict=True):
            backdrop, marks = (volume[(*box, index)].T for volume in (grey, labels))
            pixels = tinted(backdrop, marks, [colour for _, colour in KEY], 1)
            axes.imshow(pixels, origin="lower", aspect=zooms[1] / zooms[0], interpolation="none")
            height = (affine @ [*np.divide(fa.shape[:2], 2), index, 1])[2]
            axes.set_title(f"z = {height:.3g} mm", fontsize=7)
            axes.text(0.03, 0.97, "L", color="white", va="top", transform=axes.transAxes)
            axes.set_axis_off()
    key = [Patch(color=own[1], label=own[0]) for k, own in enumerate(KEY, start=1) if k in shown]
    title = f"Corrected p < {ALPHA}"
    figure.legend(
        handles=key, loc="outside lower center", ncols=len(key), frameon=False, title=title
    )
    figure.set_size_inches(_PAGE, 0.5 + 1.85 * len(rows))


def _telling_slices(labels: np.ndarray) -> list[int]:
    """Return slices at even quantiles of the significant voxels, and then of the skeleton."""
    chosen: list[int] = []
    shares = (np.arange(_SKELETON_SLICES) + 0.5) / _SKELETON_SLICES
    for voxels in ((labels == 2) | (labels == 3), labels > 0):
        heights = np.nonzero(voxels)[2]
        if len(heights):
            chosen += np.quantile(heights, shares, method="nearest").tolist()
    return sorted(list(dict.fromkeys(chosen))[:_SKELETON_SLICES])
