"""Descriptions are read as their specifications define them, and nothing is stale or lost."""

import json
import logging
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from hydiprep.anatomy.labels.images import read_labels
from hydiprep.bids.records import load_record
from hydiprep.planning import plan_dataset
from hydiprep.report import figures
from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import shelled
from tests.support import (
    QUICK,
    ROOT,
    add_run,
    call,
    derivative,
    new_dataset,
    participant,
    program,
    record,
    slab,
    table,
)


@pytest.mark.parametrize(
    ("description", "name", "preprocessed"),
    [
        ({"GeneratedBy": [{"Name": "qsiprep"}]}, "sub-01", True),
        ({"PipelineDescription": {"Name": "ours"}}, "sub-01", True),
        ({"DatasetType": "raw"}, "sub-01_desc-preproc", True),
        ({"GeneratedBy": [{"Name": "heudiconv"}]}, "sub-01", False),
    ],
)
def test_preprocessed_data_are_known_as_such(tmp_path, description, name, preprocessed):
    add_run(new_dataset(tmp_path, **description), name)
    mask = derivative(tmp_path, "sub-01", "desc-brain_mask.nii.gz")
    nib.save(nib.Nifti1Image(np.ones(slab()[0].shape[:3]), slab()[2]), mask)
    (plan,) = plan_dataset(tmp_path).plans
    assert plan.runs("denoise") != preprocessed and bool(plan.mask_file) == preprocessed


def test_echo_times_are_kept_apart(tmp_path):
    series, gradients, _ = slab()
    count, twice = len(gradients), gradients.select(np.tile(np.arange(len(gradients)), 2))
    add_run(
        new_dataset(tmp_path),
        "sub-one",
        np.tile(series, 2),
        twice,
        EchoTime=[0.08] * count + [0.12] * count,
    )
    for run, echo in ((1, [0.08] * count), (2, [0.12]), (3, 0.08)):
        add_run(tmp_path, f"sub-three_run-{run}", EchoTime=echo)
    add_run(tmp_path, "sub-wrong", EchoTime=[0.08, 0.12])
    survey = plan_dataset(tmp_path)
    found = [
        (p.protocol()["echo_time"], len(p.scan.gradients), p.scan.gradients.is_b0.sum())
        for p in survey.plans
    ]
    assert found == [(0.08, count, 4), (0.12, count, 4), (0.08, 2 * count, 8), (0.12, count, 4)]
    assert "EchoTime must be one number or a list" in survey.failures[0].error


LOOKUPS = {
    "ITK-SNAP": '# IDX\n  0  0 0 0  0 0 0  "Clear Label"\n'
    ' 1 255 0 0 1 1 1 "Left insula"\n 2 255 0 0 0.5 1 1 "Right insula"',
    "FreeSurfer": "#No. Label Name: R G B A\n0 Unknown 0 0 0 0\n"
    "1  ctx-lh-insula 255 192 32 0 # a\n2 ctx-rh-insula 9 9 9 0",
    "MRtrix3": "0 ??? Unknown 0 0 0 0\n1 L.IN ctx-lh-insula 2 9 3 255\n"
    "1 L.IN old 2 9 3 255\n2 R.IN ctx-rh-insula 2 9 3 255",
    "AAL": "0\n1 insula_L 3001\n2 insula_R 3002\n",
    "AAL for SPM": "ING\tinsula_L\t1\nIND\tinsula_R\t2",
    "names with a colour": "1 Left insula 255 0 0 0\n2 Right insula 255 0 0 0",
    "a side after a comma": "1\tinsula, left\n2\tinsula (right)",
    "a side in its own cell": "1,L,insula\n2,insula,R",
    "commas": "1,insula_L,3001\r\n2,insula_R,3002",
}


@pytest.mark.parametrize("text", LOOKUPS.values(), ids=LOOKUPS)
def test_lookup_tables(tmp_path, text):
    (path := tmp_path / "table.txt").write_text(text)
    found = [(label.value, label.region, label.hemisphere) for label in read_labels(path)]
    assert found == [(1, "insula", "L"), (2, "insula", "R")]


def test_numbers_in_lookup_tables(tmp_path):
    (path := tmp_path / "table.txt").write_text(LOOKUPS["AAL"])
    assert [label.value for label in read_labels(path, {0, 3001, 3002})] == [3001, 3002]
    path.write_text("1 Area 4\n2 Area 6")
    assert [label.region for label in read_labels(path)] == ["Area 4", "Area 6"]
    path.write_text("1 Frontal pole 255 0 0 0\n2 Temporal pole 0 255 0 0")
    assert [label.region for label in read_labels(path)] == ["Frontal pole", "Temporal pole"]
    path.write_text('1 255 0 0 1 1 1 "Lesion # 1"\n2 0 255 0 1 1 1 "Lesion # 2"')
    assert [label.region for label in read_labels(path)] == ["Lesion # 1", "Lesion # 2"]


@pytest.mark.parametrize(
    ("fault", "rows"),
    [
        ("itksnap-table", {("cortex", "both"), ("striatum", "both")}),
        ("aal-table", {("Insula", "L"), ("Insula", "R"), ("Insula", "both")}),
    ],
)
def test_known_lookup_tables(real_data, tmp_path, fault, rows):
    folder = real_data / "faults" / fault
    participant(folder / "bids", tmp_path, "--derivatives", folder / "labels")
    found = table(derivative(tmp_path, "sub-01", "seg-own_scalarstats.tsv"))
    assert set(zip(found.region, found.hemisphere, strict=True)) == rows


