"""The nine regions show the lesions in them, and say what they left out."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep import anatomy
from hydiprep.acquisition import read_gradients
from hydiprep.anatomy.labels.regions import left_out, region_warnings
from hydiprep.anatomy.registration import icbm
from hydiprep.interfaces import PlaceRegions
from hydiprep.io.images import Image, write_image
from hydiprep.io.text import read_json
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.preproc import brain_mask
from tests.figures import figure
from tests.support import derivative

WHITE = ("CCg", "CCs", "PLIC", "WMpf", "WMocc", "CS")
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
    assert len(sidecar["Warnings"]) == 1 and "PLIC_L (100%)" in sidecar["Warnings"][0]


@pytest.fixture
def template():
    """Return the positions, mask, FA and MD of the template's middle, at 2 mm."""
    grid, tissues = icbm.tissue_probabilities()
    box = np.s_[56:142:2, 44:184:2, 60:122:2]
    fluid = tissues[box][..., 2] > 0.5
    fa, md = np.where(fluid, 0.1, 0.4), np.where(fluid, 3e-3, 0.8e-3)
    return grid.points()[(slice(None), *box)], np.ones(fluid.shape, bool), fa, md


def report(points, mask, fa, md):
    return left_out(points, mask, anatomy.place_regions(points, mask, fa, md)[0])


def test_the_template_keeps_its_regions(template):
    whole = report(*template)
    assert len(whole) == 18 and not region_warnings(whole)
    assert not any(row["OutsideFieldOfView"] or row["OutsideMask"] for row in whole.values())


def test_tracts_lie_in_the_templates_white_matter(template):
    image, labels = anatomy.place_regions(*template)
    white = icbm.tissue_probabilities()[1][56:142:2, 44:184:2, 60:122:2, 1]
    shares = ndimage.mean(white, image, [label.value for label in labels if label.region in WHITE])
    assert figure("least share of WM", shares.min()) > 0.85


def test_the_share_beyond_a_slab_is_what_the_whole_grid_has_there(template):
    whole, slab = report(*template), report(*(array[..., 12:] for array in template))
    for name in ("PLIC_L", "CCs_R", "CS_L", "Put_R"):
        lost = 1 - slab[name]["VoxelsKept"] / whole[name]["VoxelsKept"]
        assert slab[name]["OutsideFieldOfView"] == pytest.approx(lost, abs=0.02)
    (warning,) = region_warnings(slab)
    assert "PLIC_L" in warning and "Put" not in warning and "CS_" not in warning


def test_a_large_ventricle_is_left_out_and_an_enclosed_cavity_is_not(template):
    points, mask, fa, md = template
    before = report(*template)
    x, y, z = points
    cavity = np.linalg.norm([x - 25, y + 15, z - 36], axis=0) < 5
    ventricle = (x > 0) & (x < 13) & (np.abs(y - 13) < 8) & (np.abs(z - 8) < 8)
    fa[cavity | ventricle], md[cavity | ventricle] = 0.1, 3e-3
    after = report(points, mask, fa, md)
    assert after["CS_R"] == before["CS_R"] and after["Cau_R"]["Ventricle"] > 0.5
    (warning,) = region_warnings(after)
    assert "Cau_R" in warning and "Cau_L" not in warning
