"""Real scans that contradict their description."""

import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hydiprep.acquisition import read_gradients
from tests.cases.screening import FEW, errors
from tests.commands import participant
from tests.figures import figure
from tests.support import (
    add_run,
    alarms,
    beside,
    derivative,
    first_warning,
    new_dataset,
    record,
    sidecar,
    statistic,
)


@pytest.mark.parametrize(
    ("fault", "code", "detail"),
    [
        ("two-b0s", "volume-dropped", r"volume 11 .*sub-01_dwi.nii.gz.* 13% darker"),
        (
            "first-b0-dropouts",
            "volume-dropped",
            r"volume 0 .*sub-01_dwi.nii.gz.* damage",
        ),
        ("gain-step-in-one-file", "gain-step", r"volume 16\b"),
        ("b0-labelled-as-weighted", "volume-dropped", r"volume 31\b"),
        ("wrapped-int16", "values-restored", "sub-01_dwi.nii.gz"),
    ],
)
def test_a_known_fault_gives_the_clean_maps(real_data, tmp_path, fault, code, detail):
    for form in ("bids", "clean"):
        participant(real_data / "faults" / fault / form, tmp_path / form, *FEW)
    found = errors(tmp_path / "bids", "sub-01", tmp_path / "clean", "sub-01")
    assert np.abs(figure("errors", found)).max() < 0.02
    quality = sidecar(tmp_path / "bids", "sub-01", "desc-qc_metrics")
    assert quality["Verdict"] == "check" and re.search(detail, quality["Reasons"][0])
    assert first_warning(tmp_path / "bids", "sub-01", code) == quality["Reasons"][0]
    assert quality["GainRange"] == pytest.approx(1.5 if "gain" in fault else 1, abs=0.01)
    assert not alarms(tmp_path / "clean", "sub-01")


def test_a_run_whose_table_is_flipped_is_found_before_merging(real_data, tmp_path):
    bids = shutil.copytree(real_data / "canon", tmp_path / "bids", copy_function=shutil.copyfile)
    for name, direction in (("AP", "j-"), ("PA", "j")):
        path = derivative(bids, "sub-01", f"acq-{name}_dwi.json")
        path.write_text(
            json.dumps(json.loads(path.read_text()) | {"PhaseEncodingDirection": direction})
        )
    options = ("--models", "tensor", "--streamlines", 0)
    out = tmp_path / "out"
    assert "Verdict  fail: sub-01" in participant(bids, out, *options)
    assert first_warning(out, "sub-01", "run-axes-wrong").startswith("sub-01_acq-AP_dwi.bvec")
    participant(bids, out, *options, "--fix-gradients")
    quality = sidecar(out, "sub-01", "desc-qc_metrics")
    assert "(x y -z)" in first_warning(out, "sub-01", "run-axes-corrected")
    assert not quality["DroppedVolumes"] and quality["GradientCheck"]["margin"] > 10
    fa = statistic(out, "sub-01", "hydi", "tensor", "fa", "inner")
    assert figure("FA of the splenium", fa["CCs"]) > 0.7


def test_a_bottle_is_not_moved(real_data, tmp_path):
    said = participant(real_data / "bottle", tmp_path, "--models", "tensor", *FEW)
    quality = sidecar(tmp_path, "sub-01", "desc-qc_metrics")
    assert quality["MaxTranslation"] == quality["MaxRotation"] == 0
    assert quality["GradientCheck"]["passed"] and not quality["DroppedVolumes"]
    assert quality["Verdict"] == "check" and "Partly   motion:" in said


def test_a_low_shell_of_the_cord_is_no_b0(real_data, tmp_path):
    assert "16 b0, b=42 ×195" in participant(real_data / "cord", tmp_path, "--models", "tensor")
    assert not sidecar(tmp_path, "sub-01", "desc-qc_metrics")["DroppedVolumes"]
    said = participant(real_data / "cord", tmp_path, "--b0-threshold", 60, "--dry-run")
    assert re.search("warn .*--b0-threshold", said)


def test_a_real_head_that_moves_or_has_a_partly_wrong_table(real_data, tmp_path):
    dwi = derivative(real_data / "angulations", "sub-01_ses-ortho", "dwi.nii.gz")
    series, affine = nib.load(dwi).get_fdata(dtype="f"), nib.load(dwi).affine
    gradients = read_gradients(beside(dwi, ".bval"), beside(dwi, ".bvec"), dwi)
    moved, order = series.copy(), np.arange(len(gradients))
    moved[:, :, 3:, 8:], order[[3, 9, 5, 15]] = series[:, :, :-3, 8:], [9, 3, 15, 5]
    bids = new_dataset(tmp_path / "bids")
    add_run(bids, "sub-sound", series, gradients, affine)
    add_run(bids, "sub-moved", moved, gradients, affine)
    add_run(bids, "sub-swapped", series, replace(gradients, bvecs=gradients.bvecs[order]), affine)
    participant(bids, out := tmp_path / "out", "--preprocessed", "--models", "tensor", *FEW)
    assert record(out, "sub-sound")["verdict"] == "pass"
    assert sidecar(out, "sub-moved", "desc-qc_metrics")["GainRange"] == 1
    first = record(out, "sub-swapped")["findings"][0]
    assert first["Code"] in ("table-contradicted", "table-fits-poorly")
    assert "sub-swapped_dwi.bvec" in first["Message"]
