"""Compare each volume with its prediction from all the others."""

from typing import NamedTuple

import numpy as np

from hydiprep.numerics import shapes
from hydiprep.numerics.arrays import TINY
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.filters import box_mean, smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.kernels import kernel
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest
from hydiprep.preproc.geometry import Field, Probe
from hydiprep.preproc.motion.eddy import Equations
from hydiprep.preproc.motion.pose import N_CURVED, N_LINEAR, N_RIGID, PRODUCTS, Motion, world_axes

_HEAD_MARGIN = 0.03  # of the brain's length; it takes in the brain's outline, the strongest edge
_BLUR = 0.45  # of the lattice's spacing; without it, finer detail would alias
_OVERSAMPLING = 1.2  # the blurred volumes are stored at least this much finer than the lattice
_EDGE_MARGIN = -0.9  # in voxels; the outermost are not used, because their blur is one-sided
_MIN_SHARE_IN_VIEW = 0.7  # of the volumes; where fewer see a point, its prediction is poor
_MIN_GAIN = 0.3  # of a volume over its prediction; a lower one would make the step too long
_POINTS_PER_SAMPLE = 20  # blurred points are correlated: about this many count as one sample
_BLOCK_SIDE = 5  # in lattice points; errors in different blocks are taken to be independent
_POINTS_PER_TASK = 8192  # what one thread predicts at a time


class Comparison(NamedTuple):
    """How each volume differs from its prediction.

    Attributes
    ----------
    equations : Equations
        Their solution is the Gauss-Newton step that brings each volume closer to its prediction.
    correlations : ndarray, shape (volumes,)
        Between each volume and its prediction.
    errors : ndarray, shape (volumes, 6)
        The standard errors of the rigid parameters, or zeros if they were not asked for.
    """

    equations: Equations
    correlations: np.ndarray
    errors: np.ndarray


def head_lattice(grid: Grid, mask: np.ndarray, spacing: float) -> tuple[Grid, np.ndarray]:
    """Return a grid over the head that is no finer than the image, and its points in voxels."""
    head = shapes.surroundings(mask, grid.zooms, _HEAD_MARGIN)
    steps = np.maximum(spacing / grid.zooms, 1)
    return grid.lattice(steps, shapes.bounding_box(head))


