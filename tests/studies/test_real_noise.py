"""The noise model on real scans."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from hydiprep.acquisition import read_gradients
from hydiprep.io.images import Image
from hydiprep.preproc import brain_mask, fit_noise_model
from tests.cases.noise import PO
from tests.commands import participant
from tests.figures import figure
from tests.support import beside, derivative, statistic


def test_sigma_of_a_real_bottle_is_that_of_its_noise_scan(real_data):
    dwi = derivative(real_data / "bottle", "sub-01", "dwi.nii.gz")
    image, gradients = Image(dwi), read_gradients(beside(dwi, ".bval"), beside(dwi, ".bvec"), dwi)
    mask = brain_mask(series := image.read(), gradients, image.grid.zooms)
    model = fit_noise_model(series, gradients, mask)
    noise = nib.load(real_data / "bottle/sourcedata/noise-only.nii.gz").get_fdata()[mask]
    ratio = np.median(model.sigma[mask]) / (np.median(noise) / stats.rayleigh.median())
    assert model.kind == "rician"
    assert figure("ratio of medians", ratio) == pytest.approx(1, abs=0.1)


def test_zero_filling_leaves_po_as_it_was(real_data, tmp_path):
    po = []
    for form in ("bids", "clean"):
        participant(real_data / "faults/zero-filled" / form, tmp_path / form, *PO)
        po.append(statistic(tmp_path / form, "sub-01", "tissue", "qspace", "po", column="median"))
    assert figure("WM and GM", (po[0] / po[1])[["WM", "GM"]].values) == pytest.approx(1, abs=0.03)
