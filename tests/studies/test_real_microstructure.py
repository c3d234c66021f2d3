"""NODDI and kurtosis on real scans."""

import nibabel as nib
import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel

from hydiprep.acquisition import read_gradients
from tests.commands import participant
from tests.figures import figure
from tests.support import (
    alarms,
    derivative,
    dipy_table,
    dwimap,
    load,
    messages,
    record,
    sidecar,
    statistic,
)


def test_kurtosis_of_a_real_brain(real_data, tmp_path):
    bids, scan = real_data / "multishell", (tmp_path, "sub-01")
    participant(
        bids,
        tmp_path,
        "--derivatives",
        bids / "derivatives/masks",
        "--models",
        "dki",
        "qspace",
        "noddi",
        pictures=True,
    )
    white = load(*scan, "seg-tissue_dseg") == 2
    files = (derivative(*scan, f"desc-preproc_dwi.{e}") for e in ("bval", "bvec", "nii.gz"))
    used = (gradients := read_gradients(*files)).bvals <= 3000
    signal = load(*scan, "desc-preproc_dwi")[white][::8, used]
    theirs = DiffusionKurtosisModel(dipy_table(gradients.select(used))).fit(signal).mk()
    ours = dwimap(*scan, "dki", "mk")[white]
    assert figure("median MK from DIPY's", np.median(np.abs(ours[::8] - theirs))) < 0.05
    # The class also holds deep grey matter, where some voxels decay as a Gaussian.
    fibres = dwimap(*scan, "dki", "fa")[white] > 0.25
    assert figure("share under 0.3", np.mean(ours < 0.3)) < 0.005
    assert figure("with an FA over 0.25", np.mean(ours[fibres] < 0.3)) < 0.001
    found = sidecar(*scan, "model-dki_param-mk_dwimap")["Model"]["Parameters"]
    assert found["RegularisedVoxels"] == dwimap(*scan, "dki", "regularised").sum() > 0

    ndi, fwf = (dwimap(*scan, "noddi", key)[white] for key in ("ndi", "fwf"))
    weighted = statistic(*scan, "tissue", "noddi", "ndi", "weighted")["WM"]
    assert weighted == pytest.approx(np.average(ndi, weights=1 - fwf), rel=1e-4)
    assert not alarms(*scan) and "Mean kurtosis" in (tmp_path / "sub-01.html").read_text()


def test_the_cord_is_found_to_be_fixed(real_data, tmp_path):
    participant(real_data / "cord", tmp_path, "--models", "noddi", "qspace")
    scan = tmp_path, "sub-01"
    assert "taken as fixed" in messages(*scan, "noddi-slow-fibres")
    assert "for fixed tissue, with an immobile part" in record(*scan)["methods"]
    histology = nib.load(real_data / "cord/sourcedata/restricted-fraction.nii.gz").get_fdata()
    white = histology.reshape(64, 64, 1) > 0
    for model, key in (
        ("qspace", "po"),
        ("qspace", "rtap"),
        ("noddi", "ndi"),
        ("noddi", "immobile"),
    ):
        r = np.corrcoef(dwimap(*scan, model, key)[white], histology[histology > 0])[0, 1]
        assert figure(f"{key} with histology", r) > 0
