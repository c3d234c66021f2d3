"""Non-linear refinement of an alignment, by diffeomorphic demons (Vercauteren et al. 2009)."""

import numpy as np

from hydiprep.anatomy.registration.affine import Channels
from hydiprep.numerics.alignment import world_gradient
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.filters import smooth
from hydiprep.numerics.grid import transform_points
from hydiprep.numerics.sampling import sample_stack

# The blurs of each update and of the whole field, in lattice steps. Wider ones give a smoother
# warp, which follows less of the anatomy.
_FLUID, _ELASTIC = 1.5, 0.8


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
        The scan and the template, in like contrasts.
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
    caution = np.float32(1 / grid.zooms.min() ** 2)  # no step is longer than half a lattice step
    targets = [np.ascontiguousarray(volume) for volume in fixed.volumes]

    def pull(pair: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        target, values = pair
        # The template's edges alone: the scan's would shrink a lesion that the template lacks.
        misfit, slope = target - values, world_gradient(values, grid.affine)
        return misfit * slope, np.sum(slope**2, axis=0) + caution * (misfit**2 + 0.003)

    to_stored = np.linalg.inv(grid.affine)[[2, 1, 0, 3]]  # the arrays here are in C order

    for _ in range(iterations):
        where = transform_points(matrix, points + shift)
        warped = moving.at(where)
        forces, weights = zip(*parallel_map(pull, zip(targets, warped, strict=True)), strict=True)
        trusted = 1 if trust is None else trust.at(where)[:, None]
        steps = np.sum(np.array(forces) * trusted, axis=0) / np.sum(weights, axis=0)
        updates = np.array(parallel_map(lambda step: 2 * smooth(step.T, _FLUID).T, steps))
        # Composing small steps, rather than adding them, keeps the warp from folding.
        composed = sample_stack(shift, points + updates, to_stored) + updates
        shift = np.array(parallel_map(lambda part: smooth(part.T, _ELASTIC).T, composed))
    return Channels(grid, [np.asfortranarray(component) for component in shift])
