"""The brain mask of the phantom."""

from dataclasses import replace

import pytest

from hydiprep import preproc
from hydiprep.simulate import scan, true_maps
from tests.cases.corrections import COARSE
from tests.support import dice


@pytest.mark.parametrize("slices", [1, 2, 24])
def test_the_mask_holds_the_brain_and_no_scalp(slices):
    phantom = replace(COARSE, voxel_size=(3, 3, 4), shape=(64, 76, slices))
    mask = preproc.brain_mask(scan(phantom).series, phantom.gradients, phantom.grid.zooms)
    assert dice(mask, true_maps(phantom)["mask"]) > 0.97
