"""Where the nine regions lie, and what they say they left out."""

import numpy as np
import pytest
from scipy import ndimage

from hydiprep import anatomy
from hydiprep.anatomy.labels.images import LabelImage
from hydiprep.anatomy.labels.regions import left_out, region_warnings
from hydiprep.anatomy.registration import icbm
from hydiprep.io.images import Image
from tests.cases.regions import WHITE
from tests.figures import figure

CEREBRA = {"Th": (91, 40), "Cau": (100, 49), "Put": (72, 21)}


def test_deep_grey_regions_lie_in_cerebra(real_data):
    grid = Image(icbm.template_file()).grid
    points = grid.points()[:, 50:150, 90:170, 55:100]
    even = np.ones(points.shape[1:])
    image, labels = anatomy.place_regions(points, even > 0, even, even)
    atlas = LabelImage(real_data / "cerebra/CerebrA.nii.gz").at(points)
    deep = [label for label in labels if label.region in CEREBRA]
    assert len(deep) == 6
    for label in deep:
        assert (
            figure(
                "share inside",
                np.mean(
                    atlas[image == label.value] == CEREBRA[label.region][label.hemisphere == "R"]
                ),
            )
            >= 0.9
        )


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
    assert warning.code == "region-cut"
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
    assert warning.code == "region-near-ventricle"
    assert "Cau_R" in warning and "Cau_L" not in warning
