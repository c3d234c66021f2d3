"""Pictures of ODF glyphs and of streamlines."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from hydiprep.io.images import Image
from hydiprep.io.streamlines import read_streamlines
from hydiprep.numerics import harmonics
from hydiprep.report import panels
from hydiprep.report.drawing import SIDES, Slicer, encode, labelled
from hydiprep.report.panels import Panel
from hydiprep.report.results import NotMade, ScanResults

_PATCH, _GLYPH_PIXELS = 12, 40
_VIEW_PIXELS, _MOST_POINTS = 360, 400_000


def glyphs(scan: ScanResults) -> Iterator[Panel]:
    shown = [(m, "odf") for m in ("qball", "qspace", "gqi", "dsi") if scan.record.ran(m)][:1]
    shown += [(m, "fod") for m in ("csd", "decon") if scan.record.ran(m)][:1]
    if not shown:
        raise NotMade("odf")
    slicer = Slicer(scan.grid, scan.mask)
    mask, backdrop = slicer.upright(scan.mask), slicer.upright(scan.backdrop)
    across = 1 if min(mask.shape) >= _PATCH else int(np.argmin(mask.shape))  # coronal, if possible
    plane = [axis for axis in range(3) if axis != across]
    second = slicer.upright(scan.map(shown[-1][0], "peaks"))[..., 3:6]
    patch = _busiest_patch(np.linalg.norm(second[..., plane], axis=3) * backdrop, across)
    pictures = []
    for model, param in shown:
        coefficients = _patch_of(scan, f"model-{model}_param-{param}_dwimap", slicer, patch)
        pixels = _draw_glyphs(coefficients, plane, param == "odf")[::-1]
        pixels = np.pad(pixels, [(20, 20), (12, 12), (0, 0)])
        pictures.append(labelled(pixels, f"{model} {param.upper()}", SIDES[plane[0]]))
    view = ("sagittal", "coronal", "axial")[across]
    yield panels.chart(
        encode(np.hstack(pictures)),
        f"The {view} patch with the most crossings. Each glyph is the function's cut in that plane;"
        " ODFs are stretched from their minimum to their maximum.",
    )


def _patch_of(
    scan: ScanResults, name: str, slicer: Slicer, patch: tuple[slice | int, ...]
) -> np.ndarray:
    """Return a patch of each volume of an image, without holding it whole."""
    volumes = Image(scan.path(f"{name}.nii.gz")).volumes()
    return np.dstack([slicer.upright(volume)[patch].copy() for volume in volumes])


def _busiest_patch(crossings: np.ndarray, across: int) -> tuple[slice | int, ...]:
    size = np.minimum(crossings.shape, _PATCH)
    size[across] = 1
    density = ndimage.uniform_filter(crossings.astype(np.float32), size, mode="constant")
    corner = np.clip(
        np.unravel_index(density.argmax(), density.shape) - size // 2, 0, crossings.shape - size
    )
    return tuple(
        int(c) if axis == across else slice(c, c + n)
        for axis, (c, n) in enumerate(zip(corner, size, strict=True))
    )


def _draw_glyphs(coefficients: np.ndarray, plane: list[int], stretch: bool) -> np.ndarray:
    """Return an image in which a pixel is lit if it lies within its voxel's polar plot."""
    offsets = np.zeros((_GLYPH_PIXELS**2, 3))
    offsets[:, plane] = (
        np.indices((_GLYPH_PIXELS,) * 2).reshape(2, -1).T + 0.5
    ) * 2 / _GLYPH_PIXELS - 1
    directions, order = harmonics.unit(offsets), harmonics.order_for(coefficients.shape[2])
    whole = coefficients @ harmonics.basis(harmonics.hemisphere(), order).T
    low = whole.min(axis=2, keepdims=True) * stretch
    span = whole.max(axis=2, keepdims=True) - low
    radius = (coefficients @ harmonics.basis(directions, order).T - low) / np.maximum(
        np.maximum(span, np.percentile(span, 60)), 1e-30
    )
    lit = (radius >= np.linalg.norm(offsets, axis=1))[..., None] * (
        0.15 + 0.85 * np.abs(directions)
    )
    columns, rows = coefficients.shape[:2]
    return (
        lit.reshape(columns, rows, _GLYPH_PIXELS, _GLYPH_PIXELS, 3)
        .transpose(1, 3, 0, 2, 4)
        .reshape(rows * _GLYPH_PIXELS, -1, 3)
    )


def tractogram(scan: ScanResults) -> Iterator[Panel]:
    for ending in scan.endings("_streamlines.tck"):
        points, lengths = read_streamlines(scan.path(ending))
        if not len(lengths):
            yield panels.note("No streamline was found.")
            continue
        joined = np.ones(len(points), bool)
        joined[np.cumsum(lengths) - 1] = False
        starts = np.flatnonzero(joined)[:_MOST_POINTS]
        steps = points[starts + 1] - points[starts]
        views = [
            labelled(_project(points[starts], steps, across)[::-1], title, SIDES[across == 0])
            for across, title in ((1, "Coronal"), (0, "Sagittal"), (2, "Axial"))
        ]
        yield panels.chart(
            encode(np.hstack(views)),
            f"Central slabs through some of the {len(lengths):,} streamlines. Red is left-right,"
            " green front-back, blue up-down.",
        )


def _project(points: np.ndarray, steps: np.ndarray, across: int) -> np.ndarray:
    some = points[:: 1 + len(points) // 20_000]
    low, high = some.min(axis=0), some.max(axis=0)
    width = 1.08 * (high - low).max()
    near = np.abs(points[:, across] - np.median(some[:, across])) < width / 14
    points, steps = points[near] - (low + high) / 2, steps[near]
    plane, colours = [axis for axis in (2, 1, 0) if axis != across], np.abs(harmonics.unit(steps))
    image = np.zeros((3, _VIEW_PIXELS**2))
    for share in np.arange(4) / 4:
        pixels = (((points + share * steps)[:, plane] / width + 0.5) * _VIEW_PIXELS).astype(int)
        flat = np.ravel_multi_index(tuple(pixels.T), (_VIEW_PIXELS,) * 2, mode="clip")
        image += [np.bincount(flat, colour, _VIEW_PIXELS**2) for colour in colours.T]
    density = np.maximum(image.max(axis=0), 1e-9)
    brightness = np.minimum(density / np.percentile(density, 98), 1) ** 0.5
    return (image / density * brightness).T.reshape(_VIEW_PIXELS, _VIEW_PIXELS, 3)
