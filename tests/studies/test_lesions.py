"""The nine regions of a real head show the lesions in them."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep import anatomy
from hydiprep.acquisition import read_gradients
from hydiprep.interfaces import PlaceRegions
from hydiprep.io.images import Image, write_image
from hydiprep.io.text import read_json
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.preproc import brain_mask
from tests.cases.regions import WHITE
from tests.figures import figure
from tests.support import derivative

GREY = ("Th", "Cau", "Put")
# Each takes the log of E and the b-values to those of the lesion.
LESIONS = {
    "lost anisotropy": ("fa", lambda log, b: 0.3 * log + 0.7 * log.mean(axis=1, keepdims=True)),
    "oedema": ("md", lambda log, b: log - 0.7e-3 * b),
    "stroke": ("md", lambda log, b: 0.55 * log),
}


class Head:
    """A real scan, and the way from its signal to its regions."""

    def __init__(self, folder):
        self.files = [
            derivative(folder, "sub-01_ses-oblique", f"dwi.{e}") for e in ("nii.gz", "bval", "bvec")
        ]
        dwi, bval, bvec = self.files
        self.series, self.grid = Image(dwi).read().astype(np.float32), Image(dwi).grid
        self.gradients = read_gradients(bval, bvec, dwi)
        self.mask = brain_mask(self.series, self.gradients, self.grid.zooms)
        self.maps, self.points, self.image, self.labels = self.analyse(self.series)

    def analyse(self, series):
        maps = quick_tensor(series * self.mask[..., None], self.gradients)
        found = anatomy.register_to_icbm(maps["fa"], maps["md"], self.mask, self.grid)
        points = found.to_template(self.grid.points())
        return maps, points, *anatomy.place_regions(points, self.mask, maps["fa"], maps["md"])

    def half(self, label):
        """Return half of a region, and the tissue one voxel around it."""
        own = self.image == label.value
        along = self.points[0 if label.region.startswith("CC") else 1]
        beyond = along > np.median(along[own])
        return ndimage.binary_dilation(own) & beyond & self.mask & (self.maps["md"] < 1.2e-3)

    def with_lesion(self, voxels, change):
        weighted, signal = ~self.gradients.is_b0, self.series[voxels]
        s0 = signal[:, ~weighted].mean(axis=1, keepdims=True)
        log = np.log(np.maximum(signal[:, weighted], 1) / s0)
        signal[:, weighted] = s0 * np.exp(change(log, self.gradients.bvals[weighted]))
        series = self.series.copy()
        series[voxels] = signal
        return series


@pytest.fixture(scope="module")
def head(real_data):
    return Head(real_data / "angulations")


@pytest.mark.parametrize(
    ("lesion", "regions", "side"),
    [
        ("lost anisotropy", WHITE, "L"),
        ("oedema", WHITE, "R"),
        ("oedema", GREY, "L"),
        ("stroke", WHITE + GREY, "R"),
    ],
)
def test_a_lesion_in_half_of_a_region_moves_its_mean(head, lesion, regions, side):
    key, change = LESIONS[lesion]
    hit = [label for label in head.labels if label.region in regions and label.hemisphere == side]
    voxels = np.any([head.half(label) for label in hit], axis=0)
    maps, _, image, _ = head.analyse(head.with_lesion(voxels, change))
    values = [label.value for label in hit]
    before = ndimage.mean(head.maps[key], head.image, values)
    true, found = (ndimage.mean(maps[key], own, values) - before for own in (head.image, image))
    assert np.abs(true / before).min() > 0.1, "the lesions must be plain for this to show anything"
    assert figure("share of the true change", found / true).min() >= 0.85


def test_the_sidecar_says_what_was_left_out(head, tmp_path):
    field = write_image(tmp_path / "xfm.nii", np.moveaxis(head.points, 0, 3), head.grid.affine)
    holed = head.mask & (head.image != 5)
    mask = write_image(tmp_path / "mask.nii", holed.astype(np.uint8), head.grid.affine)
    dwi, bval, bvec = head.files
    PlaceRegions(
        dwi_file=dwi, bval_file=bval, bvec_file=bvec, mask_file=mask, transform_file=field
    ).run(cwd=str(tmp_path))
    sidecar = read_json(tmp_path / "seg-hydi_dseg.json")
    assert list(sidecar["LeftOut"]) == [label.name for label in head.labels]
    assert sidecar["LeftOut"]["PLIC_L"]["OutsideMask"] == 1
    assert [found["Code"] for found in sidecar["Findings"]] == ["region-cut"]
    assert len(sidecar["Warnings"]) == 1 and "PLIC_L (100%)" in sidecar["Warnings"][0]
