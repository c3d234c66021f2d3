"""The result of a registration, and the checks that decide whether it can be used."""

from dataclasses import dataclass

import numpy as np

from hydiprep.anatomy.registration.affine import Channels
from hydiprep.numerics.blocks import parallel_map
from hydiprep.numerics.grid import Grid, transform_points

# A registration has failed if it breaks one of these limits.
_LEAST_DICE = 0.8  # the overlap of the two brains
_LEAST_CORRELATION = 0.45  # of the images inside the brain, before the warp
_MOST_STRAIN = 1.5  # the stretch of one axis over that of another

# The warp is inverted by a fixed-point iteration. Damping keeps it stable where the warp is steep.
_INVERSION_STEPS = 16
_INVERSION_DAMPING = 0.6
_VALUES_PER_TASK = 100_000


@dataclass(frozen=True, eq=False)
class Registration:
    """The mapping between a scan and a template, and how well they match.

    A point x of the scan lies at ``matrix @ (x + warp(x))`` in the template.

    Parameters
    ----------
    matrix : ndarray, shape (4, 4)
        The affine, from the scan's world mm to the template's.
    warp : Channels or None
        Three volumes in the scan's space: the displacement along world x, y and z, in mm. None if
        there is only the affine.
    quality : dict of str to float
        ``Dice`` is the overlap of the two brains within the field of view. ``AffineCorrelation``
        and ``Correlation`` are those of the images inside the brain, before and after the warp.
    failure : str or None
        Why the registration failed. If there is a reason, do not use the result.

    Examples
    --------
    >>> registration = Registration(np.diag([2.0, 2.0, 2.0, 1.0]), None, {}, None)
    >>> registration.to_template(np.array([1.0, 2.0, 3.0])).tolist()
    [2.0, 4.0, 6.0]
    >>> registration.from_template(np.array([2.0, 4.0, 6.0])).tolist()
    [1.0, 2.0, 3.0]
    """

    matrix: np.ndarray
    warp: Channels | None
    quality: dict[str, float]
    failure: str | None

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Return where points of the scan lie in the template. Both are (3, ...), in world mm."""
        if self.warp:
            points = points + self.warp.at(points)
        return transform_points(self.matrix, points)

    def from_template(self, points: np.ndarray) -> np.ndarray:
        """Return where points of the template lie in the scan. Both are (3, ...), in world mm."""
        warped = transform_points(np.linalg.inv(self.matrix), points)
        warp = self.warp
        if warp is None:
            return warped

        def invert(goal: np.ndarray) -> np.ndarray:
            """Solve x + warp(x) = goal for x."""
            estimate = goal
            for _ in range(_INVERSION_STEPS):
                error = goal - warp.at(estimate) - estimate
                estimate = estimate + _INVERSION_DAMPING * error
            return estimate

        n_tasks = 1 + warped.size // _VALUES_PER_TASK
        parts = np.array_split(warped.reshape(3, -1), n_tasks, axis=1)
        return np.hstack(parallel_map(invert, parts)).reshape(warped.shape)


def assess_registration(
    matrix: np.ndarray,
    warp: Channels | None,
    mask: np.ndarray,
    grid: Grid,
    template_brain: Channels,
    *,
    affine_correlation: float,
    correlation: float,
) -> Registration:
    """Return the registration with its quality figures, and the reason if it has failed."""
    positions = Registration(matrix, warp, {}, None).to_template(grid.points())
    covered = template_brain.at(positions)[0] > 0.5
    dice = float(2 * np.sum(covered & mask) / (covered.sum() + mask.sum()))
    quality = {"Dice": dice, "AffineCorrelation": affine_correlation, "Correlation": correlation}
    return Registration(matrix, warp, quality, _failure(matrix, dice, affine_correlation))


def _failure(matrix: np.ndarray, dice: float, affine_correlation: float) -> str | None:
    largest, _, smallest = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if dice < _LEAST_DICE:
        return f"the brain overlaps the template's by a Dice of only {dice:.2f}"
    if affine_correlation < _LEAST_CORRELATION:
        return f"its inside correlates with the template's by only {affine_correlation:.2f}"
    if np.linalg.det(matrix) < 0:
        return "the fit mirrors the brain"
    if largest > _MOST_STRAIN * smallest:
        return f"the fit stretches one axis {largest / smallest:.1f} times as much as another"
    return None
