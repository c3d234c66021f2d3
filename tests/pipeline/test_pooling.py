"""Only scans that are alike are pooled, and a difference that goes with a test is stated."""

from dataclasses import fields, replace

import nibabel as nib
import numpy as np
import pytest

from hydiprep.bids.records import load_record
from hydiprep.settings import Settings
from tests.cases.cohorts import group, reported, white_po
from tests.commands import command, participant
from tests.support import QUICK, add_run, new_dataset, printed, slab, table

AGAIN = (*QUICK, "--participant-label", "03")


def stats(cohort):
    return table(cohort[1] / "group/seg-tissue_test-group_stats.tsv")


@pytest.mark.parametrize(
    ("options", "column", "spared"),
    [
        (("--po-bmax", 6000, "--shells", 375, 1500, 6000), "shells", ()),
        (("--po-bmax", 5000), "po_bmax", ("tensor",)),
        (("--po-bmax", 6000, "--tensor-bmax", 3400), "inner_bmax", ("qspace",)),
        (("--po-bmax", 6000, "--noise-floor", "none"), "noise_floor", ()),
        (("--po-bmax", 6000, "--tissue-features", "anisotropy"), "tissue_features", ()),
    ],
)
def test_a_scan_that_was_run_otherwise_is_kept_apart(cohort, options, column, spared):
    participant(*cohort, *AGAIN, *options)
    group(cohort, "--test", "group")
    message = reported(cohort, "scans-kept-apart")
    assert f"its {column} " in message and message.endswith(": sub-03.")
    counts = stats(cohort).groupby("model").n.max().to_dict()
    assert counts == {model: 11 + (model in spared) for model in ("qspace", "tensor")}
    assert ("sub-03" in white_po(cohort).index) == ("qspace" in spared)
    assert "unlike" in set(table(cohort[1] / "group/missing.tsv").status)


def test_each_setting_is_compared_or_known_to_change_no_pooled_number():
    compared = {
        *("small_delta", "big_delta", "b0_threshold", "shell_tolerance", "shells", "derivatives"),
        *("separate_all_dwis", "preprocessed", "ignore", "noise_model", "models", "noise_floor"),
        *("tensor_bmax", "po_bmax", "fibre_radius", "dki_bmax", "noddi_dpar", "noddi_diso"),
        *("tissue_state", "dsi_r2_weighted", "segmentation", "tissue_features", "atlas"),
        *("template", "options"),
    }
    harmless = {
        *("species", "fix_gradients", "streamlines", "compare_shells", "output_spaces"),
        "random_seed",
    }
    # A new setting needs a `Comparison` in its stage, or a place among the harmless.
    assert {field.name for field in fields(Settings)} == compared | harmless


def test_unlike_scans_of_one_session_are_not_averaged(tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01_acq-a", EchoTime=0.12)
    add_run(bids, "sub-01_acq-b", EchoTime=0.08)
    add_run(bids, "sub-02", EchoTime=0.08)
    participant(bids, out, *QUICK)
    message = printed(command("hydiprep", bids, out, "group"), "scans-kept-apart")
    assert "echo_time (0.12)" in message and "sub-01_acq-a." in message
    assert set(table(out / "group/seg-tissue_scalarstats.tsv").scan) == {"sub-01_acq-b", "sub-02"}


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("voxel_size", {"voxel_size": [4, 4, 4], "shape": [45, 52, 4]}),
        ("field_of_view", {"shape": [36, 42, 2]}),
        ("multiband", {"acquisition": {"multiband": 4}}),
        ("scanner", {"scanner": "Another"}),
        ("coil_normalisation", {"acquisition": {"coil_normalisation": "on"}}),
    ],
)
def test_a_difference_that_goes_with_the_tested_column_is_beside_the_result(cohort, column, change):
    rows = table(cohort[0] / "participants.tsv")[:12]
    usual = {"scanner": "Usual", "acquisition": {"coil_normalisation": "off", "multiband": 1}}
    usual["shape"] = [36, 42, 3]
    if "acquisition" in change:
        change = {"acquisition": usual["acquisition"] | change["acquisition"]}

    def confounds(changed):
        for prefix, is_changed in zip(rows.participant_id, changed, strict=True):
            record = load_record(cohort[1], prefix)
            protocol = record.protocol | usual | {"voxel_size": [5, 5, 5]}
            replace(record, protocol=protocol | (change if is_changed else {})).save(cohort[1])
        group(cohort, "--test", "group")
        return set(stats(cohort).confounds.dropna())

    assert confounds(rows.group == "patient") == {column}
    assert column in reported(cohort, "test-confounded")
    assert column.replace("_", " ") in (cohort[1] / "logs/CITATION.md").read_text()
    assert not confounds(rows.site == "site1") and not reported(cohort, "test-confounded")


def test_a_test_that_could_not_be_run_gives_status_1(cohort):
    group(cohort, "--test", "group", "--participant-label", "01", "02", "03", status=1)
    group(cohort, "--test", "site", "--dry-run", status=1)
    assert len(white_po(cohort)) == 3


def test_a_region_that_a_scan_cuts_is_not_tested_in_that_scan(tmp_path):
    bids, out, drawn = new_dataset(tmp_path / "bids"), tmp_path / "out", tmp_path / "drawn"
    series, _, affine = slab()
    labels = np.zeros(series.shape[:3], np.int16)
    labels[10:20, 12:22, :2], labels[10:20, 12:22, 2:] = 1, 2
    lines = ["participant_id\tgroup"]
    for number in range(8):
        noisy = series + np.random.default_rng(number).normal(0, 3, series.shape)
        add_run(bids, f"sub-{number}", noisy[:, :, : 3 if number == 0 else 4])
        (folder := drawn / f"sub-{number}/dwi").mkdir(parents=True)
        nib.save(nib.Nifti1Image(labels, affine), folder / f"sub-{number}_seg-own_dseg.nii.gz")
        lines.append(f"sub-{number}\t{'ab'[number % 2]}")
    (bids / "participants.tsv").write_text("\n".join(lines))
    participant(bids, out, "--preprocessed", "--models", "tensor", "--derivatives", drawn)
    said = command("hydiprep", bids, out, "group", "--test", "group")
    assert "label2" in printed(said, "regions-left-out")
    rows = table(out / "group/seg-own_scalarstats.tsv").groupby(["scan", "region"]).coverage.first()
    assert rows["sub-0"].tolist() == [1, 0.5] and rows["sub-1"].tolist() == [1, 1]
    counts = table(out / "group/seg-own_test-group_stats.tsv").groupby("region").n.max()
    assert counts.to_dict() == {"label1": 8, "label2": 7}
