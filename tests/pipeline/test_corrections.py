"""Motion and distortion correction, through the command."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.cases.phantom_runs import SUB, simulate_and_run
from tests.cases.screening import FEW, HEAD
from tests.commands import command, participant
from tests.figures import figure
from tests.support import add_run, derivative, load, new_dataset, printed, record, rms


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def test_corrections_do_not_depend_on_storage_order(bids, tmp_path):
    phantom = Phantom(shelled([1000, 3000], [12, 18], 2), (5, 5, 6), (36, 42, 14), motion=2)
    image = nib.Nifti1Image(scan(phantom).series, phantom.grid.affine)
    turned = image.as_reoriented([[2, -1], [0, -1], [1, 1]])
    for label, own, direction in (("las", image, "j"), ("sagittal", turned, "i-")):
        add_run(
            bids,
            f"sub-{label}",
            own.get_fdata(),
            phantom.gradients,
            own.affine,
            PhaseEncodingDirection=direction,
        )
    participant(bids, tmp_path / "out", "--models", "tensor", "--streamlines", 0)
    name = "model-tensor_param-diffusivity_desc-inner_dwimap.nii.gz"
    first, second = (
        nib.as_closest_canonical(
            nib.load(derivative(tmp_path / "out", f"sub-{s}", name))
        ).get_fdata()
        for s in ("las", "sagittal")
    )
    assert np.percentile(np.abs(first - second)[first != 0], 99) < 1e-5


def test_a_reverse_b0_in_fmap_straightens_the_series(tmp_path):
    options = ("--voxel-size", 4, "--shape", 44, 56, 20, "--distortion", 3)
    # The phantom does not ring, so removing ringing would only blur it and mask this step's error.
    out, truth = simulate_and_run(tmp_path, options, "--models", "shells", "--ignore", "gibbs")
    command("hydiprep-phantom", tmp_path / "clean", *options[:-2], "--noise", 0, "--no-truth")
    straight, before = (load(tmp_path / name, SUB, "dwi")[..., 0] for name in ("clean", "bids"))
    after, brain = load(out, SUB, "desc-b0_dwiref"), load(truth, SUB, "desc-brain_mask") > 0
    assert (
        figure("error left", rms((after - straight)[brain]) / rms((before - straight)[brain])) < 0.4
    )
    assert rms((load(out, SUB, "desc-preproc_fieldmap") - load(truth, SUB, "fieldmap"))[brain]) < 3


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
    assert "Skipped  fieldmaps:" in said and "two b0s" in printed(said, "distortion-not-corrected")
    assert not load(out, "sub-01", "desc-preproc_fieldmap").any()
    assert "off-resonance" not in record(out, "sub-01")["methods"]