def test_participants_give_one_result_however_they_were_typed(real_data, tmp_path):
    source = real_data / "faults/categories-as-numbers/bids"
    bids, out = (
        shutil.copytree(source, tmp_path / "bids", copy_function=shutil.copyfile),
        tmp_path / "out",
    )
    participant(bids, out, "--models", "tensor", "--preprocessed")
    rows = table(bids / "participants.tsv").assign(
        sex=["male", "female"] * 6, age=[89, *range(30, 85, 5)]
    )

    def harmonised(rows, *covariates):
        rows.to_csv(bids / "participants.tsv", sep="\t", index=False)
        said = call("hydiprep", bids, out, "group", "--covariates", *covariates)
        return table(out / "group/seg-tissue_desc-combat_scalarstats.tsv"), said

    tidy, _ = harmonised(rows, "word", "sex", "age")
    rows.loc[:1, "site"], rows.loc[6:, "sex"] = "North", ["M", "f"] * 3
    typed, said = harmonised(rows.assign(age=["89+", *rows.age[1:]]), "code", "sex", "age")
    np.testing.assert_allclose(typed["mean"], tidy["mean"], rtol=1e-5)
    assert set(typed.site) == {"north", "south"} and typed["mean"].notna().any()
    for note in (
        "code as the categories 1, 2, 3",
        "age as a number",
        "89+ was taken as 89",
        "North and north",
    ):
        assert note in said


def test_every_image_that_is_passed_over_is_named(tmp_path):
    path = add_run(new_dataset(tmp_path), "sub-01")
    add_run(tmp_path, "sub-01_acq-ADC")
    add_run(tmp_path, "sub-01_acq-x", ImageType=["DERIVED", "FA"])
    add_run(tmp_path, "sub-02_part-imag")
    for stray in ("anat/sub-01_acq-y_dwi.nii.gz", "fmap/sub-01_dir-PA_epi.nii.gz"):
        (target := tmp_path / "sub-01" / stray).parent.mkdir()
        shutil.copy(path, target)
    reasons = dict(
        line.split(" was not used: ")
        for line in plan_dataset(tmp_path).notices
        if "not used" in line
    )
    for name, reason in (
        ("01_acq-ADC_dwi", "its name says"),
        ("01_acq-x_dwi", "its ImageType says"),
        ("01_acq-y_dwi", "BIDS has a series as"),
        ("01_dir-PA_epi", "no IntendedFor"),
        ("02_part-imag_dwi", "no magnitude or real part"),
    ):
        assert reason in reasons.pop(f"sub-{name}.nii.gz")
    assert not reasons


def test_results_of_other_code_are_not_current(tmp_path):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    code = shutil.copytree(ROOT / "hydiprep", tmp_path / "code/hydiprep")

    def run():
        environment = os.environ | {"PYTHONPATH": str(code.parent)}
        return participant(
            tmp_path / "bids",
            tmp_path / "out",
            "--preprocessed",
            "--models",
            "tensor",
            env=environment,
        )

    assert "merge" in run() and "up to date" in run()
    with (code / "models/tensor.py").open("a") as file:
        file.write("INNER_BMAX = 1400.0\n")
    assert "sub-01: tensor" in run()


def test_a_figure_that_fails_is_logged_with_its_traceback(tmp_path, monkeypatch, caplog):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    participant(tmp_path / "bids", out := tmp_path / "out", *QUICK)
    monkeypatch.setattr(figures, "_SECTIONS", {"Broken": lambda scan: [1 / 0]})
    with caplog.at_level(logging.ERROR, "hydiprep"):
        figures.draw_figures(out, load_record(out, "sub-01"))
    assert "Traceback" in caplog.text and "ZeroDivisionError" in caplog.text


def test_a_failed_registration_says_what_is_absent(tmp_path):
    head = Phantom(shelled([1000], [12]), (5, 5, 5))
    squashed = head.grid.affine @ np.diag([0.5, 1.3, 1, 1])
    add_run(new_dataset(tmp_path / "bids"), "sub-01", scan(head).series, head.gradients, squashed)
    said = participant(
        tmp_path / "bids", out := tmp_path / "out", "--preprocessed", "--models", "tensor"
    )
    assert "Skipped  regions: the registration failed" in said
    assert record(out, "sub-01")["verdict"] == "check"
    call("hydiprep", tmp_path / "bids", out, "group")
    (row,) = table(out / "group/missing.tsv").itertuples()
    assert row.status == "partial" and "no template regions" in row.reason


def test_a_closed_pipe_is_quiet(tmp_path):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    words = [program("hydiprep"), tmp_path / "bids", tmp_path / "out", "participant", "--dry-run"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_a_small_crop_is_told_its_true_size(tmp_path):
    add_run(new_dataset(tmp_path), "sub-01", np.tile(slab()[0][:15, :15], (1, 1, 3, 1))[:, :, :11])
    (motion,) = (step for step in plan_dataset(tmp_path).plans[0].steps if step.name == "motion")
    assert "4,096 voxels, not 15 × 15 × 11" in motion.skipped


def test_a_record_of_the_first_release_is_no_pass():
    stored = load_record(ROOT / "tests/released/format-1", "sub-01")
    assert stored.verdict == "check" and "had no screening" in " ".join(stored.reasons)
    assert "verdict" not in json.loads(
        (ROOT / "tests/released/format-1/sub-01/log/sub-01_record.json").read_text()
    )
