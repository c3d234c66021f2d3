"""Finding the zeros with which another program filled what a moving head took out of view."""

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.preproc.mask import mean_volume

# Fluid keeps less than this share of the tissue's signal. Its zeros may be noise that was clipped.
_FLUID_SHARE = 0.5


def padded_voxels(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> np.ndarray:
    """Return the voxels of the mask that, in some volume, lie in or beside such padding.

    Padding reaches from a face of the image into the brain, in a patch that is wider than the
    zeros that noise gives.
    """
    padded = np.zeros(mask.shape, bool)
    always_zero, is_tissue = None, None
    for index, volume in enumerate(np.moveaxis(series, 3, 0)):
        is_zero = volume == 0
        if not (is_zero & mask).any():
            continue
        if always_zero is None or is_tissue is None:
            always_zero, is_tissue = ~series.any(axis=3), _tissue(series, gradients, mask)
        suspects = is_zero & ~always_zero & (mask if gradients.is_b0[index] else is_tissue)
        for axis in range(3):
            padded |= _reaching_a_face(is_zero, mask & ~always_zero, suspects, axis)
    return padded & mask


def _tissue(series: np.ndarray, gradients: Gradients, mask: np.ndarray) -> np.ndarray:
    """Return the mask without its fluid, by the signal that is not zero."""
    b0 = np.maximum(series[..., gradients.is_b0].max(axis=3), 1e-30)
    counts = np.maximum(np.count_nonzero(series, axis=3), 1)
    kept = mean_volume(series, ~gradients.is_b0) * (len(gradients) / counts) / b0
    return mask & (kept > _FLUID_SHARE * np.median(kept[mask]))


def _reaching_a_face(
    is_zero: np.ndarray, has_signal: np.ndarray, suspects: np.ndarray, axis: int
) -> np.ndarray:
    from_start = np.logical_and.accumulate(is_zero, axis)
    from_end = np.flip(np.logical_and.accumulate(np.flip(is_zero, axis), axis), axis)
    # A line that is zero throughout belongs to a slice that dropped out, which is replaced later.
    attached = from_start ^ from_end
    found = attached & suspects
    if not found.any():
        return found
    across = np.expand_dims(np.ones((2, 2), bool), axis)
    # The patches in tissue show which of the zeros in fluid are padding too.
    found = ndimage.binary_opening(found, across)
    found = ndimage.binary_propagation(found, mask=attached & has_signal)
    # The next voxel inwards was interpolated between signal and padding.
    along = np.expand_dims(np.ones(3, bool), [other for other in range(3) if other != axis])
    return ndimage.binary_dilation(found, along)
