"""Finding values that overflowed, were clipped, or are not magnitudes."""

import numpy as np
from scipy import ndimage

from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.io.images import Image

_INT16_SPAN = 2**16
_SPANS = (2**12, _INT16_SPAN)  # scanners store 12 or 16 bits
_LEAST_VOXELS = 10  # fewer clipped or wrapped voxels may be chance, and are not reported

# These are shares of the span. A value that overflows a signed integer falls by one whole span.
_WRAPPED_BELOW = -1 / 64  # real-valued noise is less negative than this
_FAR_NEGATIVE = -1 / 8  # an image is tested for wrapping only if it has such values
_FULL_SCALE = 0.97  # an image that overflowed has values right up to the end of the span
_NEAR_FULL_SCALE = 0.9  # and its wrapped voxels lie beside voxels at least this bright

_BRIGHT_SHARE = 1 / 4  # of the 99th percentile; this separates the head from the background
_MOST_NEGATIVE = 0.05  # of the bright voxels; noise and ringing make hardly any of them negative

_MOST_CLIPPED = 0.01  # of the brain; clipping in a smaller share gives no warning
# Clipping makes the highest value this many times as common as any of the few values below it.
_PILE_UP = 10
_VALUES_BELOW = 5


def unwrap_values(run: np.ndarray, image: Image) -> list[Finding]:
    """Restore, in place, values that overflowed a signed 16-bit integer.

    Parameters
    ----------
    run : ndarray, shape (x, y, z, volumes)
        Finite values.
    image : Image
        The file that they are from.

    Returns
    -------
    list of Finding
        A warning, if any were restored.

    Raises
    ------
    InputError
        If values wrapped around in a way that cannot be undone, or the phase was left in.
    """
    totals = [np.abs(volume[::2, ::2]).sum() for volume in np.moveaxis(run, 3, 0)]
    brightest = run[..., int(np.argmax(totals))]  # a view, so it is restored along with the run
    span = _INT16_SPAN * image.unit
    warnings = []
    if _is_smoother_unwrapped(brightest, span):
        is_wrapped = run < _WRAPPED_BELOW * span
        run[is_wrapped] += span
        if run.max() > _FULL_SCALE * span:
            raise InputError(image.path, _overflow_message(_INT16_SPAN))
        warnings.append(finding("values-restored", file=image.path.name, count=is_wrapped.sum()))
    for count in _SPANS:
        if _wrapped_to_zero(brightest, run, count * image.unit):
            raise InputError(image.path, _overflow_message(count))

    magnitudes = np.abs(brightest)
    bright = brightest[magnitudes > _BRIGHT_SHARE * np.percentile(magnitudes, 99)]
    if len(bright) and np.mean(bright < 0) > _MOST_NEGATIVE:
        raise InputError(
            image.path,
            f"is strongly negative in {np.mean(bright < 0):.0%} of its bright voxels. If it is a"
            " real part or a phase, supply the magnitude, or both parts.",
        )
    return warnings


def clipping(b0: np.ndarray, weighted: np.ndarray, name: str) -> list[Finding]:
    """Warn if many of the brain's voxels in a b0 have its highest value.

    ``weighted`` holds the same voxels of another volume. It is constant there only in noise-free
    data, whose equal values are not a sign of clipping.
    """
    at_top = b0 == b0.max()
    if at_top.sum() < _LEAST_VOXELS or at_top.mean() < _MOST_CLIPPED:
        return []
    if weighted[at_top].std() == 0:
        return []
    _, counts = np.unique(b0[~at_top], return_counts=True)
    if not len(counts) or at_top.sum() < _PILE_UP * counts[-_VALUES_BELOW:].max():
        return []
    return [finding("b0-clipped", file=name, share=at_top.mean(), value=b0.max())]


def _overflow_message(count: int) -> str:
    return (
        f"has values that overflowed at {count:,} and wrapped around to small ones, which cannot be"
        " undone. Reconstruct or convert it again, with a lower scale."
    )


def _is_smoother_unwrapped(volume: np.ndarray, span: float) -> bool:
    """Whether a volume fills a signed integer, and is smoother once its negatives are restored."""
    uses_highest_bit = span / 4 < volume.max() <= span / 2
    if not (uses_highest_bit and volume.min() < _FAR_NEGATIVE * span):
        return False
    unwrapped = volume + np.float32(span) * (volume < _WRAPPED_BELOW * span)
    return bool(_total_variation(unwrapped) < _total_variation(volume))


def _total_variation(volume: np.ndarray) -> float:
    return sum(np.abs(np.diff(volume, axis=axis)).sum(dtype=float) for axis in range(3))


def _wrapped_to_zero(brightest: np.ndarray, run: np.ndarray, span: float) -> bool:
    """Whether voxels beside the very brightest are much darker than their mean over the run."""
    if not _FULL_SCALE * span < brightest.max() < span:
        return False
    is_beside_top = ndimage.maximum_filter(brightest, 3) > _NEAR_FULL_SCALE * span
    mean = run[is_beside_top].mean(axis=1)
    is_too_dark = brightest[is_beside_top] < mean / 2
    is_tissue = mean > np.median(mean) / 2
    return bool((is_too_dark & is_tissue).sum() >= _LEAST_VOXELS)
