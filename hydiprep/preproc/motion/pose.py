"""The position of the head in each volume."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment, harmonics
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.geometry import Field, Geometry

N_RIGID, N_LINEAR, N_CURVED = 6, 9, 15  # unknowns per volume, by the order of the model
RIGID, EDDY = slice(N_RIGID), slice(N_RIGID, N_LINEAR)  # the columns of `Motion.parameters`
# The pairs of world axes in `Motion.curvature`: xx, yy, zz, xy, xz, yz.
PRODUCTS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


@dataclass(frozen=True, eq=False)
class Motion:
    """The head's position and the eddy currents in each volume, relative to the first b0.

    Parameters
    ----------
    parameters : ndarray, shape (volumes, 9)
        In world axes: a translation (mm), a rotation vector (radians), and the eddy currents'
        displacement along the phase axis (mm per mm of x, y and z from ``centre``).
    centre : ndarray, shape (3,)
        The point that rotations are about, in world mm.
    failed : ndarray of bool, shape (volumes,)
        The volumes that could not be registered. Each has the position of the nearest that could.
    withheld : tuple of str
        What was not corrected because the images did not support it, with the reason.
    curvature : ndarray, shape (volumes, 6), optional
        Second-order eddy currents, if the images show any: the displacement along the phase axis,
        in mm per mm² of xx, yy, zz, xy, xz and yz.

    Examples
    --------
    A shift of 1 mm, and a turn of 0.01 radians that is 0.5 mm at a radius of 50 mm:

    >>> parameters = np.zeros((2, 9))
    >>> parameters[1, [0, 5]] = 1, 0.01
    >>> motion = Motion(parameters, centre=np.zeros(3), failed=np.zeros(2, bool))
    >>> motion.framewise_displacement(radius=50).round(2).tolist()
    [0.0, 1.5]
    """

    parameters: np.ndarray
    centre: np.ndarray
    failed: np.ndarray
    withheld: tuple[str, ...] = ()
    curvature: np.ndarray | None = None

    def geometry(self, grid: Grid, phase: np.ndarray, field: Field = None) -> Geometry:
        """Return the `Geometry`, given a `phase_vector` per volume and any field in Hz."""
        matrices = [
            alignment.about(self.centre, np.eye(3) + np.outer(axis, row[EDDY]), np.zeros(3))
            @ alignment.rigid_matrix(row, self.centre)
            for row, axis in zip(self.parameters, world_axes(grid, phase), strict=True)
        ]
        return Geometry(grid, np.array(matrices), phase, field, self._bends())

    def _bends(self) -> np.ndarray | None:
        """Return the curvature as quadratic forms of the still head's points."""
        if self.curvature is None:
            return None
        forms = np.zeros((len(self.curvature), 3, 3))
        forms[:, *PRODUCTS] = self.curvature
        forms = (forms + forms.mT) / 2
        to_offsets = np.array(
            [alignment.rigid_matrix(row, self.centre)[:3] for row in self.parameters]
        )
        to_offsets[:, :, 3] -= self.centre
        return to_offsets.mT @ forms @ to_offsets

    def fill_failed(self) -> "Motion":
        """Give each failed volume the position of its nearest sound neighbour."""
        parameters, sound = self.parameters.copy(), np.flatnonzero(~self.failed)
        for volume in np.flatnonzero(self.failed):
            nearest = sound[np.abs(sound - volume).argmin()]
            parameters[volume, RIGID] = parameters[nearest, RIGID]
        return replace(self, parameters=parameters)

    def restricted(self, determined: np.ndarray) -> "Motion":
        """Keep only the rigid movements that the 6 × 6 projection ``determined`` lets through."""
        rigid = self.parameters[:, RIGID] @ determined.T
        return replace(self, parameters=np.hstack([rigid, self.parameters[:, EDDY]]))

    def rotate(self, gradients: Gradients) -> Gradients:
        """Return the gradients as the head felt them."""
        turns = Rotation.from_rotvec(self.parameters[:, 3:6])
        return replace(gradients, bvecs=turns.apply(gradients.bvecs, inverse=True))

    def framewise_displacement(self, radius: float) -> np.ndarray:
        """Return the sum of the changes from the volume before, rotations as arcs (Power 2012)."""
        rigid = self.parameters[:, RIGID] * np.repeat([1, radius], 3)
        return np.abs(np.diff(rigid, axis=0, prepend=rigid[:1])).sum(axis=1)


def world_axes(grid: Grid, phase: np.ndarray) -> np.ndarray:
    return harmonics.unit(phase @ grid.affine[:3, :3].T)
