"""Distortion correction of real scans."""

import nibabel as nib
import numpy as np

from tests.cases.fieldmaps import FEW, ONLY_FIELDS
from tests.commands import participant
from tests.figures import figure
from tests.support import first_warning, load, messages, rms, sidecar, statistic


def test_canon_as_it_is(real_data, tmp_path):
    said = participant(real_data / "canon", tmp_path, "--fix-gradients", *FEW[:4])
    field = sidecar(tmp_path, "sub-01", "desc-preproc_fieldmap")
    assert "1 of 1 scan" in said and not messages(tmp_path, "sub-01", "eddy-currents-not-corrected")
    assert field["Units"] == "voxels" and "Not stated" in field["Polarity"]
    assert figure("difference left", field["DifferenceLeft"]) < 0.5
    assert (
        figure("genu FA", statistic(tmp_path, "sub-01", "hydi", "tensor", "fa", "inner")["CCg"])
        > 0.75
    )


def test_a_reverse_run_on_a_shifted_grid_serves(real_data, tmp_path):
    participant(real_data / "faults/reverse-run-shifted/bids", tmp_path, *ONLY_FIELDS)
    assert "dir-PA" in messages(tmp_path, "sub-01", "run-resampled")
    assert sidecar(tmp_path, "sub-01", "desc-preproc_fieldmap")["DifferenceLeft"] < 0.5


def test_a_map_with_fewer_slices_serves_where_it_has_data(real_data, tmp_path):
    folder = real_data / "faults/fieldmap-with-fewer-slices"
    for form in ("bids", "clean"):
        participant(folder / form, tmp_path / form, *ONLY_FIELDS)
    own, clean = (load(tmp_path / f, "sub-01", "desc-preproc_fieldmap") for f in ("bids", "clean"))
    dwi, epi = (nib.load(next(folder.glob(f"bids/sub-01/{d}/*.gz"))) for d in ("dwi", "fmap"))
    start = round(np.linalg.solve(dwi.affine, epi.affine[:, 3])[2])
    both = np.s_[..., start : start + epi.shape[2]]
    brain = load(tmp_path / "clean", "sub-01", "desc-brain_mask")[both] > 0
    assert figure("Hz from the whole map's field", rms((own - clean)[both][brain])) < 0.7
    assert first_warning(tmp_path / "bids", "sub-01", "fieldmap-incomplete")


def test_opposite_phase_encodings_are_merged_and_made_to_agree(real_data, tmp_path):
    participant(real_data / "reversepe", tmp_path, "--models", "tensor", "--streamlines", 0)
    series = load(tmp_path, "sub-01", "desc-preproc_dwi")
    mask = load(tmp_path, "sub-01", "desc-brain_mask") > 0
    ap, pa = (load(real_data / "reversepe", f"sub-01_dir-{d}", "dwi")[..., 0] for d in ("AP", "PA"))
    assert series.shape[3] == 42
    assert (
        figure(
            "difference left", rms((series[..., 0] - series[..., 21])[mask]) / rms((ap - pa)[mask])
        )
        < 0.5
    )
