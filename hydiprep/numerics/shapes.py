"""Thresholds, sizes and morphology of binary images."""

import numpy as np
from scipy import ndimage

THIN = 5  # voxels; along a shorter axis, slices are treated one by one
CORRECTED_MARGIN = 0.06  # of the brain's length: how far around the mask the corrections reach
_FLAT_FACE = 0.4  # of the largest section; a whole brain's last slice has far less
_LEAST_SLICES, _LEAST_VOXELS = 8, 16**3  # in a smaller image, the steps that work in 3-D do not run


def too_small(shape: tuple[int, ...]) -> str | None:
    """Say why an image is too small for a step that works in three dimensions, if so."""
    size = " × ".join(map(str, shape))
    if min(shape) < _LEAST_SLICES:
        return f"it needs a volume of at least {_LEAST_SLICES} slices, not {size}"
    if np.prod(shape) < _LEAST_VOXELS:
        return f"it needs a volume of at least {_LEAST_VOXELS:,} voxels, not {size}"
    return None


def otsu_threshold(values: np.ndarray) -> float:
    """Return the cut that best parts values into two classes (Otsu 1979).

    If an empty gap lies between the classes, this is its middle. DIPY and scikit-image return its
    lower edge, which is next to the brightest voxels of the background.
    """
    counts, edges = np.histogram(values, 256)
    below = np.cumsum(counts)[:-1].astype(float)
    moment = np.cumsum(counts * np.arange(256.0))
    total = counts.sum()
    between = (moment[-1] * below - moment[:-1] * total) ** 2 / np.maximum(
        below * (total - below), 1
    )
    return float(edges[1:-1][between >= between.max() * (1 - 1e-9)].mean())


def brain_length(mask: np.ndarray, zooms: np.ndarray) -> float:
    """Return the long axis, in mm, of the ellipsoid with the mask's spread."""
    points = np.argwhere(mask) * zooms
    spread = np.linalg.eigvalsh(np.cov(points.T, bias=True))[-1]
    return float(max(2 * np.sqrt(5 * spread), zooms.max()))


def grow(mask: np.ndarray, radius: float, zooms: np.ndarray) -> np.ndarray:
    """Dilate by a ball. The squared distance to the mask is built up one axis at a time."""
    squares = np.where(mask, np.float32(0), np.float32(np.inf))
    for axis, zoom in enumerate(np.asarray(zooms).tolist()):
        before = np.moveaxis(squares, axis, 0)
        after = np.moveaxis(squares := squares.copy("K"), axis, 0)
        for step in range(1, int(radius / zoom + 1e-3) + 1):
            further = before + np.float32((step * zoom) ** 2)
            np.minimum(after[step:], further[:-step], out=after[step:])
            np.minimum(after[:-step], further[step:], out=after[:-step])
    return squares <= (radius * 1.001) ** 2


def shrink(mask: np.ndarray, radius: float, zooms: np.ndarray) -> np.ndarray:
    """Erode, but not from the edges of the image: the brain goes on beyond them."""
    return ~grow(np.logical_not(mask), radius, zooms)


def strip_rim(mask: np.ndarray, depth: float) -> np.ndarray:
    """Return a mask without its rim. The slices of a thin slab have none above or below.

    Parameters
    ----------
    mask : (x, y, z) bool array
        The brain.
    depth : float
        Of the rim, in voxels.
    """
    return shrink(mask, depth, np.where(np.array(mask.shape) < THIN, 1e6, 1.0))


def surroundings(mask: np.ndarray, zooms: np.ndarray, share: float) -> np.ndarray:
    """Return the mask with a margin of ``share`` of the brain's length, and at least a voxel."""
    reach = np.maximum(np.rint(share * brain_length(mask, zooms) / zooms), 1).astype(int)
    return ndimage.maximum_filter(mask, size=2 * reach + 1)


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Return the slices of the smallest box that holds a mask."""
    return ndimage.find_objects(mask.astype(np.uint8))[0]


def box_in_view(mask: np.ndarray) -> tuple[slice, ...]:
    """Return the image without the slices beyond a face at which the mask is cut off flat.

    A slab that was padded with zeros then ends at the image's edge again, as a slab does.
    """
    box = []
    for axis, (span, length) in enumerate(zip(bounding_box(mask), mask.shape, strict=True)):
        areas = np.moveaxis(mask, axis, 0).sum(axis=(1, 2))[span]
        first, last = areas[[0, -1]] > _FLAT_FACE * areas.max()
        box.append(slice(span.start if first else 0, span.stop if last else length))
    return tuple(box)


def pad_from_box(values: np.ndarray, box: tuple[slice, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Extend the values of a box to the whole image, by repeating those at the box's edges."""
    margins = []
    for piece, length in zip(box, shape, strict=True):
        margins.append((piece.start, length - piece.stop))
    return np.pad(values, margins, mode="edge")


def voxels_in(series: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return ``series[mask]``, faster: a series is stored volume by volume, and so is gathered."""
    return samples_at(series, np.nonzero(mask))


def samples_at(series: np.ndarray, voxels: tuple[np.ndarray, ...]) -> np.ndarray:
    """As `voxels_in`, for the voxels' indices."""
    if not series.flags.f_contiguous:
        return series[voxels]
    where = np.ravel_multi_index(voxels, series.shape[:3], order="F")
    return series.T.reshape(series.shape[3], -1).take(where, axis=1).T
