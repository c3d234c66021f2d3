"""The off-resonance field, from two b0s with opposite phase encoding.

The field is the smooth one under which the two images agree once each is unwarped and modulated
by its Jacobian (Andersson et al. 2003; Ruthotto et al. 2012). It is found by Gauss-Newton steps
on ever sharper images, in turn with the head's motion between the two.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from hydiprep.errors import UsageError
from hydiprep.numerics import alignment, shapes
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import Grid, transform_points
from hydiprep.numerics.sampling import inside, sample_cubic, sample_linear
from hydiprep.preproc.bands import align_bands
from hydiprep.preproc.geometry import Geometry, resample

# The blur (of the brain's length) and the weight of smoothness, in each round.
_LEVELS = ((1 / 20, 0.3), (1 / 40, 0.2), (1 / 80, 0.1), (0, 0.1))
# Gauss-Newton steps in a round, and conjugate-gradient steps in each. The time grows with both.
_STEPS, _INNER_STEPS = 4, 12


def estimate_field(
    forward: np.ndarray,
    reverse: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    forward_phase: np.ndarray,
    reverse_phase: np.ndarray,
    *,
    covered: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the off-resonance field from two b0s of opposite phase encoding.

    Parameters
    ----------
    forward, reverse : ndarray, shape (x, y, z)
        The two b0s. Their gains may differ.
    grid : Grid
        That of both.
    mask : ndarray of bool, shape (x, y, z)
        The brain in ``forward``.
    forward_phase, reverse_phase : ndarray, shape (3,)
        The `phase_vector` of each, in voxels per Hz.
    covered : ndarray of bool, shape (x, y, z), optional
        Where both have data; by default, everywhere. Elsewhere the field is carried on smoothly.

    Returns
    -------
    field : ndarray, shape (x, y, z)
        In Hz, for the head's position in ``forward``.
    motion : ndarray, shape (4, 4)
        The head's rigid motion from ``forward`` to ``reverse``, in world mm. A shift along the
        phase axis cannot be told from a constant field, and is part of ``field``.

    Raises
    ------
    UsageError
        If the phase encodings are not opposite along one axis.
    """
    axis = int(np.abs(forward_phase).argmax())
    if not forward_phase[axis] * reverse_phase[axis] < 0:
        raise UsageError("the two images must have opposite phase encoding along one axis")
    ratio = float(reverse_phase[axis] / forward_phase[axis])
    region = shapes.surroundings(mask, grid.zooms, 0.08)
    box = shapes.bounding_box(region)
    covered = np.ones(grid.shape, bool) if covered is None else covered
    region, level = region & covered, np.median(forward[mask & covered])
    # Distortion moves signal but keeps its sum, so the sums give the difference in gain.
    images = forward / level, reverse * (forward[region].sum() / reverse[region].sum() / level)
    voxels = np.mgrid[box].astype(np.float32)
    world = transform_points(grid.affine, voxels)
    centre = world.mean(axis=(1, 2, 3), dtype=float)
    offsets = (world - centre[:, None, None, None]).reshape(3, -1)
    # A shift along the phase axis cannot be told from an even field, and is left to the field.
    free = np.eye(6)[1:]
    free[:2, :3] = np.linalg.svd(grid.affine[None, :3, axis])[2][1:]
    stiffness = np.append(np.delete(grid.zooms[axis] / grid.zooms, axis), 1) ** 2
    length = shapes.brain_length(mask, grid.zooms)

    rigid, faces = np.zeros(6), None
    for blur, smoothness in _LEVELS:
        first, second = (smooth(image, blur * length / grid.zooms) for image in images)
        for _ in range(_STEPS):
            motion = alignment.rigid_matrix(rigid, centre)
            where = transform_points(np.linalg.solve(grid.affine, motion), world)
            known = covered[box] & (sample_linear(covered, where) > 0.9)
            moved = sample_cubic(second, where)
            pair = _Pair(first[box], moved, known, axis, ratio, smoothness * stiffness)
            faces = pair.improve(faces)
            one, other = pair.corrected(faces)
            if blur < 1 / 30:
                seen = (inside(where, grid.shape, margin=-1) & mask[box] & known).ravel()
                slope = alignment.world_gradient((one + other) / 2, grid.affine).reshape(3, -1)
                jacobian = free @ alignment.rigid_jacobian(slope[:, seen], offsets[:, seen])
                rigid += (
                    alignment.step_towards(
                        one.reshape(1, -1)[:, seen], other.ravel()[seen], jacobian
                    )[0]
                    @ free
                )
    assert faces is not None
    field = np.moveaxis(faces[..., 1:] + faces[..., :-1], 2, axis) / (2 * forward_phase[axis])
    margins = [(piece.start, n - piece.stop) for piece, n in zip(box, grid.shape, strict=True)]
    return np.pad(field, margins, mode="edge").astype(np.float32), alignment.rigid_matrix(
        rigid, centre
    )


def move_onto(
    b0: np.ndarray, blips: list[np.ndarray], grid: Grid, mask: np.ndarray
) -> list[np.ndarray]:
    """Move images together so that the first lies on ``b0``, whose phase encoding it shares.

    A field map is taken minutes from the series, and its field lies where the head was then.
    """
    if alignment.correlation(b0[mask], blips[0][mask]) > 0.9999:
        return blips
    points, parameters = grid.points(), np.zeros(6)
    centre = points[:, mask].mean(axis=1, dtype=float)
    moved, seen = blips, np.ones(grid.shape, bool)
    for coarse in (True, False):
        parameters += align_bands([b0, moved[0]], grid, mask, seen, centre, coarse)[0][1]
        where = transform_points(
            np.linalg.solve(grid.affine, alignment.rigid_matrix(parameters, centre)), points
        )
        moved, seen = [sample_cubic(blip, where) for blip in blips], inside(where, grid.shape)
    return moved


