"""A brain mask from the diffusion data alone, for any species and for slabs of a slice or two."""

from collections.abc import Iterable
from itertools import compress, islice

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradients import AnyGradients, as_gradients
from hydiprep.errors import UsageError
from hydiprep.numerics import shapes
from hydiprep.numerics.fields import fit_field
from hydiprep.numerics.filters import smooth

_BRIDGE = 0.03  # of the brain's length: links to scalp and eyes are thinner than twice this
_UNEVEN = 1.25  # a smaller range of brightness over the brain does not move the mask's edge
# Of the brain's medians. White matter is dim in b0 but decays slowly, and fluid decays fast but is
# bright. The mucosa and fat that join the brain to the nose and eyes are both dim and fast.
_DIM_B0, _FAST_DECAY = 0.7, 0.8
_LEAST_PIECE = 0.005  # of the largest; the tip of a temporal lobe, but no gland or fold of fat
_MOST_ROUNDS = 3  # each finds the gain in a cleaner brain; most scans need two
_DARK = 0.45  # of the brightness nearby; only skull and air are darker
# Real brains have up to 3% of such voxels, and with their face and neck 8 to 36%. Over the first
# limit another mask is tried, and over the second the mask is reported.
_SUSPECT_DARK, MOST_DARK = 0.045, 0.08
# A mask that has leaked is made again from a core that is this bright, and has no links thinner
# than twice this share of its length.
_CORE_BRIGHTNESS, _CORE_BRIDGE = 0.62, 0.045
_NEARBY = 0.08  # of the mask's length: the SD of the blur that gives the usual brightness
_EDGE_BRIGHTNESS = 0.3  # of the core; about where Otsu's threshold falls in a sound scan


def brain_mask(
    series: np.ndarray, gradients: AnyGradients, zooms: np.ndarray, *, flatten: bool = True
) -> np.ndarray:
    """Return the brain, CSF included. A crop with no background is all brain.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients or dipy.core.gradients.GradientTable
    zooms : array_like, shape (3,)
        The voxel size in mm.
    flatten : bool
        Divide out the coil's gain first, so that parts far from the coil are kept.

    Returns
    -------
    ndarray of bool, shape (x, y, z)
        True in the brain.
    """
    gradients = as_gradients(gradients)
    zooms = np.asarray(zooms, float)
    b0, weighted, image = _contrasts(series, gradients)
    if not image.any():
        raise UsageError("the image holds no signal")
    brain = _foreground(image, zooms)
    if brain is None:
        return b0 > 0
    first, raw, decay = brain, image, weighted / np.maximum(b0, 1e-30)
    for _ in range(_MOST_ROUNDS):
        fast = decay < _FAST_DECAY * np.median(decay[brain])
        gain = _rough_gain(image, brain & ~fast & (image > 0), zooms) if flatten else None
        if gain is not None:
            image, b0 = image / gain, b0 / gain
        dim = b0 < _DIM_B0 * np.median(b0[brain])
        refined = _foreground(image, zooms, no_bridge=dim & fast, tissue=~(dim | fast))
        brain = brain if refined is None else refined
        if gain is None:
            break
    if _dark_share(raw, brain, zooms) > _SUSPECT_DARK:
        rival = _from_bright_core(raw, first, zooms, flatten)
        if rival.any() and _dark_share(raw, rival, zooms) < _dark_share(raw, brain, zooms) / 2:
            brain = rival
    return brain & (b0 > 0)


def dark_share(
    series: np.ndarray, gradients: Gradients, mask: np.ndarray, zooms: np.ndarray
) -> float:
    """Return the share of a mask's inside that is as dark as bone or air. See `MOST_DARK`."""
    return _dark_share(_contrasts(series, gradients)[2], mask, zooms)


