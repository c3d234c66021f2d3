"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al. 2016)."""

import numpy as np
from scipy import fft

from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.kernels import kernel

LEAST_WIDTH = 16  # voxels; the plan leaves this step out for narrower slices
# The unshifted line comes first, and so wins ties. Finer steps change the error by under 1%.
_SHIFTS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4], np.float32) / 9
_WINDOW = 3  # differences on each side that measure the oscillation; `_choose_shifts` assumes 3


def remove_ringing(series: np.ndarray, slice_axis: int = 2) -> np.ndarray:
    """Remove Gibbs ringing from each acquired slice.

    Sharp edges are blurred slightly. Little is gained in zero-filled images, whose ringing is wider
    than a voxel.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
        On the grid on which it was acquired.
    slice_axis : int
        The axis across the slices.

    Returns
    -------
    ndarray of float32, shape (x, y, z, volumes)
        A new series, in the same units.
    """
    result = np.empty_like(series, np.float32)
    source, target = (np.moveaxis(array, slice_axis, 2).T for array in (series, result))
    height, width = source.shape[2:]
    # Each axis is unrung in the part of the image whose fine detail runs along that axis.
    down = 1 + np.cos(2 * np.pi * fft.fftfreq(height))[:, None]
    along = 1 + np.cos(2 * np.pi * fft.rfftfreq(width))
    for_rows = ((down + 1e-9) / (down + along + 2e-9)).astype(np.float32)
    row_shifts, column_shifts = _shift_matrices(width), _shift_matrices(height)

    def unring(volume: int) -> None:
        slices = np.ascontiguousarray(source[volume], np.float32)
        rows = fft.irfft2(fft.rfft2(slices) * for_rows, s=(height, width))
        for index, (whole, part) in enumerate(zip(slices, rows, strict=True)):
            columns = _unring_columns(whole - part, column_shifts)
            target[volume, index] = columns + _unring_columns(part.T, row_shifts).T

    parallel_map(unring, range(series.shape[3]))
    return result


def _shift_matrices(length: int) -> np.ndarray:
    """Return the stacked matrices that resample a line by each shift, wrapped at both ends."""
    ramps = np.exp(2j * np.pi * np.outer(_SHIFTS, fft.rfftfreq(length)))
    responses = fft.irfft(ramps, length)
    positions = np.arange(-_WINDOW - 1, length + _WINDOW + 1)
    matrices = responses[:, (positions[:, None] - np.arange(length)) % length]
    return matrices.reshape(-1, length).astype(np.float32)


def _unring_columns(image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    result = np.empty(image.shape, np.float32)
    _choose_shifts((shifts @ image).reshape(len(_SHIFTS), -1, image.shape[1]), _SHIFTS, result)
    return result


@kernel
def _choose_shifts(shifted: np.ndarray, shifts: np.ndarray, result: np.ndarray) -> None:
    """Take, at each voxel, the shift that oscillates least on either side, and undo it linearly."""
    least = np.zeros(result.shape[1], np.float32)
    for row in range(len(result)):
        i, out = row + _WINDOW + 1, result[row]
        for s in range(len(shifts)):
            lines, share = shifted[s], abs(shifts[s])
            here, toward = lines[i], lines[i - 1 if shifts[s] > 0 else i + 1]
            a, b, c, d = lines[i - 4], lines[i - 3], lines[i - 2], lines[i - 1]
            e, f, g, h = lines[i + 1], lines[i + 2], lines[i + 3], lines[i + 4]
            for n in range(len(out)):
                before = abs(a[n] - b[n]) + abs(b[n] - c[n]) + abs(c[n] - d[n])
                after = abs(e[n] - f[n]) + abs(f[n] - g[n]) + abs(g[n] - h[n])
                variation = min(before, after)
                better = (s == 0) | (variation < least[n])
                value = here[n] + share * (toward[n] - here[n])
                out[n] = value if better else out[n]
                least[n] = variation if better else least[n]