def unwarp(image: np.ndarray, field: np.ndarray, phase: np.ndarray, grid: Grid) -> np.ndarray:
    return resample(image[..., None], Geometry(grid, np.eye(4)[None], phase[None], field))[..., 0]


def carry_field(
    field: np.ndarray, own: np.ndarray, head: np.ndarray, grid: Grid, mask: np.ndarray
) -> np.ndarray:
    """Move a field from where the unwarped b0 ``own`` has the head to where ``head`` has it."""
    return move_onto(head, [own, field], grid, mask)[1]


class _Pair:
    """Two images with the phase axis last. Displacements live on the faces between voxels."""

    def __init__(
        self,
        first: np.ndarray,
        second: np.ndarray,
        known: np.ndarray,
        axis: int,
        ratio: float,
        weights: np.ndarray,
    ) -> None:
        self._known = np.moveaxis(known, axis, 2)
        self._images = [
            np.ascontiguousarray(np.moveaxis(image, axis, 2)) for image in (first, second)
        ]
        self._axis, self._signs, self._weights = axis, (1.0, ratio), weights.astype(np.float32)
        self._voxels = np.indices(self._images[0].shape, np.float32)[::-1].copy()

    def _unwarp(self, faces: np.ndarray, images: list[np.ndarray]) -> list[np.ndarray]:
        shift = (faces[..., 1:] + faces[..., :-1]) / 2
        values = []
        for image, sign in zip(images, self._signs, strict=True):
            points = self._voxels.copy()
            points[0] += sign * shift
            values.append(sample_linear(image.T, points))
        return values

    def _modulated(self, faces: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self._unwarp(faces, self._images), self._signs, strict=True)
        return [values * (1 + sign * np.diff(faces)) for values, sign in pairs]

    def corrected(self, faces: np.ndarray) -> list[np.ndarray]:
        return [np.moveaxis(image, 2, self._axis) for image in self._modulated(faces)]

    def _cost(self, faces: np.ndarray, springs: list[np.ndarray]) -> float:
        one, other = self._modulated(faces)
        bending = sum(np.sum(k * np.diff(faces, axis=axis) ** 2) for axis, k in enumerate(springs))
        return float(np.sum(self._known * (one - other) ** 2) + bending)

    def improve(self, faces: np.ndarray | None) -> np.ndarray:
        if faces is None:
            faces = np.zeros(np.add(self._images[0].shape, (0, 0, 1)), np.float32)
        ratio, stretch = self._signs[1], np.diff(faces)
        one, other = self._unwarp(faces, self._images)
        rise, fall = self._unwarp(faces, [np.gradient(image, axis=2) for image in self._images])
        residual = one * (1 + stretch) - other * (1 + ratio * stretch)
        by_shift = (rise * (1 + stretch) - ratio * fall * (1 + ratio * stretch)) / 2
        by_stretch = one - ratio * other
        lower, upper = self._known * (by_shift - by_stretch), self._known * (by_shift + by_stretch)
        # The spring along the phase axis stiffens as either image comes near to folding.
        slack = np.maximum(1 - (stretch * max(1, -ratio)) ** 2, 0.02)
        springs = [*self._weights[:2], self._weights[2] / slack]

        gradient = _laplacian(faces, springs)
        gradient[..., :-1] += lower * residual
        gradient[..., 1:] += upper * residual
        diagonal, beside = np.full_like(faces, 1e-5), np.zeros_like(faces)
        diagonal[..., :-1] += lower**2 + springs[2]
        diagonal[..., 1:] += upper**2 + springs[2]
        beside[..., :-1] = lower * upper - springs[2]
        step = _conjugate_gradients(diagonal, beside, springs[:2], -gradient)
        cost = self._cost(faces, springs)
        for scale in (1, 0.5, 0.25, 0.1):
            if self._cost(trial := faces + scale * step, springs) < cost:
                return trial
        return faces


def _laplacian(values: np.ndarray, springs: list[np.ndarray]) -> np.ndarray:
    force = np.zeros_like(values)
    for axis, spring in enumerate(springs):
        pull = np.moveaxis(spring * np.diff(values, axis=axis), axis, 0)
        np.moveaxis(force, axis, 0)[1:] += pull
        np.moveaxis(force, axis, 0)[:-1] -= pull
    return force


def _conjugate_gradients(
    diagonal: np.ndarray, beside: np.ndarray, springs: list[np.ndarray], target: np.ndarray
) -> np.ndarray:
    """Solve (tridiagonal along the phase axis + springs across it) · x = target.

    The tridiagonal part, which holds all of the data, is solved exactly as the preconditioner.
    """
    shape, off = target.shape, beside.ravel()[:-1]
    factors = lapack.spttrf(diagonal.ravel() + 2 * sum(springs), off)[:2]

    def multiply(vector: np.ndarray) -> np.ndarray:
        product = diagonal.ravel() * vector + _laplacian(vector.reshape(shape), springs).ravel()
        product[1:] += off * vector[:-1]
        product[:-1] += off * vector[1:]
        return product

    def precondition(vector: np.ndarray) -> np.ndarray:
        return lapack.spttrs(*factors, vector)[0]

    size = (target.size, target.size)
    solution, _ = cg(
        LinearOperator(size, multiply, dtype=target.dtype),
        target.ravel(),
        M=LinearOperator(size, precondition, dtype=target.dtype),
        maxiter=_INNER_STEPS,
    )
    return solution.reshape(shape)
