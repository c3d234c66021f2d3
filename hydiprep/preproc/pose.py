"""The position of the head in each volume."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from hydiprep.acquisition import Gradients
from hydiprep.numerics import alignment, harmonics
from hydiprep.numerics.grid import Grid
from hydiprep.preproc.geometry import Field, Geometry

# The pairs of world axes in `Motion.curvature`: xx, yy, zz, xy, xz, yz.
PRODUCTS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


@dataclass(frozen=True, eq=False)
class Motion:
    """Per volume: translation (mm) and rotation vector (radians) about ``centre``, in world axes,
    then the eddy currents' displacement along the phase axis per mm of x, y and z.

    A ``failed`` volume could not be registered, and has its nearest sound neighbour's position.
    ``withheld`` says what was not corrected, because the images did not bear it out.
    ``curvature``, if the images show any, is that displacement per mm² of xx, yy, zz, xy, xz, yz.
    """

    parameters: np.ndarray
    centre: np.ndarray
    failed: np.ndarray
    withheld: tuple[str, ...] = ()
    curvature: np.ndarray | None = None

    def geometry(self, grid: Grid, phase: np.ndarray, field: Field = None) -> Geometry:
        matrices = [
            alignment.about(self.centre, np.eye(3) + np.outer(axis, row[6:]), np.zeros(3))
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
            parameters[volume, :6] = parameters[sound[np.abs(sound - volume).argmin()], :6]
        return replace(self, parameters=parameters)

    def rotate(self, gradients: Gradients) -> Gradients:
        """Return the gradients as the head felt them."""
        turns = Rotation.from_rotvec(self.parameters[:, 3:6])
        return replace(gradients, bvecs=turns.apply(gradients.bvecs, inverse=True))

    def framewise_displacement(self, radius: float) -> np.ndarray:
        """Return the sum of the changes from the volume before, rotations as arcs (Power 2012)."""
        rigid = self.parameters[:, :6] * np.repeat([1, radius], 3)
        return np.abs(np.diff(rigid, axis=0, prepend=rigid[:1])).sum(axis=1)


def world_axes(grid: Grid, phase: np.ndarray) -> np.ndarray:
    return harmonics.unit(phase @ grid.affine[:3, :3].T)
