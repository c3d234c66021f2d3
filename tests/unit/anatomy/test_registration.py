"""Registration to a template, on phantoms whose pose is known."""

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from hydiprep import anatomy
from hydiprep.anatomy.registration import icbm
from hydiprep.io.images import Image
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.numerics.grid import Grid
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import shelled


@pytest.fixture(scope="module")
def head():
    """Return S0, FA, MD, mask and grid of a single-shell phantom, which lies in MNI space."""
    phantom = Phantom(shelled([1000], [20], 2), (3.5, 3.5, 3.5), noise=15)
    tensor = quick_tensor(scan(phantom).series, phantom.gradients)
    return tensor["s0"], tensor["fa"], tensor["md"], true_maps(phantom)["mask"], phantom.grid


@pytest.mark.parametrize("slices", [slice(0, 50), slice(22, 38)], ids=["whole", "slab"])
def test_registration_finds_a_turned_and_shrunken_head(head, slices):
    fa, md, mask = (array[:, :, slices] for array in head[1:4])
    upright = Grid(mask.shape, head[4].affine @ from_matvec(np.eye(3), [0, 0, slices.start]))
    pose = from_matvec(
        Rotation.from_euler("xyz", [18, -8, 10], degrees=True).as_matrix() * [0.85, 0.92, 0.88],
        [20, -35, 50],
    )
    grid = Grid(mask.shape, pose @ upright.affine)
    found = anatomy.register_to_icbm(fa, md, mask, grid)
    there = found.to_template(grid.points())
    assert not found.failure and found.quality["Dice"] > 0.95
    assert np.linalg.norm(there - upright.points(), axis=0)[mask].mean() < 1.5
    assert np.linalg.norm(found.from_template(there) - grid.points(), axis=0)[mask].mean() < 0.1


@pytest.mark.parametrize("axis", [1, 2], ids=["back to front", "upside down"])
def test_a_registration_that_is_wrong_says_so(head, axis):
    assert anatomy.register_to_icbm(*(np.flip(array, axis) for array in head[1:4]), head[4]).failure


def test_a_mouse_that_lies_sideways_finds_a_template_of_another_contrast(head):
    template = Image(icbm.template_file())
    small = np.diag([0.07, 0.07, 0.07, 1])
    pose = from_matvec(
        Rotation.from_euler("xz", [97, 5], degrees=True).as_matrix() * [0.07, 0.075, 0.065],
        [3, 1, -2],
    )
    grid, coarse = Grid(head[4].shape, pose @ head[4].affine), template.read()[::3, ::3, ::3]
    found = anatomy.register_to_template(
        *head[:4],
        grid,
        coarse,
        Grid(coarse.shape, small @ template.grid.affine @ np.diag([3, 3, 3, 1])),
    )
    points = apply_affine(head[4].affine, np.argwhere(head[3]))
    assert not found.failure
    assert (
        np.linalg.norm(apply_affine(found.matrix @ pose, points) - 0.07 * points, axis=1).mean()
        < 0.12
    )
