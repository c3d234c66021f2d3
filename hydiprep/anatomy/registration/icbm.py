"""The ICBM 2009a symmetric template, as nilearn's wheel ships it (Fonov et al. 2011)."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from hydiprep.io.images import Image
from hydiprep.numerics.grid import Grid

SPACE = "MNI152NLin2009aSym"


def template_file(kind: str = "t1") -> Path:
    """Return the path of the ``t1``, ``gm`` or ``wm`` image."""
    # Importing nilearn takes seconds, so only look it up.
    package = find_spec("nilearn")
    assert package and package.origin
    name = f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    return Path(package.origin).parent / "datasets" / "data" / name


def output_grid() -> Grid:
    """Return every second voxel of the template: the 2 mm grid of the maps in its space."""
    grid = Image(template_file()).grid
    shape = tuple((length + 1) // 2 for length in grid.shape)
    return Grid(shape, grid.affine @ np.diag([2, 2, 2, 1]))


@cache
def tissue_probabilities() -> tuple[Grid, np.ndarray]:
    """Return the 1 mm grid, and the probabilities (x, y, z, 3) of GM, WM and CSF on it."""
    t1 = Image(template_file())
    brain = t1.read() > 0
    tissues = np.empty((*t1.grid.shape, 3), np.float32, order="F")
    for index, kind in enumerate(("gm", "wm")):
        values = Image(template_file(kind)).read()
        tissues[..., index] = values * brain / values.max()
    tissues[..., 2] = np.maximum(brain - tissues[..., 0] - tissues[..., 1], 0)
    return t1.grid, tissues
