"""Non-linear refinement of an alignment, by diffeomorphic demons (Vercauteren et al. 2009)."""

import numpy as np

from hydiprep.anatomy.registration.affine import Channels
from hydiprep.numerics.alignment import world_gradient
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import transform_points
from hydiprep.numerics.sampling import sample_stack

# The σ of the Gaussians that smooth each update and the whole field, in voxels of the current
# level. Wider ones give a smoother warp, which follows less of the anatomy.
_UPDATE_SIGMA = 1.5
_FIELD_SIGMA = 0.8
# This is added to the squared misfit, so that flat regions that match do not divide by zero.
_MISFIT_FLOOR = 0.003


def refine_warp(
    fixed: Channels,
    moving: Channels,
    matrix: np.ndarray,
    start: Channels | None,
    iterations: int,
    trust: Channels | None = None,
) -> Channels:
    """Return u, in mm, such that ``fixed`` at x matches ``moving`` at matrix · (x + u).

    Parameters
    ----------
    fixed, moving : Channels
        The scan and the template, with similar contrasts.
    matrix : array (4, 4)
        The affine from the scan to the template.
    start : Channels or None
        The u of a coarser level.
    iterations : int
        The number of updates.
    trust : Channels, optional
        For each channel, a weight from 0 to 1 in the template's space. Where it is 0 the images
        exert no force, and the warp follows its surroundings.

    Returns
    -------
    Channels
        The three components of u on the grid of ``fixed``.
    """
    grid = fixed.grid
    points = grid.points()
    shift = np.zeros_like(points) if start is None else start.at(points)
    targets = [np.ascontiguousarray(volume) for volume in fixed.volumes]
    to_array_index = np.linalg.inv(grid.affine)[[2, 1, 0, 3]]  # These arrays are in C order.
    # With this damping, no demons step is longer than half a voxel.
    damping = np.float32(1 / grid.zooms.min() ** 2)

    def demons_force(pair: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the numerator and the denominator of one channel's step."""
        target, values = pair
        misfit = target - values
        # Use only the template's gradient. The scan's would shrink a lesion.
        slope = world_gradient(values, grid.affine)
        denominator = np.sum(slope**2, axis=0) + damping * (misfit**2 + _MISFIT_FLOOR)
        return misfit * slope, denominator

    for _ in range(iterations):
        positions = transform_points(matrix, points + shift)
        pairs = zip(targets, moving.at(positions), strict=True)
        forces, denominators = zip(*parallel_map(demons_force, pairs), strict=True)
        weights = 1 if trust is None else trust.at(positions)[:, None]
        steps = np.sum(np.array(forces) * weights, axis=0) / np.sum(denominators, axis=0)
        updates = np.array(parallel_map(_smooth_update, steps))
        # Composing small steps, rather than adding them, keeps the warp from folding.
        composed = sample_stack(shift, points + updates, to_array_index) + updates
        shift = np.array(parallel_map(_smooth_field, composed))
    return Channels(grid, [np.asfortranarray(component) for component in shift])


def _smooth_update(component: np.ndarray) -> np.ndarray:
    """Smooth one component of a step, and double it."""
    return 2 * smooth(component.T, _UPDATE_SIGMA).T


def _smooth_field(component: np.ndarray) -> np.ndarray:
    return smooth(component.T, _FIELD_SIGMA).T