def _contrasts(
    series: np.ndarray, gradients: Gradients
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return b0, the mean of the inner shells, and the geometric mean of those two."""
    b0 = mean_volume(series, gradients.is_b0)
    weighted = np.maximum(mean_volume(series, _inner_volumes(gradients)), 0)
    # b0 alone shows CSF and eyes far above tissue; times the weighted mean, the brain is even.
    return b0, weighted, np.sqrt(np.maximum(b0, 0) * weighted)


def _dark_share(image: np.ndarray, mask: np.ndarray, zooms: np.ndarray) -> float:
    inside = shapes.strip_rim(mask, 1)
    if not inside.any():
        return 0.0
    # The brightness nearby allows for any coil. Squares let bright tissue outweigh what is dark.
    blur = _NEARBY * shapes.brain_length(mask, zooms) / zooms
    capped = np.minimum(image, np.percentile(image[inside], 90)) * inside
    nearby = smooth(capped**2, blur)[inside] / np.maximum(smooth(capped, blur)[inside], 1e-30)
    return float(np.mean(image[inside] < _DARK * nearby))


def _from_bright_core(
    image: np.ndarray, head: np.ndarray, zooms: np.ndarray, flatten: bool
) -> np.ndarray:
    """Return the brain of a head whose coarse voxels join it to the scalp, the face and the neck.

    The gain is fitted to the core alone. Fitted to the face too, it would brighten that further.
    """
    spacing, level = _spacing(image.shape, zooms), np.percentile(image[head], 75)
    radius = max(_CORE_BRIDGE * shapes.brain_length(head, zooms), zooms.min())
    even, body = image, np.zeros(image.shape, bool)
    for _ in range(_MOST_ROUNDS):
        bright = even > _CORE_BRIGHTNESS * level
        core = _main_parts(shapes.shrink(bright, radius, spacing))
        if not core.any():
            return body
        body = shapes.grow(core, 1.25 * radius, spacing) & bright
        gain = _rough_gain(image, body, zooms) if flatten else None
        even = image if gain is None else image / gain
        level = np.median(even[body])
    brain = shapes.grow(body, zooms.max(), spacing) & (even > _EDGE_BRIGHTNESS * level)
    return _closed(brain, core, radius, spacing)


def _rough_gain(image: np.ndarray, brain: np.ndarray, zooms: np.ndarray) -> np.ndarray | None:
    """Return a quadratic, which can be trusted a little beyond the brain; None if it is flat."""
    gain = np.exp(fit_field(np.log(image[brain]), brain, zooms, 2))
    low, high = np.percentile(gain[brain], [2, 98])
    return gain if high >= _UNEVEN * low else None


def _foreground(
    image: np.ndarray,
    zooms: np.ndarray,
    no_bridge: np.ndarray | None = None,
    tissue: np.ndarray | None = None,
) -> np.ndarray | None:
    """Return what is bright and thick, with its holes filled; or None if there is no background.

    Voxels of ``no_bridge`` may lie in the body or at its edge, but join nothing to it. ``tissue``
    is what looks like brain, by which small pieces at the image's edge are known.
    """
    compressed = np.sqrt(np.minimum(image, np.percentile(image[image > 0], 98)))
    bright = compressed > shapes.otsu_threshold(compressed)
    if (
        bright.all()
        or not bright.any()
        or np.median(image[~bright]) > 0.4 * np.median(image[bright])
    ):
        return None
    radius = max(_BRIDGE * shapes.brain_length(bright, zooms), zooms.min())
    spacing = _spacing(image.shape, zooms)
    solid = bright if no_bridge is None else bright & _fill(bright & ~no_bridge)
    thick = shapes.shrink(solid, radius, spacing)
    core = _main_parts(thick)
    if not core.any():
        return _fill(bright)
    if tissue is not None:
        core |= _cut_off_parts(thick, tissue)
    return _closed(shapes.grow(core, 1.5 * radius, spacing) & bright, core, radius, spacing)


def _spacing(shape: tuple[int, ...], zooms: np.ndarray) -> np.ndarray:
    """Return the voxel size for morphology, which treats the slices of a thin slab one by one."""
    return np.where(np.array(shape) < shapes.THIN, 1e6 * zooms, zooms)


def _closed(brain: np.ndarray, core: np.ndarray, radius: float, spacing: np.ndarray) -> np.ndarray:
    """Return the parts of a mask that hold its core, with their clefts and holes filled."""
    # Padding lets the closing act as if there were background beyond the edges.
    pad = [(int(radius / step) + 1,) * 2 for step in spacing]
    closed = shapes.shrink(shapes.grow(np.pad(brain, pad), radius, spacing), radius, spacing)
    labels = ndimage.label(closed[tuple(slice(width, -width) for width, _ in pad)])[0]
    return _fill(np.isin(labels, np.unique(labels[core])) & (labels > 0))


def mean_volume(series: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the mean of some volumes without copying them, zero where it is not finite."""
    return mean_of_volumes(np.moveaxis(series, 3, 0), chosen)


def mean_of_volumes(volumes: Iterable[np.ndarray], chosen: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        wanted = compress(islice(volumes, np.flatnonzero(chosen)[-1] + 1), chosen)
        total = sum(volume.astype(np.float32, copy=False) for volume in wanted)
    return np.nan_to_num(np.divide(total, np.float32(chosen.sum())), posinf=0, neginf=0)


def _inner_volumes(gradients: Gradients) -> np.ndarray:
    """Choose the lowest shells that hold a dozen volumes."""
    chosen = np.zeros(len(gradients), bool)
    for shell in gradients.clusters:
        if chosen.sum() < 12:
            chosen[shell.volumes] = True
    return chosen if chosen.any() else gradients.is_b0


def _main_parts(mask: np.ndarray) -> np.ndarray:
    """Keep what is at least a fifth of the largest part: hemispheres may not touch in a slab."""
    labels, count = ndimage.label(mask)
    sizes = np.bincount(labels[mask], minlength=count + 1)
    return mask & (sizes >= sizes.max() / 5)[labels]


def _cut_off_parts(mask: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Keep tissue that may join the rest beyond the image, as the temporal lobes do in a slab."""
    labels, count = ndimage.label(mask)
    sizes = np.bincount(labels[mask], minlength=count + 1)
    kept = np.zeros(count + 1, bool)
    for axis in range(3):
        kept[labels.take([0, -1], axis)] = True
    kept &= np.bincount(labels[mask & tissue], minlength=count + 1) > sizes / 2
    return mask & (kept & (sizes > _LEAST_PIECE * sizes.max()))[labels]


def _fill(mask: np.ndarray) -> np.ndarray:
    """Fill holes, also those that open through the top or bottom of a slab."""
    in_plane = ndimage.generate_binary_structure(3, 1)
    across = int(np.argmin([piece.stop - piece.start for piece in shapes.bounding_box(mask)]))
    np.moveaxis(in_plane, across, 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(mask, in_plane)
