"""Aligning each volume to its prediction from all the others."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_linear, sample_nearest, smooth
from hydiprep.preproc.bands import bands
from hydiprep.preproc.eddy import N_CURVED, N_LINEAR, N_RIGID, Equations, constrain_eddy
from hydiprep.preproc.geometry import Field, Geometry, Probe
from hydiprep.preproc.pose import PRODUCTS, Motion, world_axes

_LEAST_CORRELATION = 0.1  # with its prediction; under it, a volume's registration has failed
_DAMPING = 0.8  # every volume and its target move at once, which would overshoot
_BLUR = 0.45  # of the spacing; without it, finer detail would alias on the lattice
_MOST_MOTION = 0.2  # of the brain's length; a larger estimate counts as a failed registration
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
        self._eddy_terms = np.vstack([self._offsets, first * second / np.float32(self._radius)])
        blocks = np.array(np.unravel_index(self._used, self._lattice.shape)) // _BLOCK
        self._blocks = np.ravel_multi_index(tuple(blocks), blocks.max(axis=1) + 1)
        self._axes = world_axes(grid, phase).astype(np.float32)
        self._strides = np.maximum(steps / 1.2, 1).astype(int)
        thin = tuple(
            slice((n - 1) % s // 2, None, s) for n, s in zip(grid.shape, self._strides, strict=True)
        )
        self._origin = np.array([[piece.start] for piece in thin], np.float32)
        self._volumes = parallel_map(
            lambda k: np.asfortranarray(smooth(series[..., k], _BLUR * steps)[thin]),
            range(series.shape[3]),
        )

    def compare(self, motion: Motion, predictor: np.ndarray, *, review: bool = False) -> Comparison:
        """Compare all volumes. A ``review`` adds second-order terms and standard errors."""
        n_unknowns = N_CURVED if review or motion.curvature is not None else N_LINEAR
        geometry = motion.geometry(self._grid, self._phase, self._field)
        everyone = range(len(predictor))
        sampled = parallel_map(lambda k: self._sample(geometry, k), everyone)
        moved, seen = map(np.array, zip(*sampled, strict=True))
        targets = predictor @ moved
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
            sampled = parallel_map(partial(self._sample, geometry), range(len(predictor)))
            moved, seen = map(np.array, zip(*sampled, strict=True))
            residuals.append((moved - predictor @ moved)[:, self._used])
            common &= seen & (seen.mean(axis=0) > 0.7)
        before, after = (np.sum(own**2 * common, axis=1) + 1e-30 for own in residuals)
        return np.log(before / after)

    def _sample(self, geometry: Geometry, volume: int) -> tuple[np.ndarray, np.ndarray]:
        voxels = self._probe.locate(geometry, volume)
        # The blur is one-sided in the outermost voxels, so they are not trusted.
        seen = inside(voxels, self._grid.shape, margin=-0.9)[self._used]
        voxels -= self._origin
        voxels /= self._strides[:, None].astype(np.float32)
        values = sample_linear(self._volumes[volume], voxels)
        image = (values * self._probe.stretch(geometry, volume)).reshape(self._lattice.shape)
        # Anisotropy that is mispredicted over a whole tract would pass for rotation. Edges do not.
        return (image - ndimage.uniform_filter(image, 3, mode="nearest")).ravel(), seen

    def _slope(self, image: np.ndarray) -> np.ndarray:
        slope = alignment.world_gradient(image.reshape(self._lattice.shape), self._lattice.affine)
        return slope.reshape(3, -1).take(self._used, axis=1)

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
        slope, errors = self._slope(target), np.zeros(N_RIGID)
        rows = np.empty((n + 3, len(self._used)), np.float32)
        rows[:N_RIGID] = alignment.rigid_jacobian(slope, self._offsets)
        rows[N_RIGID:n] = self._axes[volume] @ slope * self._eddy_terms[: n - N_RIGID]
        one, predicted, residual = n, n + 1, n + 2
        rows[one], rows[predicted], rows[residual] = 1, target[self._used], moved[self._used]
        rows[residual] -= rows[predicted]
        rows *= seen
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
