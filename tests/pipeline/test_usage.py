"""What the command says before it runs anything."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from tests.commands import participant, program
from tests.support import add_run, new_dataset, slab


def test_a_closed_pipe_is_quiet(tmp_path):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    words = [program("hydiprep"), tmp_path / "bids", tmp_path / "out", "participant", "--dry-run"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        (["--participant_label", "03"], "has no subject 03. It has 01"),
        (["--session-id", "x"], "There are: sub-01_dwi.nii.gz"),
        (["--models", "quaq"], "needs --fibre-radius"),
        (["--models", "sandi"], "there is no model sandi"),
        (["--shells", "3500"], "matches no shell"),
        (["--models", "qspace", "--po-bmax", "9000"], "beyond the highest b"),
        (["--small-delta", "0.05", "--big-delta", "0.02"], "swapped"),
        (["--atlas", "absent.nii"], "absent.nii: does not exist"),
        (["--segmentation", "fast"], "not on the PATH"),
        (["--output-spaces", "fsaverage"], "fsaverage is unknown"),
        (["--n_cpus", "0"], "not positive"),
        (["--mem", "16"], "for gigabytes add G"),
        (["--mem_mb", "lots"], "not a size"),
    ],
)
def test_wrong_usage_gets_a_sentence_and_writes_nothing(
    bids, tmp_path, monkeypatch, options, sentence
):
    monkeypatch.setenv("PATH", "/nowhere")
    add_run(bids, "sub-01")
    assert sentence in participant(bids, tmp_path / "out", *options, status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("inside", [".", "sub-01", "derivatives"])
def test_the_input_is_refused_as_output(bids, inside):
    add_run(bids, "sub-01")
    assert "never written to" in participant(bids, bids / inside, status=2)


def test_another_tools_derivatives_are_not_overwritten(bids, tmp_path):
    assert "did not make" in participant(bids, new_dataset(tmp_path / "other"), status=2)


def test_a_dry_run_prints_the_plan_even_without_a_description(bids, tmp_path):
    add_run(bids, "sub-01")
    (bids / "dataset_description.json").unlink()
    assert "dataset_description.json" in participant(bids, tmp_path / "out", "--dry-run", status=2)
    said = participant(bids, tmp_path / "out", "--dry-run", "--skip_bids_validation")
    assert "4 b0, b=1000 ×12, b=2500 ×16, b=5000 ×20" in said and "run    qspace" in said
    assert not (tmp_path / "out").exists()


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hydiprep", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--po-bmax" in result.stdout and "hydiprep.cli.parser" in result.stderr
    assert "numpy" not in result.stderr and "nipype" not in result.stderr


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
