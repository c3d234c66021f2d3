"""Tissue classes of real scans."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hydiprep.acquisition import read_gradients
from hydiprep.anatomy import place_regions, register_to_icbm
from hydiprep.anatomy.segmentation.hmrf import (
    LEAST_PO_CONTRAST,
    po_contrast,
    segment_tissues,
    suppress_edge_voxels,
)
from hydiprep.anatomy.segmentation.tissue_classes import classify_tissues
from hydiprep.io.images import Image
from hydiprep.models import fit_qspace
from hydiprep.models.microstructure.tensor import quick_tensor
from hydiprep.preproc import brain_mask
from hydiprep.preproc.noise.estimation import estimate_noise
from tests.cases.heads import dices, labels_of
from tests.figures import figure
from tests.support import beside, dice


class RealScan:
    """A real series as it is stored, with no correction."""

    def __init__(self, folder, pattern="*", with_noise=True):
        path = min(folder.glob(f"sub-*/**/dwi/{pattern}_dwi.nii.gz"))
        self.grid, self.series = Image(path).grid, Image(path).read()
        self.gradients = read_gradients(beside(path, ".bval"), beside(path, ".bvec"), path)
        self.mask = brain_mask(self.series, self.gradients, self.grid.zooms)
        self.noise = None
        if with_noise:
            self.noise = estimate_noise(self.series, self.gradients, self.mask)[0]

    def classify(self, volumes=slice(None)):
        signal, gradients = self.series[self.mask][:, volumes], self.gradients.select(volumes)
        return classify_tissues(signal, gradients, self.mask, self.grid.zooms, noise=self.noise)

    def po(self, volumes=slice(None)):
        signal, po = self.series[self.mask][:, volumes], np.zeros(self.mask.shape)
        po[self.mask] = fit_qspace(signal, self.gradients.select(volumes), noise=self.noise)["po"]
        return po


def test_low_shells_of_a_real_brain_agree_with_the_po_of_all(real_data):
    brain = RealScan(real_data / "multishell")
    po, low = brain.po(), brain.gradients.bvals < 2300
    s0 = brain.series[..., brain.gradients.is_b0].mean(axis=3)
    guide = brain.classify().probabilities
    published = segment_tissues(
        suppress_edge_voxels(po, s0, brain.mask), brain.mask, brain.grid.zooms, guide=guide
    )
    found = brain.classify(low)
    assert (dices(labels_of(found.probabilities), labels_of(published)) >= [0.87, 0.82]).all()
    contrasts = [
        po_contrast(brain.po(low), found.probabilities),
        po_contrast(po, guide),
    ]
    assert figure("contrasts", contrasts)[0] * 1.1 < LEAST_PO_CONTRAST < contrasts[1] / 1.1


@pytest.mark.parametrize("name", ["angulations", "reversepe", "canon", "positions"])
def test_whole_brains_of_one_shell(real_data, name):
    brain = RealScan(real_data / name, "*PA" if name == "canon" else "*")
    found = brain.classify()
    white = labels_of(found.probabilities) == 2
    assert 0.3 <= figure("WM share", white[brain.mask].mean()) <= 0.48 and not found.warnings
    tensor = quick_tensor(brain.series, brain.gradients)
    registration = register_to_icbm(tensor["fa"], tensor["md"], brain.mask, brain.grid)
    # Even maps, so that no region loses voxels for their FA.
    even = np.ones(brain.mask.shape)
    image, labels = place_regions(
        registration.to_template(brain.grid.points()), brain.mask, even, even
    )
    putamen, centrum = (
        white[np.isin(image, [label.value for label in labels if label.region == region])].mean()
        for region in ("Put", "CS")
    )
    assert figure("WM in the putamen", putamen) < 0.25
    assert figure("in the centrum semiovale", centrum) > 0.9


def test_scarce_white_matter_does_not_split_the_grey(real_data, rng):
    brain = RealScan(real_data / "angulations")
    whole = labels_of(brain.classify().probabilities)
    # Three quarters of the white matter become grey, which leaves as little as a mouse has.
    lost = (whole == 2) & (np.indices(whole.shape)[1] % 16 >= 4)
    brain.series[lost] = rng.choice(brain.series[whole == 1], lost.sum())
    found = brain.classify()
    assert figure("GM Dice", dice(labels_of(found.probabilities) == 1, (whole == 1) | lost)) > 0.9
    assert "scarce" in found.warnings[0]


def test_the_cord_agrees_with_its_histology(real_data):
    cord = RealScan(real_data / "cord", with_noise=False)
    found = cord.classify()
    labels = labels_of(found.probabilities)[..., 0]
    axons = nib.load(real_data / "cord/sourcedata/restricted-fraction.nii.gz").get_fdata().squeeze()
    columns = axons > 0.2 * axons.max()
    outline = ndimage.binary_fill_holes(ndimage.binary_closing(columns, iterations=3))
    horns, fluid = outline & (axons < 0.05 * axons.max()), cord.mask[..., 0] & ~outline
    shares = [np.mean(labels[part] == k) for k, part in enumerate((horns, columns, fluid), 1)]
    assert (figure("horns, columns and fluid", np.array(shares)) > [0.7, 0.9, 0.85]).all()
    assert po_contrast(cord.po(), found.probabilities) < 1.1 and not found.warnings


def test_a_real_bottle_holds_no_tissue(real_data):
    found = RealScan(real_data / "bottle").classify()
    assert "free water" in found.warnings[0] and not found.probabilities[..., :2].any()
