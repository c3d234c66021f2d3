"""Descriptions are read as their specifications define them."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from hydiprep.planning import plan_dataset
from tests.support import (
    add_run,
    derivative,
    new_dataset,
    slab,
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


def test_every_image_that_is_passed_over_is_named(tmp_path):
    path = add_run(new_dataset(tmp_path), "sub-01")
    add_run(tmp_path, "sub-01_acq-ADC")
    add_run(tmp_path, "sub-01_acq-x", ImageType=["DERIVED", "FA"])
    add_run(tmp_path, "sub-02_part-imag")
    for stray in ("anat/sub-01_acq-y_dwi.nii.gz", "fmap/sub-01_dir-PA_epi.nii.gz"):
        (target := tmp_path / "sub-01" / stray).parent.mkdir()
        shutil.copy(path, target)
    unused = [own for own in plan_dataset(tmp_path).notices if own.code == "file-not-used"]
    reasons = {re.search(r"sub-\S+\.nii\.gz", notice)[0]: notice for notice in unused}
    for name, reason in (
        ("01_acq-ADC_dwi", "its name says"),
        ("01_acq-x_dwi", "its ImageType says"),
        ("01_acq-y_dwi", "BIDS has a series as"),
        ("01_dir-PA_epi", "no IntendedFor"),
        ("02_part-imag_dwi", "no magnitude or real part"),
    ):
        assert reason in reasons.pop(f"sub-{name}.nii.gz")
    assert not reasons


def test_a_small_crop_is_told_its_true_size(tmp_path):
    add_run(new_dataset(tmp_path), "sub-01", np.tile(slab()[0][:15, :15], (1, 1, 3, 1))[:, :, :11])
    (motion,) = (step for step in plan_dataset(tmp_path).plans[0].steps if step.name == "motion")
    assert "4,096 voxels, not 15 × 15 × 11" in motion.skipped
