"""The segmentation of Po, against the phantom and against FAST."""

import numpy as np

from hydiprep import anatomy
from hydiprep.anatomy.segmentation.hmrf import suppress_edge_voxels
from hydiprep.io.images import Image
from hydiprep.models import fit_qspace
from hydiprep.preproc import brain_mask
from hydiprep.simulate import Phantom, scan, true_maps
from tests.figures import figure
from tests.support import dice


def test_segmentation_of_the_phantom_and_its_rim():
    phantom = Phantom(shape=(88, 108, 20))
    series, truth = scan(phantom).series, true_maps(phantom)
    mask = brain_mask(series, phantom.gradients, phantom.grid.zooms)
    po = fit_qspace(series, phantom.gradients, noise=phantom.noise)["po"]

    def segment(mask):
        zooms, cleaned = phantom.grid.zooms, suppress_edge_voxels(po, series[..., 0], mask)
        guide, _ = anatomy.classify_tissues(series[mask], phantom.gradients, mask, zooms)
        return mask * (
            1 + anatomy.segment_tissues(cleaned, mask, zooms, guide=guide).argmax(axis=3)
        )

    assert figure("WM Dice", dice(segment(mask) == 2, truth["dseg"] == 2)) >= 0.93
    assert figure("GM Dice", dice(segment(mask) == 1, truth["dseg"] == 1)) >= 0.89
    loose = mask | np.roll(mask, 1, 0) | np.roll(mask, -1, 0)
    assert np.mean(po[loose & ~mask] > 0.1) > 0.2, "the rim must be wild for this to show anything"
    assert np.mean(segment(loose)[loose & ~mask] == 2) < 0.01


def test_white_matter_agrees_with_real_fast(real_data):
    po, fast = (Image(real_data / f"fast/{name}.nii.gz") for name in ("po", "po_seg"))
    probabilities = anatomy.segment_tissues(po.read(), po.read() > 0, po.grid.zooms)
    assert figure("WM Dice", dice((probabilities.argmax(axis=3) == 1), fast.read() == 3)) >= 0.85
