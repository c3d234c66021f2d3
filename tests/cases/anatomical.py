"""Anatomical images of the phantom."""

from functools import cache

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from hydiprep.numerics.grid import Grid
from hydiprep.simulate import Phantom, Receiver, head
from hydiprep.simulate.schemes import shelled

HEAD = Phantom(shelled([1000], [20], 2), (2.5, 2.5, 3), (72, 88, 36), receiver=Receiver(coil=2))
GRID = Grid((140, 170, 140), nib.affines.from_matvec(1.4 * np.eye(3), head.CENTRE - [98, 119, 98]))
FEW = ("--preprocessed", "--models", "tensor", "--species", "phantom")
CONTRASTS = {"T1w": [600, 900, 150, 1300], "T2w": [700, 450, 1600, 600]}
# The head's shift in mm, its turn in degrees, and the contrast.
MOVES = {
    "still": ((0, 0, 0), (0, 0, 0), "T1w"),
    "far": ((6, -6, 5), (-7, 5, 5), "T1w"),
    "up": ((0, 0, 10), (10, 0, 0), "T1w"),
    "t2": ((-5, 7, -5), (3, -3, -9), "T2w"),
    "header": ((30, -45, 60), (5, 0, 0), "T1w"),
}


def to_head(name):
    shift, turn, _ = MOVES[name]
    rotation = Rotation.from_rotvec(turn, degrees=True).as_matrix()
    return nib.affines.from_matvec(rotation, head.CENTRE - rotation @ head.CENTRE + shift)


@cache
def anatomy():
    points = GRID.points().reshape(3, -1)
    return head.tissue_shares(points, (1.4, 1.4, 1.4)).reshape(4, *GRID.shape), points.reshape(
        3, *GRID.shape
    )


def save(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nib.MGHImage if path.suffix == ".mgz" else nib.Nifti1Image
    nib.save(kind(values.astype("f"), affine), path)
