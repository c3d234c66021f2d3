"""Scans that contradict their description, and corrections that must earn their place."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hydiprep import preproc
from hydiprep.acquisition import read_gradients
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import shelled
from hydiprep.simulate.tissues import add_noise
from tests.figures import figure
from tests.support import (
    QUICK,
    add_run,
    beside,
    call,
    derivative,
    dwimap,
    load,
    new_dataset,
    participant,
    record,
    sidecar,
    slab,
    statistic,
    table,
)

HEAD = Phantom(shelled([1000, 2500], [15, 15], 2), (5, 5, 5), (38, 46, 14), noise=20)
MEASURES = (("tensor", "fa", "inner"), ("tensor", "md", "inner"), ("qspace", "po", None))
FEW = ("--streamlines", 0, "--species", "phantom")


def errors(out, name, clean_out, clean_name):
    """Return the relative errors of FA, MD and Po in the clean scan's white matter."""
    white = load(clean_out, clean_name, "seg-tissue_dseg") == 2
    ran = [step["name"] for step in record(out, name)["steps"] if not step["skipped"]]
    return [
        dwimap(out, name, *measure)[white].mean()
        / dwimap(clean_out, clean_name, *measure)[white].mean()
        - 1
        for measure in MEASURES
        if measure[0] in ran
    ]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("two-b0s", "volume 11 (counting from 0) of sub-01_dwi.nii.gz is 13% darker"),
        (
            "first-b0-dropouts",
            "volume 0 (counting from 0) of sub-01_dwi.nii.gz is a b0 with damage",
        ),
        ("gain-step-in-one-file", "the gain steps: from volume 16"),
        ("b0-labelled-as-weighted", "volume 31 (counting from 0)"),
        ("wrapped-int16", "wrapped around"),
    ],
)
def test_a_known_fault_gives_the_clean_maps(real_data, tmp_path, fault, cause):
    for form in ("bids", "clean"):
        participant(real_data / "faults" / fault / form, tmp_path / form, *FEW)
    found = errors(tmp_path / "bids", "sub-01", tmp_path / "clean", "sub-01")
    assert np.abs(figure("errors", found)).max() < 0.02
    quality = sidecar(tmp_path / "bids", "sub-01", "desc-qc_metrics")
    assert quality["Verdict"] == "check" and cause in quality["Reasons"][0]
    assert quality["GainRange"] == pytest.approx(1.5 if "gain" in fault else 1, abs=0.01)
    assert not record(tmp_path / "clean", "sub-01")["warnings"]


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
    assert record(out, "sub-01")["warnings"][0].startswith("sub-01_acq-AP_dwi.bvec fits")
    participant(bids, out, *options, "--fix-gradients")
    quality = sidecar(out, "sub-01", "desc-qc_metrics")
    assert "(x y -z). It was corrected" in quality["Reasons"][0]
    assert not quality["DroppedVolumes"] and quality["GradientCheck"]["margin"] > 10
    fa = statistic(out, "sub-01", "hydi", "tensor", "fa", "inner")
    assert figure("FA of the splenium", fa["CCs"]) > 0.7


def test_a_bottle_is_not_moved(real_data, tmp_path):
    said = participant(real_data / "bottle", tmp_path, "--models", "tensor", *FEW)
    quality = sidecar(tmp_path, "sub-01", "desc-qc_metrics")
    assert quality["MaxTranslation"] == quality["MaxRotation"] == 0
    assert quality["GradientCheck"]["passed"] and not quality["DroppedVolumes"]
    assert quality["Verdict"] == "check" and "Partly   motion:" in said


def test_a_column_is_not_moved_along_itself(rng):
    head = Phantom(shelled([1000], [20], 2), (3, 3, 3), (64, 76, 12), noise=0)
    series = scan(head).series[:, :, [5] * 12]
    series[..., 7] = np.roll(series[..., 7], 1, axis=0)
    mask = true_maps(head)["mask"][:, :, [5] * 12]
    motion = preproc.estimate_motion(add_noise(series, 20, rng), head.gradients, head.grid, mask)
    assert np.abs(motion.parameters[:, 2]).max() < 0.1 and "ways to move" in motion.withheld[0]
    assert motion.parameters[7, 0] == pytest.approx(-3, abs=0.4)


