"""Aligning each volume to its prediction from all the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.filters import box_mean, smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.kernels import kernel
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest
from hydiprep.preproc.bands import bands
from hydiprep.preproc.geometry import Field, Geometry, Probe
from hydiprep.preproc.motion.eddy import N_CURVED, N_LINEAR, N_RIGID, Equations, constrain_eddy
from hydiprep.preproc.motion.pose import PRODUCTS, Motion, world_axes

_LEAST_CORRELATION = 0.1  # with its prediction; under it, a volume's registration has failed
_DAMPING = 0.8  # every volume and its target move at once, which would overshoot
_BLUR = 0.45  # of the spacing; without it, finer detail would alias on the lattice
_MOST_MOTION = 0.2  # of the brain's length; a larger estimate counts as a failed registration
_PART = 8192  # lattice points that one thread predicts at a time
_BLOCK = 5  # lattice points along the side of a block; errors in different blocks are independent


class Comparison(NamedTuple):
    """How each volume differs from its prediction."""

    equations: Equations
    correlations: np.ndarray
    errors: np.ndarray  # volumes × 6: the rigid parameters' standard errors, if asked for


def head_lattice(grid: Grid, mask: np.ndarray, spacing: float) -> tuple[Grid, np.ndarray]:
    """Return a grid over the head that is no finer than the image, and its points in voxels."""
    box = shapes.bounding_box(shapes.surroundings(mask, grid.zooms, 0.03))
    return grid.lattice(np.maximum(spacing / grid.zooms, 1), box)


class VolumeAligner:
    """The series blurred to one resolution, and a lattice of points over the head."""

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
        self._grid, self._phase, self._field = grid, phase, field
        self._lattice, points = head_lattice(grid, mask, spacing)
        steps = self._lattice.zooms / grid.zooms
        region = shapes.surroundings(mask, grid.zooms, 0.03)
        self._probe = Probe(points.reshape(3, -1), field)
        self._used = np.flatnonzero(sample_nearest(region, points))
        world = transform_points(grid.affine, self._probe.points[:, self._used])
        self._offsets = world - centre[:, None].astype(np.float32)
        self._radius = shapes.brain_length(mask, grid.zooms) / 2
        first, second = (self._offsets[axes] for axes in PRODUCTS)
        self._eddy_terms = np.ascontiguousarray(
            np.vstack([self._offsets, first * second / np.float32(self._radius)])
        )
        blocks = np.array(np.unravel_index(self._used, self._lattice.shape)) // _BLOCK
        self._blocks = np.ravel_multi_index(tuple(blocks), blocks.max(axis=1) + 1)
        self._axes = world_axes(grid, phase).astype(np.float32)
        self._strides = np.maximum(steps / 1.2, 1).astype(int)
        thin = tuple(
            slice((n - 1) % s // 2, None, s) for n, s in zip(grid.shape, self._strides, strict=True)
        )
        self._to_thinned = np.diag([*1 / self._strides, 1])
        self._to_thinned[:3, 3] = [-piece.start / piece.step for piece in thin]
        self._neighbours, self._spans = _neighbours(self._used, self._lattice.shape)
        self._to_world = np.linalg.inv(self._lattice.affine[:3, :3]).T.astype(np.float32, "C")
        self._volumes = parallel_map(
            lambda k: np.asfortranarray(smooth(series[..., k], _BLUR * steps)[thin]),
            range(series.shape[3]),
        )

    def compare(self, motion: Motion, predictor: np.ndarray, *, review: bool = False) -> Comparison:
        """Compare all volumes. A ``review`` adds second-order terms and standard errors."""
        n_unknowns = N_CURVED if review or motion.curvature is not None else N_LINEAR
        geometry = motion.geometry(self._grid, self._phase, self._field)
        everyone = range(len(predictor))
        moved, targets, seen = self._sample_all(geometry, predictor)
        # Compare only where the volume, and most of what predicts it, is in view.
        seen &= seen.mean(axis=0) > 0.7
        systems = parallel_map(
            lambda k: self._compare_volume(moved[k], targets[k], seen[k], k, n_unknowns, review),
            everyone,
        )
        normals, vectors, correlations, errors = map(np.array, zip(*systems, strict=True))
        return Comparison(Equations(normals, vectors), correlations, errors)

    def improve(
        self,
        motion: Motion,
        gradients: Gradients,
        predictor: np.ndarray,
        length: float,
        judge: bool,
    ) -> Motion:
        equations, correlations, _ = self.compare(motion, predictor)
        groups = bands(gradients)
        failed = alignment.reach(motion.parameters, length) > _MOST_MOTION * length
        failed |= correlations < (_LEAST_CORRELATION if judge else -1)
        failed[groups[0][0]] = False
        equations.normals[failed], equations.vectors[failed] = 0, 0
        eddy = motion.parameters[:, N_RIGID:]
        if motion.curvature is not None:
            eddy = np.hstack([eddy, motion.curvature * self._radius])
        updates = constrain_eddy(equations, eddy, gradients, self._phase, groups)
        sound = [group[~failed[group]] for group in groups if not failed[group].all()]
        for group in sound:
            # What the whole band shares is not seen by comparing its volumes with each other.
            updates[group, :6] -= updates[group, :6].mean(axis=0)
            updates[group, :6] *= _DAMPING * (1 - 1 / len(group))
        parameters = motion.parameters + updates[:, :N_LINEAR]
        parameters[groups[0], :6] -= parameters[groups[0][0], :6].copy()
        if motion.curvature is not None:
            curvature = motion.curvature + updates[:, N_LINEAR:] / self._radius
            motion = replace(motion, curvature=curvature)
        return replace(motion, parameters=parameters, failed=failed, withheld=()).fill_failed()

    def gain_in_fit(self, motion: Motion, other: Motion, predictor: np.ndarray) -> np.ndarray:
        """Return the log of each volume's misfit under ``other``, over that under ``motion``."""
        residuals, common = [], np.ones((len(predictor), len(self._used)), bool)
        for own in (other, motion):
            geometry = own.geometry(self._grid, self._phase, self._field)
            moved, targets, seen = self._sample_all(geometry, predictor)
            residuals.append((moved - targets).take(self._used, axis=1))
            common &= seen & (seen.mean(axis=0) > 0.7)
        before, after = (np.sum(own**2 * common, axis=1) + 1e-30 for own in residuals)
        return np.log(before / after)

    def _sample_all(self, geometry: Geometry, predictor: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each volume's detail on the lattice, its prediction, and what of it is in view."""
        moved, targets = np.empty((2, len(predictor), self._probe.points.shape[1]), np.float32)
        seen = np.empty((len(predictor), len(self._used)), bool)

        def sample(volume: int) -> None:
            voxels = self._probe.locate(geometry, volume)
            # The blur is one-sided in the outermost voxels, so they are not trusted.
            seen[volume] = inside(voxels, self._grid.shape, margin=-0.9).take(self._used)
            values = sample_linear(self._volumes[volume], voxels, self._to_thinned)
            values *= self._probe.stretch(geometry, volume)
            # Anisotropy that is mispredicted over a whole tract would pass for rotation, but edges
            # do not.
            blurred = box_mean(values.reshape(self._lattice.shape).T).T
            np.subtract(values, blurred.ravel(), out=moved[volume])

        parallel_map(sample, range(len(predictor)))
        parts = [np.s_[:, k : k + _PART] for k in range(0, moved.shape[1], _PART)]
        parallel_map(lambda part: np.matmul(predictor, moved[part], out=targets[part]), parts)
        return moved, targets, seen

    def _compare_volume(
        self,
        moved: np.ndarray,
        target: np.ndarray,
        seen: np.ndarray,
        volume: int,
        n: int,
        with_errors: bool,
    ) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Return one volume's part of a `Comparison`, for ``n`` unknowns.

        The slopes are the target's, so the volume's own noise cannot bias the fit.
        """
        rows, errors = np.empty((n + 3, len(self._used)), np.float32), np.zeros(N_RIGID)
        one, predicted, residual = n, n + 1, n + 2
        _gather(moved, target, seen, self._neighbours, self._spans, self._to_world, rows)
        _add_movements(self._eddy_terms, self._axes[volume], rows)
        products = (rows @ rows.T).astype(float)
        # Take out an offset and a gain.
        products -= np.outer(products[one], products[one]) / max(products[one, one], 1)
        (power, cross), misfit = products[predicted, predicted:], products[residual, residual]
        spread = power * (power + 2 * cross + misfit)
        if not spread > 0:
            return np.zeros((n, n)), np.zeros(n), 0.0, errors
        products -= np.outer(products[predicted], products[predicted]) / power
        gain = max(1 + cross / power, 0.3)
        # Blurred neighbours are not independent: count about one point in twenty.
        variance = 20 * max(products[residual, residual], 1e-8 * power) / seen.sum()
        normal, vector = products[:n, :n] * gain**2, -products[:n, residual] * gain
        if with_errors:
            scores = rows[:N_RIGID] * (rows[residual] - cross / power * rows[predicted]) * gain
            errors = self._standard_errors(normal[:N_RIGID, :N_RIGID], scores)
        return normal / variance, vector / variance, (power + cross) / np.sqrt(spread), errors

    def _standard_errors(self, normal: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the errors that follow from how much the blocks of a volume disagree."""
        by_block = np.array([np.bincount(self._blocks, score) for score in scores])
        return np.linalg.norm(np.linalg.pinv(normal, hermitian=True) @ by_block, axis=1)


def _neighbours(used: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each point with its six neighbours, and one over the steps between each pair."""
    places, spans = [used], []
    for axis, index in enumerate(np.unravel_index(used, shape)):
        stride, back, ahead = int(np.prod(shape[axis + 1 :])), index > 0, index < shape[axis] - 1
        places += [used - stride * back, used + stride * ahead]
        spans.append(np.where(back & ahead, 0.5, 1))
    return np.column_stack(places).astype(np.uint32), np.column_stack(spans).astype(np.float32)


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