class VolumeComparer:
    """Holds the series at one resolution, and compares its volumes on a lattice over the head.

    Parameters
    ----------
    series, grid, mask, phase, field
        As in `estimate_motion`.
    spacing : float
        That of the lattice, in mm.
    centre : ndarray, shape (3,)
        The point that rotations are about, in world mm.

    Attributes
    ----------
    radius : float
        Half of the brain's length, in mm. Second-order unknowns are curvatures times this.
    """

    def __init__(
        self,
        series: np.ndarray,
        grid: Grid,
        mask: np.ndarray,
        spacing: float,
        phase: np.ndarray,
        field: Field,
        centre: np.ndarray,
    ) -> None:
        self._grid = grid
        self._phase = phase
        self._field = field
        self._phase_axes = world_axes(grid, phase).astype(np.float32)
        self.radius = shapes.brain_length(mask, grid.zooms) / 2

        # The whole lattice is sampled, but only its points in the head are compared.
        self._lattice, points = head_lattice(grid, mask, spacing)
        self._probe = Probe(points.reshape(3, -1), field)
        head = shapes.surroundings(mask, grid.zooms, _HEAD_MARGIN)
        self._used = np.flatnonzero(sample_nearest(head, points))
        self._neighbours, self._spans = _neighbours(self._used, self._lattice.shape)
        self._to_world = np.linalg.inv(self._lattice.affine[:3, :3]).T.astype(np.float32, "C")
        blocks = np.array(np.unravel_index(self._used, self._lattice.shape)) // _BLOCK_SIDE
        self._blocks = np.ravel_multi_index(tuple(blocks), blocks.max(axis=1) + 1)

        # Eddy currents displace a point by a polynomial in its offset from the centre.
        world = transform_points(grid.affine, self._probe.points[:, self._used])
        offsets = world - centre[:, None].astype(np.float32)
        products = offsets[PRODUCTS[0]] * offsets[PRODUCTS[1]] / np.float32(self.radius)
        self._eddy_terms = np.ascontiguousarray(np.vstack([offsets, products]))

        self._volumes, self._to_stored = _downsample(series, self._lattice.zooms / grid.zooms)

    def compare(self, motion: Motion, predictor: np.ndarray, *, review: bool = False) -> Comparison:
        """Compare all volumes. A ``review`` adds second-order terms and standard errors.

        Row k of ``predictor`` holds the weights by which the other volumes predict volume k.
        """
        n_unknowns = N_CURVED if review or motion.curvature is not None else N_LINEAR
        moved, targets, seen = self._sample_all(motion, predictor)

        def compare_one(k: int) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
            return self._compare_volume(moved[k], targets[k], seen[k], k, n_unknowns, review)

        results = parallel_map(compare_one, range(len(predictor)))
        normals, vectors, correlations, errors = map(np.array, zip(*results, strict=True))
        return Comparison(Equations(normals, vectors), correlations, errors)

    def gain_in_fit(self, motion: Motion, other: Motion, predictor: np.ndarray) -> np.ndarray:
        """Return the logarithm of each volume's misfit under ``other`` over that under ``motion``.

        It is positive where ``motion`` fits better.
        """
        other_residuals, seen_in_other = self._residuals(other, predictor)
        residuals, seen = self._residuals(motion, predictor)
        seen &= seen_in_other
        other_misfit = np.sum(other_residuals**2 * seen, axis=1) + TINY
        misfit = np.sum(residuals**2 * seen, axis=1) + TINY
        return np.log(other_misfit / misfit)

    def _residuals(self, motion: Motion, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, targets, seen = self._sample_all(motion, predictor)
        return (moved - targets).take(self._used, axis=1), seen

    def _sample_all(
        self, motion: Motion, predictor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each volume's detail on the lattice, its prediction, and the points in view."""
        geometry = motion.geometry(self._grid, self._phase, self._field)
        n_volumes, n_points = len(predictor), self._probe.points.shape[1]
        moved, targets = np.empty((2, n_volumes, n_points), np.float32)
        seen = np.empty((n_volumes, len(self._used)), bool)

        def sample(volume: int) -> None:
            voxels = self._probe.locate(geometry, volume)
            seen[volume] = inside(voxels, self._grid.shape, _EDGE_MARGIN).take(self._used)
            values = sample_linear(self._volumes[volume], voxels, self._to_stored)
            values *= self._probe.stretch(geometry, volume)
            # Keep only the edges. A poor prediction over a whole tract would look like a rotation.
            local_mean = box_mean(values.reshape(self._lattice.shape).T).T
            np.subtract(values, local_mean.ravel(), out=moved[volume])

        def predict(start: int) -> None:
            points = slice(start, start + _POINTS_PER_TASK)
            np.matmul(predictor, moved[:, points], out=targets[:, points])

        parallel_map(sample, range(n_volumes))
        parallel_map(predict, range(0, n_points, _POINTS_PER_TASK))
        seen &= seen.mean(axis=0) > _MIN_SHARE_IN_VIEW
        return moved, targets, seen

    def _compare_volume(
        self,
        moved: np.ndarray,
        target: np.ndarray,
        seen: np.ndarray,
        volume: int,
        n_unknowns: int,
        with_errors: bool,
    ) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Return one volume's normal matrix, right-hand side, correlation and standard errors.

        The image gradients are taken from the target, so the volume's noise cannot bias the fit.
        """
        # The rows hold the Jacobian, and then a constant, the target and the residual.
        unknowns = slice(n_unknowns)
        constant, predicted, residual = range(n_unknowns, n_unknowns + 3)
        rows = np.empty((n_unknowns + 3, len(self._used)), np.float32)
        _gather(moved, target, seen, self._neighbours, self._spans, self._to_world, rows)
        _add_movements(self._eddy_terms, self._phase_axes[volume], rows)
        products = (rows @ rows.T).astype(float)

        # Regress out an offset of the intensity.
        n_seen = max(products[constant, constant], 1)
        products -= np.outer(products[constant], products[constant]) / n_seen
        target_power = products[predicted, predicted]
        cross_power = products[predicted, residual]
        volume_power = target_power + 2 * cross_power + products[residual, residual]
        errors = np.zeros(N_RIGID)
        if not target_power * volume_power > 0:
            return np.zeros((n_unknowns, n_unknowns)), np.zeros(n_unknowns), 0.0, errors
        correlation = (target_power + cross_power) / np.sqrt(target_power * volume_power)

        # Regress out a gain.
        products -= np.outer(products[predicted], products[predicted]) / target_power
        excess_gain = cross_power / target_power
        gain = max(1 + excess_gain, _MIN_GAIN)
        normal = products[unknowns, unknowns] * gain**2
        vector = -products[unknowns, residual] * gain
        if with_errors:
            scores = rows[:N_RIGID] * (rows[residual] - excess_gain * rows[predicted]) * gain
            errors = self._standard_errors(normal[:N_RIGID, :N_RIGID], scores)

        misfit = max(products[residual, residual], 1e-8 * target_power)
        variance = _POINTS_PER_SAMPLE * misfit / seen.sum()
        return normal / variance, vector / variance, correlation, errors

    def _standard_errors(self, normal: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return sandwich estimates of the errors, from how much the blocks of points disagree."""
        by_block = np.array([np.bincount(self._blocks, score) for score in scores])
        return np.linalg.norm(np.linalg.pinv(normal, hermitian=True) @ by_block, axis=1)


def _downsample(series: np.ndarray, steps: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Blur each volume for a lattice that is ``steps`` voxels apart, and drop needless voxels.

    Return the volumes, and the matrix from the voxels of the series to theirs.
    """
    strides = np.maximum(steps / _OVERSAMPLING, 1).astype(int)
    starts = (np.array(series.shape[:3]) - 1) % strides // 2  # this centres what is kept
    kept = tuple(slice(start, None, stride) for start, stride in zip(starts, strides, strict=True))
    to_stored = np.diag([*(1 / strides), 1])
    to_stored[:3, 3] = -starts / strides

    def blur(volume: int) -> np.ndarray:
        return np.asfortranarray(smooth(series[..., volume], _BLUR * steps)[kept])

    return parallel_map(blur, range(series.shape[3])), to_stored


def _neighbours(used: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return what finite differences need, at some flat indices of a lattice.

    The first array is points × 7: each point, and then its two neighbours along each axis. The
    second is points × 3: one over the distance between those two. At an edge, the point itself
    takes the place of the missing neighbour.
    """
    indices = [used]
    spans = []
    for axis, position in enumerate(np.unravel_index(used, shape)):
        stride = int(np.prod(shape[axis + 1 :]))
        has_previous = position > 0
        has_next = position < shape[axis] - 1
        indices += [used - stride * has_previous, used + stride * has_next]
        spans.append(np.where(has_previous & has_next, 0.5, 1))
    return np.column_stack(indices).astype(np.uint32), np.column_stack(spans).astype(np.float32)


@kernel
def _gather(
    moved: np.ndarray,
    target: np.ndarray,
    seen: np.ndarray,
    neighbours: np.ndarray,
    spans: np.ndarray,
    to_world: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill the first three rows with the target's slope; the last with one, it and the residual."""
    last = len(rows) - 1
    for n in range(len(seen)):
        at, weight = neighbours[n], np.float32(seen[n])
        i = weight * spans[n, 0] * (target[at[2]] - target[at[1]])
        j = weight * spans[n, 1] * (target[at[4]] - target[at[3]])
        k = weight * spans[n, 2] * (target[at[6]] - target[at[5]])
        for axis in range(3):
            rows[axis, n] = to_world[axis, 0] * i + to_world[axis, 1] * j + to_world[axis, 2] * k
        rows[last - 2, n], rows[last - 1, n] = weight, weight * target[at[0]]
        rows[last, n] = weight * (moved[at[0]] - target[at[0]])


@kernel
def _add_movements(terms: np.ndarray, phase_axis: np.ndarray, rows: np.ndarray) -> None:
    """Fill the rows between: what each turn, and then each eddy current, does to the target."""
    for axis in range(3):
        first, second, turn = (axis + 1) % 3, (axis + 2) % 3, rows[3 + axis]
        a, b, along_a, along_b = terms[first], terms[second], rows[first], rows[second]
        for n in range(len(turn)):
            turn[n] = a[n] * along_b[n] - b[n] * along_a[n]
    x, y, z, (p, q, r) = rows[0], rows[1], rows[2], phase_axis
    for unknown in range(N_RIGID, len(rows) - 3):
        term, row = terms[unknown - N_RIGID], rows[unknown]
        for n in range(len(row)):
            row[n] = (p * x[n] + q * y[n] + r * z[n]) * term[n]