def test_a_low_shell_of_the_cord_is_no_b0(real_data, tmp_path):
    assert "16 b0, b=42 ×195" in participant(real_data / "cord", tmp_path, "--models", "tensor")
    assert not sidecar(tmp_path, "sub-01", "desc-qc_metrics")["DroppedVolumes"]
    said = participant(real_data / "cord", tmp_path, "--b0-threshold", 60, "--dry-run")
    assert "--b0-threshold makes b0s" in said


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Subjects of two runs each, the second with a fault."""
    folder = tmp_path_factory.mktemp("runs")
    bids, table, affine = new_dataset(folder / "bids"), HEAD.gradients, HEAD.grid.affine
    first, second = (scan(replace(HEAD, seed=seed)).series for seed in (1, 2))
    dark = second * np.where(table.is_b0, 0.8, 1)
    holed = 1.3 * second
    holed[:, :, 5:7, :2] *= 0.4
    faults = {
        "clean": (second, table),
        "twice": (first, table),
        "gain": (2.5 * second, table),
        "dark": (dark[..., 1:], table.select(np.s_[1:])),
        "holed": (holed, table),
        "nob0": (1.4 * second[..., 2:], table.select(np.s_[2:])),
        "swapped": (second, replace(table, bvecs=table.bvecs[:, [0, 2, 1]])),
        "otherb": (
            second,
            replace(table, bvals=np.where(table.bvals == 1000, 2500, 1000) * ~table.is_b0),
        ),
    }
    for name, (series, own) in faults.items():
        add_run(bids, f"sub-{name}_run-1", first, table, affine)
        add_run(bids, f"sub-{name}_run-2", series, own, affine)
    options = ("--models", "tensor", "qspace", "--fix-gradients", "--ignore", "motion", "denoise")
    participant(bids, folder / "out", *options, *FEW, status=1)
    return folder / "out"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gain", None),
        ("nob0", None),
        ("dark", "volume 0 (counting from 0) of sub-dark_run-2_dwi.nii.gz is 20% darker"),
        ("holed", "of sub-holed_run-2_dwi.nii.gz is a b0 with damage in slices 5, 6"),
        ("swapped", "_dwi.bvec fits the fibres of"),
    ],
)
def test_a_fault_in_one_run_is_mended(runs, name, cause):
    assert np.abs(errors(runs, f"sub-{name}", runs, "sub-clean")).max() < 0.02
    warnings = record(runs, f"sub-{name}")["warnings"]
    assert cause in warnings[0] if cause else not warnings


def test_a_run_that_is_stored_twice_counts_once(runs):
    dropped = sidecar(runs, "sub-twice", "desc-qc_metrics")["DroppedVolumes"]
    assert [(row["Image"], row["Volume"]) for row in dropped] == [
        ("sub-twice_run-2_dwi.nii.gz", volume) for volume in range(32)
    ]
    assert "is a copy of volume 0" in record(runs, "sub-twice")["warnings"][0]


def test_a_run_with_other_b_values_fails_and_names_its_table(runs):
    own = record(runs, "sub-otherb")
    assert (
        own["verdict"] == "fail" and "sub-otherb_run-" in own["error"] and ".bval" in own["error"]
    )


def test_each_volume_that_is_kept_can_be_traced(runs):
    rows = table(derivative(runs, "sub-holed", "desc-confounds_timeseries.tsv"))
    assert rows[rows.run == 1].source_volume.tolist() == list(range(2, 32))
    assert rows[rows.run == 1].gain.mean() == pytest.approx(1.3, rel=0.01)
    assert load(runs, "sub-holed", "desc-preproc_dwi").shape[3] == len(rows) == 62


@pytest.mark.parametrize("damaged", ["forward", "reverse"])
def test_a_damaged_b0_does_not_spoil_the_field(tmp_path, damaged):
    head = replace(HEAD, distortion=1.5)
    bids, fields = new_dataset(tmp_path / "bids"), []
    for name in ("clean", "damaged"):
        for side, direction in (("forward", "j"), ("reverse", "j-")):
            series = scan(replace(head, reverse_phase=side == "reverse")).series
            series[:, :, 6:8, 0] *= 0.4 if (name, side) == ("damaged", damaged) else 1
            encoding = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
            volumes = slice(None if side == "forward" else 1)
            add_run(
                bids,
                f"sub-{name}_acq-{side}",
                series,
                head.gradients,
                head.grid.affine,
                volumes=volumes,
                **encoding,
            )
    participant(bids, out := tmp_path / "out", "--models", "tensor", "--ignore", "motion", *FEW)
    fields = [load(out, f"sub-{name}", "desc-preproc_fieldmap") for name in ("clean", "damaged")]
    assert np.abs(fields[0] - fields[1])[true_maps(head)["mask"]].mean() < 0.05 * fields[0].max()
    assert f"acq-{damaged}" in record(out, "sub-damaged")["warnings"][0]


def test_a_field_that_does_not_help_is_not_applied(tmp_path):
    bids = new_dataset(tmp_path / "bids")
    for seed, direction in enumerate(("j", "j-")):
        series = scan(replace(HEAD, seed=seed, noise=60)).series
        add_run(
            bids,
            f"sub-01_run-{seed + 1}",
            series,
            HEAD.gradients,
            HEAD.grid.affine,
            PhaseEncodingDirection=direction,
        )
    said = participant(
        bids, out := tmp_path / "out", "--models", "tensor", "--ignore", "motion", *FEW
    )
    assert "Skipped  fieldmaps: no field made the two b0s agree" in said
    assert not load(out, "sub-01", "desc-preproc_fieldmap").any()
    assert "off-resonance" not in record(out, "sub-01")["methods"]


@pytest.mark.parametrize(
    ("codes", "change", "said"),
    [
        ((0, 0), np.eye(4), "left and right are guessed"),
        ((1, 1), np.diag([-1, 1, 1, 1]), "disagree on which side is left"),
        ((1, 2), nib.affines.from_matvec(np.eye(3), [0, 30, 0]), "disagree by up to 30 mm"),
        ((1, 1), np.eye(4), None),
    ],
)
def test_a_doubtful_orientation_is_said(tmp_path, codes, change, said):
    series, _, affine = slab()
    image = nib.Nifti1Image(series, None)
    image.header.set_qform(change @ affine, codes[0])
    image.header.set_sform(affine, codes[1])
    add_run(new_dataset(tmp_path / "bids"), "sub-01", image=image)
    plan = participant(tmp_path / "bids", tmp_path / "out", "--dry-run")
    assert said in plan if said else "warn" not in plan


def test_a_region_between_the_voxels_is_reported(tmp_path):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    affine, labels = slab()[2] @ np.diag([1 / 7] * 3 + [1]), np.zeros((210, 238, 28), np.uint8)
    labels[90:120, 90:120], labels[66:68, 115:117, 10:12], labels[:4, :4] = 1, 2, 3
    (folder := tmp_path / "labels/sub-01/dwi").mkdir(parents=True)
    nib.save(nib.Nifti1Image(labels, affine), path := folder / "sub-01_seg-own_dseg.nii.gz")
    beside(path, ".txt").write_text("1 large\n2 tiny\n3 outside")
    participant(
        tmp_path / "bids", out := tmp_path / "out", *QUICK, "--derivatives", tmp_path / "labels"
    )
    assert record(out, "sub-01")["warnings"][0].endswith("and so empty: tiny.")


def test_the_verdicts_reach_the_console_the_page_and_the_group(tmp_path):
    head = replace(
        HEAD, gradients=shelled([1000, 2500], [20, 30], 3), voxel_size=(3, 3, 4), shape=(60, 72, 24)
    )
    series, table_, affine = scan(head).series, head.gradients, head.grid.affine
    bids = new_dataset(tmp_path / "bids")
    lopsided = series.copy()
    lopsided[:30] *= np.exp(-table_.bvals * 0.15e-3)
    add_run(bids, "sub-sound", series, table_, affine)
    add_run(bids, "sub-lopsided", lopsided, table_, affine)
    add_run(
        bids,
        "sub-shuffled",
        series,
        replace(table_, bvecs=np.vstack([table_.bvecs[:3], table_.bvecs[:2:-1]])),
        affine,
    )
    add_run(bids, "sub-slab")
    said = participant(
        bids,
        out := tmp_path / "out",
        "--models",
        "tensor",
        "--ignore",
        "motion",
        "--streamlines",
        0,
    )
    assert "Verdict  pass: sub-sound" in said and "Verdict  fail: sub-shuffled" in said
    call("hydiprep", bids, out, "group")
    rows = table(out / "group/qc.tsv").set_index("participant_id")
    assert rows.verdict.to_dict() == {
        "sub-lopsided": "check",
        "sub-shuffled": "fail",
        "sub-slab": "check",
        "sub-sound": "pass",
    }
    assert "on the right, MD is" in rows.reasons["sub-lopsided"]
    assert rows.reasons["sub-shuffled"].startswith("the directions in sub-shuffled_dwi.bvec")
    assert "not checked" in rows.reasons["sub-slab"] and not record(out, "sub-slab")["warnings"]
    page = (out / "sub-sound.html").read_text()
    for part in ("<strong>pass</strong>", "Raw and corrected", "Residuals", "in three planes"):
        assert part in page
    assert "could not be drawn" not in page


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
    assert "sub-swapped_dwi.bvec explain only" in record(out, "sub-swapped")["warnings"][0]
