"""Brain masks of real heads, as they are and under coils that they were not scanned with."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep.acquisition import read_gradients
from hydiprep.io.images import Image
from hydiprep.preproc import brain_mask
from tests.figures import figure
from tests.support import derivative

# Model-labelled boxes of voxels: the pons and the thalamus; then the nose and an eye.
HEADS = {
    "positions/sub-HFS": (
        (np.s_[61:68, 58:66, 2:6], np.s_[56:72, 62:72, 11:13]),
        (np.s_[55:75, 90:128, 0:3], np.s_[42:52, 102:114, 3:7]),
    ),
    "angulations/sub-01_ses-pitch": (
        (np.s_[34:39, 25:31, 0:4], np.s_[33:41, 30:35, 10:14]),
        (np.s_[30:42, 61:70, 0:2],),
    ),
    "canon/sub-01_acq-AP": (
        (np.s_[38:43, 39:44, 8:14], np.s_[36:45, 40:46, 19:23]),
        (np.s_[34:47, 55:80, 0:9], np.s_[27:33, 70:75, 10:15]),
    ),
    "reversepe/sub-01_dir-AP": (
        (np.s_[34:39, 31:36, 0:6], np.s_[33:41, 31:37, 15:19]),
        (np.s_[33:40, 48:70, 0:6], np.s_[24:30, 59:65, 4:8]),
    ),
}


def coils(x, y, z):
    """Return gains, by the offsets in mm from the brain's centre."""
    radius = np.minimum(np.sqrt((x / 70) ** 2 + (y / 85) ** 2 + (z / 65) ** 2), 1.3)
    return {
        "rim": 1 + 3 * radius**3,
        "front": np.exp(y / 110),
        "back": np.exp(-y / 110),
        "top": np.exp(z / 70),
        "face": 1 + 4 * np.exp(-(x**2 + (y - 100) ** 2 + (z + 50) ** 2) / 4000),
    }


@pytest.mark.parametrize("head", HEADS)
def test_the_brainstem_is_in_and_the_face_is_out_under_any_coil(real_data, head):
    dataset, prefix = head.split("/")
    dwi, bval, bvec = (
        derivative(real_data / dataset, prefix, f"dwi.{e}") for e in ("nii.gz", "bval", "bvec")
    )
    series, grid, gradients = Image(dwi).read(), Image(dwi).grid, read_gradients(bval, bvec, dwi)
    plain, points = brain_mask(series, gradients, grid.zooms), grid.points()
    gains = coils(*(points - points[:, plain].mean(axis=1)[:, None, None, None]))
    masks = {n: brain_mask(series * g[..., None], gradients, grid.zooms) for n, g in gains.items()}
    from_edge = sum(ndimage.distance_transform_edt(side, grid.zooms) for side in (plain, ~plain))
    changes = []
    for name, mask in (masks | {"plain": plain}).items():
        assert all(mask[box].all() for box in HEADS[head][0]), name
        assert not any(mask[box].any() for box in HEADS[head][1]), name
        changes.append(np.sum((mask != plain) & (from_edge > 6)) * grid.zooms.prod() / 1000)
    assert figure("mL that change beyond 6 mm of the edge", max(changes)) < 1


@pytest.mark.parametrize("slices", [slice(0, 8), slice(2, 5)])
def test_a_low_slab_keeps_the_temporal_lobes_and_not_the_face(real_data, slices):
    dwi, bval, bvec = (
        derivative(real_data / "positions", "sub-HFS", f"dwi.{e}")
        for e in ("nii.gz", "bval", "bvec")
    )
    series, zooms, gradients = (
        Image(dwi).read(),
        Image(dwi).grid.zooms,
        read_gradients(bval, bvec, dwi),
    )
    whole = brain_mask(series, gradients, zooms)[:, :, slices]
    slab = brain_mask(series[:, :, slices], gradients, zooms)
    assert figure("of the temporal lobes", slab[:, 72:][whole[:, 72:]].mean()) > 0.8
    assert ndimage.distance_transform_edt(~whole, zooms)[slab].max() < 6
