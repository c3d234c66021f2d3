"""Template spaces and the regions that they give."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hydiprep.anatomy.registration.icbm import template_file
from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import shelled
from tests.cases.phantom_runs import SUB
from tests.commands import call, command, participant
from tests.support import add_run, angle, derivative, new_dataset, printed, record, statistic, table


def test_a_failed_registration_says_what_is_absent(tmp_path):
    head = Phantom(shelled([1000], [12]), (5, 5, 5))
    squashed = head.grid.affine @ np.diag([0.5, 1.3, 1, 1])
    add_run(new_dataset(tmp_path / "bids"), "sub-01", scan(head).series, head.gradients, squashed)
    said = participant(
        tmp_path / "bids", out := tmp_path / "out", "--preprocessed", "--models", "tensor"
    )
    assert "Skipped  regions:" in said and printed(said, "registration-failed")
    assert record(out, "sub-01")["verdict"] == "check"
    command("hydiprep", tmp_path / "bids", out, "group")
    (row,) = table(out / "group/missing.tsv").itertuples()
    assert row.status == "partial" and "no template regions" in row.reason


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def test_a_mouse_is_written_in_its_templates_space_with_rotated_gradients(bids, tmp_path):
    phantom = Phantom(shelled([3000], [20], 2), (0.3, 0.3, 0.3), scale=0.07, slowdown=4, noise=10)
    turn = Rotation.from_euler("xz", [90, 10], degrees=True).as_matrix()
    tilted = type(phantom.gradients)(phantom.gradients.bvals, phantom.gradients.bvecs @ turn.T)
    add_run(
        bids,
        "sub-01",
        scan(phantom).series,
        tilted,
        nib.affines.from_matvec(turn) @ phantom.grid.affine,
    )
    icbm = nib.load(template_file()).slicer[::4, ::4, ::4]
    nib.save(
        nib.Nifti1Image(icbm.get_fdata(), np.diag([0.07, 0.07, 0.07, 1]) @ icbm.affine),
        tmp_path / "tpl-mouse_T1w.nii.gz",
    )
    options = (
        "--species",
        "mouse",
        "--template",
        tmp_path / "tpl-mouse_T1w.nii.gz",
        "--output-spaces",
        "template:dwi",
    )
    participant(bids, tmp_path / "out", "--preprocessed", "--models", "tensor", *options)
    dwi, bval, bvec = (
        derivative(tmp_path / "out", "sub-01", f"space-mouse_desc-preproc_dwi.{e}")
        for e in ("nii.gz", "bval", "bvec")
    )
    assert nib.load(dwi).shape == (*icbm.shape, 22)
    call("mrinfo", dwi, "-fslgrad", bvec, bval, "-export_grad_mrtrix", tmp_path / "table.b")
    assert angle(np.loadtxt(tmp_path / "table.b")[2:, :3], phantom.gradients.bvecs[2:]).max() < 1.5


def test_a_failed_registration_gives_a_reason_and_no_regions(bids, tmp_path):
    phantom = Phantom(shelled([1000], [15], 2), (5, 5, 5), noise=10)
    add_run(bids, "sub-01", scan(phantom).series[:, ::-1], phantom.gradients, phantom.grid.affine)
    said = participant(
        bids, tmp_path / "out", "--preprocessed", "--models", "tensor", "--output-spaces"
    )
    assert printed(said, "registration-failed")
    assert not [
        path
        for ending in ("*seg-hydi*", "*xfm*", "*space-*")
        for path in (tmp_path / "out").rglob(ending)
    ]


def test_a_region_outside_the_field_of_view_is_counted_as_empty(tmp_path):
    command("hydiprep-phantom", tmp_path / "bids", "--voxel-size", 4, "--no-truth")
    image = nib.load(path := derivative(tmp_path / "bids", SUB, "dwi.nii.gz"))
    nib.save(image.slicer[:, :, 25:], path)  # from z = 26 mm up
    participant(tmp_path / "bids", tmp_path / "out", "--preprocessed", "--models", "tensor")
    counts, means = (
        statistic(tmp_path / "out", SUB, "hydi", "tensor", "fa", "inner", column=c)
        for c in ("n_voxels", "mean")
    )
    assert counts["Put"] == 0 and np.isnan(means["Put"])
    assert counts["CS"] > 20 and means["CS"] > 0.2
