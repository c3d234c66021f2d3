"""Values that the file's type, or an unfinished reconstruction, has spoilt."""

import numpy as np
from scipy import ndimage

from hydiprep.errors import InputError
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.io.images import Image

_INT16_SPAN = 2**16
_SPANS = (2**12, _INT16_SPAN)  # scanners store 12 or 16 bits
_LEAST_VOXELS = 10  # fewer clipped or wrapped voxels may be chance, and are not reported
_MOST_NEGATIVE = 0.05  # of the bright voxels; noise and ringing make hardly any of them negative
_MOST_CLIPPED = 0.01  # of the brain; clipping in a smaller share gives no warning


def unwrap_values(run: np.ndarray, image: Image) -> list[Finding]:
    """Mend, in place, values that overflowed a signed 16-bit integer.

    Parameters
    ----------
    run : ndarray, shape (x, y, z, volumes)
        Finite values.
    image : Image
        The file that they are from.

    Returns
    -------
    list of Finding
        A warning, if any were mended.

    Raises
    ------
    InputError
        If values wrapped around in a way that cannot be undone, or the phase was left in.
    """
    brightest = run[
        ..., int(np.argmax([np.abs(v[::2, ::2]).sum() for v in np.moveaxis(run, 3, 0)]))
    ]
    span, warnings = _INT16_SPAN * image.unit, []
    if _is_smoother_unwrapped(brightest, span):
        wrapped = run < -span / 64  # real-valued noise is less negative than this
        run[wrapped] += span
        if run.max() > 0.97 * span:
            raise InputError(image.path, _overflow_message(_INT16_SPAN))
        warnings.append(finding("values-restored", file=image.path.name, count=wrapped.sum()))
    for count in _SPANS:
        if _wrapped_to_zero(brightest, run, count * image.unit):
            raise InputError(image.path, _overflow_message(count))
    bright = brightest[np.abs(brightest) > np.percentile(np.abs(brightest), 99) / 4]
    if len(bright) and np.mean(bright < 0) > _MOST_NEGATIVE:
        raise InputError(
            image.path,
            f"is strongly negative in {np.mean(bright < 0):.0%} of its bright voxels. If it is a"
            " real part or a phase, supply the magnitude, or both parts.",
        )
    return warnings


def clipping(b0: np.ndarray, weighted: np.ndarray, name: str) -> list[Finding]:
    """Warn if the brain's voxels of a b0 pile up at its highest value.

    ``weighted`` holds the same voxels of another volume. It is even there only in a simulation.
    """
    at_top = b0 == b0.max()
    if at_top.sum() < _LEAST_VOXELS or at_top.mean() < _MOST_CLIPPED or not weighted[at_top].std():
        return []
    below = np.unique(b0[~at_top], return_counts=True)[1][-5:]
    if not len(below) or at_top.sum() < 10 * below.max():
        return []
    return [finding("b0-clipped", file=name, share=at_top.mean(), value=b0.max())]


def _overflow_message(count: int) -> str:
    return (
        f"has values that overflowed at {count:,} and wrapped around to small ones, which cannot be"
        " undone. Reconstruct or convert it again, with a lower scale."
    )


def _is_smoother_unwrapped(volume: np.ndarray, span: float) -> bool:
    if not (span / 4 < volume.max() <= span / 2 and volume.min() < -span / 8):
        return False
    before, after = (
        sum(np.abs(np.diff(image, axis=axis)).sum(dtype=float) for axis in range(3))
        for image in (volume, volume + np.float32(span) * (volume < -span / 64))
    )
    return bool(after < before)


def _wrapped_to_zero(brightest: np.ndarray, run: np.ndarray, span: float) -> bool:
    """Whether voxels among the very brightest are darker than they are in the average volume."""
    if not 0.97 * span < brightest.max() < span:
        return False
    beside_the_top = ndimage.maximum_filter(brightest, 3) > 0.9 * span
    signal = run[beside_the_top]
    mean = signal.mean(axis=1)
    sunk = (brightest[beside_the_top] < mean / 2) & (mean > np.median(mean) / 2)
    return bool(sunk.sum() >= _LEAST_VOXELS)
