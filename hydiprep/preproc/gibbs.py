"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al. 2016)."""

import numpy as np
from scipy import fft

from hydiprep.io.series import VolumeFilter
from hydiprep.numerics.kernels import kernel
from hydiprep.numerics.shapes import bounding_box
from hydiprep.preproc.series import correct_volumes, require_series

LEAST_WIDTH = 16  # voxels; the plan leaves this step out for narrower slices
# The unshifted line comes first, and so wins ties. Finer steps change the error by under 1%.
_SHIFTS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4], np.float32) / 9
_LANES = 16
_FILTERS = 4  # their mixtures give all shifts, to 0.04% of the finest detail; `_mix` assumes 4
_WINDOW = 3  # differences on each side that measure the oscillation; `_choose_shifts` assumes 3


def remove_ringing(
    series: np.ndarray, slice_axis: int = 2, region: np.ndarray | None = None
) -> np.ndarray:
    """Remove Gibbs ringing from each acquired slice.

    Sharp edges are blurred slightly. Little is gained in zero-filled images, whose ringing is wider
    than a voxel.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        On the grid on which it was acquired.
    slice_axis : int
        The axis across the slices.
    region : ndarray of bool, shape (x, y, z), optional
        What must be corrected. Outside a box around it in each slice, values stay as they are.

    Returns
    -------
    ndarray of float32, shape (x, y, z, volumes)
        A new series, in the same units.
    """
    require_series(series, region)
    wanted = np.ones(series.shape[:3], bool) if region is None else region
    result = np.empty_like(series, np.float32)
    return correct_volumes(ringing_filter(wanted, slice_axis), series, result)


def ringing_filter(region: np.ndarray, slice_axis: int) -> VolumeFilter:
    """Return what `remove_ringing` does to each volume."""
    planes = np.moveaxis(region != 0, slice_axis, 2).T
    height, width = planes.shape[1:]
    # Each axis is unrung in the part of the image whose fine detail runs along that axis.
    down = 1 + np.cos(2 * np.pi * fft.fftfreq(height))[:, None]
    along = 1 + np.cos(2 * np.pi * fft.rfftfreq(width))
    for_rows = ((down + 1e-9) / (down + along + 2e-9)).astype(np.float32)
    boxes = {index: bounding_box(plane) for index, plane in enumerate(planes) if plane.any()}
    row_shifts, column_shifts = _Shifter(width), _Shifter(height)

    def unring(volume: np.ndarray, _: int) -> np.ndarray:
        slices = np.array(np.moveaxis(volume, slice_axis, 2).T, np.float32, order="C")
        rows = fft.irfft2(fft.rfft2(slices) * for_rows, s=(height, width))
        for index, (ys, xs) in boxes.items():
            whole, part = slices[index], rows[index]
            columns = column_shifts.unring(whole[:, xs] - part[:, xs], ys)
            whole[ys, xs] = columns + row_shifts.unring(part[ys].T, xs).T
        return np.moveaxis(slices.T, 2, slice_axis)

    return unring


class _Shifter:
    """Resamples lines of one length by each shift, wrapped at both ends."""

    def __init__(self, length: int) -> None:
        ramps = np.exp(2j * np.pi * np.outer(_SHIFTS, fft.rfftfreq(length)))
        changes = fft.irfft(ramps - 1, length)
        filters = np.zeros((_FILTERS, length))  # a very short line has fewer
        filters[:length] = np.linalg.svd(changes, full_matrices=False)[2][:_FILTERS]
        self._weights = (changes @ filters.T).astype(np.float32)
        self._positions = np.arange(-_WINDOW - 1, length + _WINDOW + 1) % length
        matrices = filters[:, (self._positions[:, None] - np.arange(length)) % length]
        self._matrices = matrices.swapaxes(0, 1).astype(np.float32, "C")

    def unring(self, image: np.ndarray, rows: slice) -> np.ndarray:
        """Return some rows of an image whose columns are unrung."""
        needed, width = slice(rows.start, rows.stop + 2 * _WINDOW + 2), image.shape[1]
        # The kernels are far slower on what is left over from a whole number of vectors.
        padded = np.zeros((len(image), -(-width // _LANES) * _LANES), np.float32)
        padded[:, :width] = image
        filtered = self._matrices[needed].reshape(-1, len(image)) @ padded
        shifted = _mix(padded, self._positions[needed], filtered, self._weights)
        result = np.empty((rows.stop - rows.start, padded.shape[1]), np.float32)
        _choose_shifts(shifted, _SHIFTS, result)
        return result[:, :width]


@kernel
def _mix(
    image: np.ndarray, positions: np.ndarray, filtered: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return positions × shifts × columns."""
    shifted = np.empty((len(positions), len(weights), image.shape[1]), np.float32)
    for i, position in enumerate(positions):
        line = image[position]
        a, b, c, d = filtered[4 * i], filtered[4 * i + 1], filtered[4 * i + 2], filtered[4 * i + 3]
        for s in range(len(weights)):
            p, q, r, t = weights[s, 0], weights[s, 1], weights[s, 2], weights[s, 3]
            out = shifted[i, s]
            for n in range(len(out)):
                out[n] = line[n] + p * a[n] + q * b[n] + r * c[n] + t * d[n]
    return shifted


@kernel
def _choose_shifts(shifted: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Take, at each voxel, the shift that oscillates least on either side, and undo it linearly."""
    least = np.zeros(result.shape[1], np.float32)
    for row in range(len(result)):
        i, out = row + _WINDOW + 1, result[row]
        for s in range(len(shifts)):
            share = abs(shifts[s])
            here, toward = shifted[i, s], shifted[i - 1 if shifts[s] > 0 else i + 1, s]
            a, b, c, d = shifted[i - 4, s], shifted[i - 3, s], shifted[i - 2, s], shifted[i - 1, s]
            e, f, g, h = shifted[i + 1, s], shifted[i + 2, s], shifted[i + 3, s], shifted[i + 4, s]
            for n in range(len(out)):
                before = abs(a[n] - b[n]) + abs(b[n] - c[n]) + abs(c[n] - d[n])
                after = abs(e[n] - f[n]) + abs(f[n] - g[n]) + abs(g[n] - h[n])
                variation = min(before, after)
                better = (s == 0) | (variation < least[n])
                value = here[n] + share * (toward[n] - here[n])
                out[n] = value if better else out[n]
                least[n] = variation if better else least[n]
