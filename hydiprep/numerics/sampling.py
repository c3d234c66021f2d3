"""Interpolating volumes at arbitrary points. Beyond an edge, the edge's value holds."""

import numpy as np

from hydiprep.numerics.filters import as_stored, spline_coefficients
from hydiprep.numerics.kernels import helper, kernel

_CHUNK = 256  # points whose cells are found together, which lets that loop be vectorised
_IDENTITY = np.eye(4, dtype=np.float32)


def sample_linear(
    volume: np.ndarray, points: np.ndarray, to_voxels: np.ndarray = _IDENTITY
) -> np.ndarray:
    """Return trilinear values at points, given as (3, ...), which a matrix takes to voxels."""
    return sample_stack(as_stored(volume)[None], points, to_voxels)[0]


def sample_stack(stack: np.ndarray, points: np.ndarray, to_voxels: np.ndarray) -> np.ndarray:
    """As `sample_linear`, for a float32 stack of volumes that are each `as_stored`."""
    values = np.empty((len(stack), *points.shape[1:]), np.float32)
    matrix = np.ascontiguousarray(to_voxels, np.float32)
    _linear(stack, matrix, _as_rows(points), values.reshape(len(stack), -1))
    return values


def sample_cubic(volume: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return cubic B-spline values at voxel coordinates, given as (3, ...)."""
    values = np.empty(points.shape[1:], np.float32)
    padded = np.pad(spline_coefficients(volume).T, 2, mode="symmetric")
    _cubic(padded, _as_rows(points), values.reshape(-1))
    return values


def sample_nearest(volume: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the nearest voxel's value, and zero beyond the edges."""
    index = tuple(
        np.clip(np.rint(p), 0, n - 1).astype(np.intp)
        for p, n in zip(points, volume.shape, strict=True)
    )
    return np.where(inside(points, volume.shape), volume[index], volume.dtype.type(0))


def inside(points: np.ndarray, shape: tuple[int, ...], margin: float = 0.5) -> np.ndarray:
    """Whether points lie no further than ``margin`` beyond the outermost voxel centres."""
    within = np.ones(points.shape[1:], bool)
    for coordinate, length in zip(points, shape, strict=True):
        within &= (coordinate >= -margin) & (coordinate <= length - 1 + margin)
    return within


def _as_rows(points: np.ndarray) -> np.ndarray:
    return np.require(points, np.float32, ["C", "W"]).reshape(3, -1)


@helper
def _cell(position: np.float32, length: int, last: int) -> tuple[np.int32, np.float32]:
    """Return the voxel below a position, but at most ``last``, and the way on from it."""
    position = min(position, np.float32(length - 1)) if position > 0 else np.float32(0)
    below = np.int32(min(position, np.float32(last)))
    return below, position - np.float32(below)


@kernel
def _linear(stack: np.ndarray, matrix: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
    _, depth, height, width = stack.shape
    cells, ways = np.empty((3, _CHUNK), np.int32), np.empty((3, _CHUNK), np.float32)
    # Unsigned indices spare the test for a negative one. An axis of one voxel has no next.
    right, up = np.uint64(width > 1), np.uint64(width * (height > 1))
    back = np.uint64(width * height * (depth > 1))
    for start in range(0, points.shape[1], _CHUNK):
        part = slice(start, start + _CHUNK)
        xs, ys, zs = points[0, part], points[1, part], points[2, part]
        for axis in range(3):
            a, b, c, d = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
            length, cell, way = stack.shape[3 - axis], cells[axis], ways[axis]
            for n in range(len(xs)):
                position = a * xs[n] + b * ys[n] + c * zs[n] + d
                cell[n], way[n] = _cell(position, length, max(length - 2, 0))
        for channel in range(len(stack)):
            flat, out = stack[channel].ravel(), values[channel, part]
            for n in range(len(out)):
                at = np.uint64((cells[2, n] * height + cells[1, n]) * width + cells[0, n])
                x, y, z = ways[0, n], ways[1, n], ways[2, n]
                a, b = _between(flat, at, right, x), _between(flat, at + up, right, x)
                c, d = _between(flat, at + back, right, x), _between(flat, at + back + up, right, x)
                a, c = a + (b - a) * y, c + (d - c) * y
                out[n] = a + (c - a) * z


@helper
def _between(flat: np.ndarray, at: np.uint64, step: np.uint64, way: np.float32) -> np.float32:
    return flat[at] + (flat[at + step] - flat[at]) * way


@helper
def _spline_weights(position: np.float32, padded_length: int) -> tuple[int, tuple]:
    below, t = _cell(position, padded_length - 4, padded_length - 5)
    s, sixth, most = np.float32(1) - t, np.float32(1 / 6), np.float32(2 / 3)
    first, last, three = s * s * s * sixth, t * t * t * sixth, np.float32(3)
    return below + 1, (first, most - t * t + three * last, most - s * s + three * first, last)


@kernel
def _cubic(coefficients: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
    depth, height, width = coefficients.shape
    flat = coefficients.ravel()
    for n in range(len(values)):
        i, (x0, x1, x2, x3) = _spline_weights(points[0, n], width)
        j, along_y = _spline_weights(points[1, n], height)
        k, along_z = _spline_weights(points[2, n], depth)
        a = b = c = d = np.float32(0)
        for dz in range(4):
            for dy in range(4):
                # An unsigned index spares the test for a negative one.
                start = np.uint64(((k + dz) * height + j + dy) * width + i)
                weight = np.float32(along_z[dz] * along_y[dy])
                a += weight * flat[start]
                b += weight * flat[start + np.uint64(1)]
                c += weight * flat[start + np.uint64(2)]
                d += weight * flat[start + np.uint64(3)]
        values[n] = a * x0 + b * x1 + c * x2 + d * x3
