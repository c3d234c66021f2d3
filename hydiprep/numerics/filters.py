"""Separable filters of float32 volumes.

They give what scipy.ndimage does, about ten times as fast: that copies each line to float64 and
back, where these work on whole rows at once.
"""

from collections.abc import Sequence

import numpy as np

from hydiprep.numerics.kernels import kernel

_POLE = np.sqrt(3) - 2  # of the cubic B-spline's inverse
_POLE_REACH = 12  # voxels, beyond which its weights are under float32's precision


def as_stored(volume: np.ndarray) -> np.ndarray:
    """Return a volume as kernels take it: float32 and contiguous, with its first axis last."""
    return np.require(volume.T, np.float32, ["C", "W"])


def smooth(volume: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """Return a Gaussian blur, ``sigma`` in voxels. Beyond an edge, the edge's value holds."""
    halves = []
    for width in np.broadcast_to(sigma, 3).tolist():
        half = np.exp(-0.5 * (np.arange(int(3 * width + 0.5) + 1) / max(width, 1e-9)) ** 2)
        halves.append(half / (2 * half.sum() - 1))
    return _filtered(volume, halves, mirror=False)


def box_mean(volume: np.ndarray) -> np.ndarray:
    """Return the mean of each voxel and its 26 neighbours."""
    return _filtered(volume, [np.full(2, 1 / 3)] * 3, mirror=False)


def spline_coefficients(volume: np.ndarray) -> np.ndarray:
    """Return the cubic B-splines' weights that interpolate a volume, mirrored at its edges."""
    return _filtered(volume, [np.sqrt(3) * _POLE ** np.arange(_POLE_REACH + 1)] * 3, mirror=True)


def _filtered(volume: np.ndarray, halves: Sequence[np.ndarray], mirror: bool) -> np.ndarray:
    """Apply a symmetric filter along each axis, given from its middle outwards."""
    stored = as_stored(volume)
    result, spare = np.empty_like(stored), np.empty_like(stored)
    depth, height, width = stored.shape
    along, down, across = (half.astype(np.float32) for half in halves)
    _filter_rows(stored.reshape(1, depth, -1), across, mirror, result.reshape(1, depth, -1))
    _filter_rows(result, down, mirror, spare)
    _filter_lines(spare.reshape(depth * height, width), along, mirror, result.reshape(-1, width))
    return result.T


@kernel
def _source(index: int, length: int, mirror: bool) -> int:
    if 0 <= index < length or not mirror:
        return min(max(index, 0), length - 1)
    index %= 2 * length
    return min(index, 2 * length - 1 - index)


@kernel
def _filter_rows(rows: np.ndarray, half: np.ndarray, mirror: bool, out: np.ndarray) -> None:
    """Filter along the middle axis."""
    length = rows.shape[1]
    for plane in range(len(rows)):
        for row in range(length):
            here, total, weight = rows[plane, row], out[plane, row], half[0]
            for n in range(len(total)):
                total[n] = weight * here[n]
            for k in range(1, len(half)):
                before = rows[plane, _source(row - k, length, mirror)]
                after, weight = rows[plane, _source(row + k, length, mirror)], half[k]
                for n in range(len(total)):
                    total[n] += weight * (before[n] + after[n])


@kernel
def _filter_lines(lines: np.ndarray, half: np.ndarray, mirror: bool, out: np.ndarray) -> None:
    """Filter along the last axis. Some lines are padded and laid end to end, to make a long one."""
    reach, length = len(half) - 1, lines.shape[1]
    span = length + 2 * reach
    sources = np.array([np.uint32(_source(n - reach, length, mirror)) for n in range(span)])
    count = 1 + 2048 // span
    padded = np.zeros(count * span + 2 * reach, np.float32)
    total = np.empty(count * span, np.float32)
    for first in range(0, len(lines), count):
        for row in range(min(count, len(lines) - first)):
            line, place = lines[first + row], padded[row * span :]
            for n in range(span):
                place[n] = line[sources[n]]
        here, weight = padded[reach:], half[0]
        for n in range(len(total)):
            total[n] = weight * here[n]
        for k in range(1, reach + 1):
            before, after, weight = padded[reach - k :], padded[reach + k :], half[k]
            for n in range(len(total)):
                total[n] += weight * (before[n] + after[n])
        for row in range(min(count, len(lines) - first)):
            line, place = out[first + row], total[row * span :]
            for n in range(length):
                line[n] = place[n]
