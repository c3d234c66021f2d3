"""Flipped or swapped gradient axes, found from the coherence of fibres (Schilling et al. 2019).

With the right table, a step along a fibre leads to a voxel whose fibre runs the same way.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.acquisition.gradient_files import image_to_world
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.numerics import shapes
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid
from hydiprep.numerics.sampling import inside, sample_linear

_MOST_POINTS = 6000  # bounds the time, since each voxel is scored for 24 tables
_LEAST_POINTS = 200  # in the most anisotropic quarter; with fewer, the check is undecided
_STEP = 1 / 22  # of the brain's length; a step must reach other voxels, but stay in the bundle
_LEAST_FA = 0.15  # of the most anisotropic quarter; under it, artefacts would pass for fibres
_LEAST_REACHED = 0.15  # of a voxel's own squared FA; where a step finds less, it left the fibres
_SYMMETRIC = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])  # a 3 × 3 matrix from its lower triangle
_CERTAINTY = 5.0  # standard errors by which another table must win
_LEAST_LEAD = 2.0  # and by which the given one must, which is the likelier from the start


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """The order and signs of the gradient axes under which fibres are most coherent.

    ``axes`` and ``correction`` both say "no change" unless another table wins clearly.

    Parameters
    ----------
    axes : str
        The best table in the bvec file's own axes, such as ``-x y z``. The given one is ``x y z``.
    correction : ndarray, shape (3, 3)
        Takes the given vectors to those of the best table, in world axes.
    margin : float
        By how many standard errors the given table beats the best other one. It is negative if the
        other is better, and 0 if nothing could be measured.

    Examples
    --------
    >>> check = GradientCheck("-x y z", np.diag([-1.0, 1.0, 1.0]), margin=-8.0)
    >>> check.passed, check.decided
    (False, True)
    >>> check.fix(Gradients([1000], [[0.6, 0.8, 0]])).bvecs.round(1).tolist()
    [[-0.6, 0.8, 0.0]]
    """

    axes: str
    correction: np.ndarray
    margin: float

    @property
    def passed(self) -> bool:
        """Whether no other table is clearly better than the given one. See also `decided`."""
        return self.axes == "x y z"

    @property
    def decided(self) -> bool:
        """Whether one table won clearly. Too few or too weak fibres leave a tie."""
        return not self.passed or self.margin > _LEAST_LEAD

    def fix(self, gradients: Gradients) -> Gradients:
        """Return the gradients with ``correction`` applied to their directions."""
        return replace(gradients, bvecs=gradients.bvecs @ self.correction.T)


def unmet_requirement(shape: tuple[int, ...]) -> str | None:
    return shapes.too_small(shape)


def check_gradients(
    series: np.ndarray, gradients: Gradients, grid: Grid, mask: np.ndarray
) -> GradientCheck:
    """Look for flipped or swapped gradient axes, by scoring all 24 orders and signs.

    Parameters
    ----------
    series : ndarray, shape (x, y, z, volumes)
    gradients : Gradients
        They must determine a tensor.
    grid : Grid
        That of the series.
    mask : ndarray of bool, shape (x, y, z)
        The brain.

    Returns
    -------
    GradientCheck
        Another table must win by five standard errors. If the mask is too small or its FA too low,
        the result is ``passed`` but not ``decided``.
    """
    core = shapes.shrink(mask, grid.zooms.max(), grid.zooms)
    if core.sum() < 4 * _LEAST_POINTS:
        return GradientCheck("x y z", np.eye(3), 0.0)
    tensor = quick_tensor(shapes.voxels_in(series, core), gradients)
    fa, v1 = tensor["fa"], tensor["v1"]
    power = fa**2
    # Outer products interpolate without regard to a direction's sign.
    pairs = [(i, j) for i in range(3) for j in range(i + 1)]
    dyads = np.zeros((*grid.shape, len(pairs)), np.float32, order="F")
    dyads[core] = np.column_stack([power * v1[:, i] * v1[:, j] for i, j in pairs])
    strongest = np.argsort(-fa, kind="stable")[: len(fa) // 4]
    chosen = strongest[:: 1 + len(strongest) // _MOST_POINTS]
    if np.median(fa[chosen]) < _LEAST_FA:
        return GradientCheck("x y z", np.eye(3), 0.0)
    voxels, axes = np.argwhere(core)[chosen].T, v1[chosen].T
    step = max(_STEP * shapes.brain_length(mask, grid.zooms), 1.5 * grid.zooms.min())
    to_voxels = step * np.linalg.inv(grid.affine[:3, :3])

    def agreement(correction: np.ndarray) -> np.ndarray:
        """Return two measures of how well the fibres one step either way continue each one.

        The share of their anisotropy that lies along it shows a step out of a bundle. The turn of
        their axis shows a step across a fan, which that share is too coarse for.
        """
        along, total, turn = np.zeros((3, len(chosen)))
        for sign in (1, -1):
            reached = voxels + sign * to_voxels @ correction @ axes
            found = np.array([sample_linear(dyad, reached) for dyad in np.moveaxis(dyads, 3, 0)])
            found *= inside(reached, grid.shape)
            pulled = np.einsum("ijn,jn->in", found[_SYMMETRIC], axes)
            own, trace = np.sum(pulled * axes, axis=0), found[0] + found[2] + found[5]
            along, total = along + own, total + trace
            strength = own - (trace - own) / 2
            across = np.sum(pulled**2, axis=0) - own**2
            # A step out of the slab or into cortex says nothing of the turn.
            turn += (
                across / np.where(strength > _LEAST_REACHED * power[chosen], strength, np.nan) ** 2
            )
        return np.array([along / np.where(total > 0, total, np.nan), -turn])

    frame = image_to_world(grid.affine)
    candidates = {name: frame @ matrix @ frame.T for name, matrix in rearrangements().items()}
    scores = dict(zip(candidates, parallel_map(agreement, candidates.values()), strict=True))
    given = scores.pop("x y z")
    leads = {name: _lead(given, score) for name, score in scores.items()}
    rival = min(leads, key=leads.__getitem__)
    margin = float(leads[rival])
    best = rival if margin < -_CERTAINTY else "x y z"
    return GradientCheck(best, candidates[best], margin)


def _lead(given: np.ndarray, rival: np.ndarray) -> float:
    """Return by how many standard errors the given table wins, from two measures × voxels.

    Each voxel has one vote, so that the few at a bundle's border do not outweigh the rest. Real
    bundles bend, so the turn is asked only where the share leaves a doubt.
    """
    votes = np.nan_to_num(np.sign(given - rival))
    share, turn = votes.sum(axis=1) / np.sqrt(np.maximum(np.abs(votes).sum(axis=1), 1))
    return float(share if abs(share) > _CERTAINTY else (share + turn) / np.sqrt(2))


def rearrangements() -> dict[str, np.ndarray]:
    """Return the 24 matrices by name. Flipping two axes equals flipping the third."""
    found = {}
    for order in permutations(range(3)):
        for flipped in (None, 0, 1, 2):
            signs = [-1 if row == flipped else 1 for row in range(3)]
            names = [
                ("-" if sign < 0 else "") + "xyz"[axis]
                for sign, axis in zip(signs, order, strict=True)
            ]
            found[" ".join(names)] = np.diag(signs) @ np.eye(3)[list(order)]
    return found
