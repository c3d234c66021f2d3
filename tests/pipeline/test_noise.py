"""The sources of the noise model, and what users can say of it."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from hydiprep.interfaces import QSpace
from hydiprep.simulate import Receiver, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.cases.noise import PO, SLAB
from tests.commands import participant
from tests.support import (
    QUICK,
    add_run,
    alarms,
    beside,
    dwimap,
    first_warning,
    new_dataset,
    sidecar,
)

COMPLEX = replace(SLAB, receiver=Receiver(parts="complex"))


def add_parts(bids, subject, **parts):
    for part, values in parts.items():
        add_run(bids, f"sub-{subject}_part-{part}", values, SLAB.gradients, SLAB.grid.affine)


@pytest.fixture(scope="module")
def parted(tmp_path_factory):
    folder, series = tmp_path_factory.mktemp("parts"), scan(COMPLEX).series
    bids, size, angles = new_dataset(folder / "bids"), np.abs(series), np.angle(series)
    add_parts(bids, "radians", mag=size, phase=angles)
    add_parts(bids, "siemens", mag=size, phase=np.rint(angles * 4096 / np.pi))
    add_parts(bids, "unsigned", mag=size, phase=np.rint((angles / np.pi + 1) * 2048))
    add_parts(bids, "cartesian", real=series.real, imag=series.imag)
    scrambled = np.random.default_rng(0).permutation(angles.ravel()).reshape(angles.shape)
    add_parts(bids, "scrambled", mag=size, phase=scrambled)
    participant(bids, folder / "out", *PO)
    return folder


def white_po(out, subject):
    truth = true_maps(SLAB)
    white = truth["probseg"][..., 1] > 0.95
    return np.median(dwimap(out, f"sub-{subject}", "qspace", "po")[white] / truth["po"][white])


@pytest.mark.parametrize("subject", ["radians", "siemens", "unsigned", "cartesian", "scrambled"])
def test_every_form_of_complex_data_gives_the_true_po(parted, subject):
    out, sound = parted / "out", subject != "scrambled"
    quality = sidecar(out, f"sub-{subject}", "desc-qc_metrics")
    assert quality["PhaseRemoved"] == sound
    assert quality["NoiseModel"] == ("gaussian" if sound else "rician")
    assert ("phase-unusable" in [found["Code"] for found in quality["Findings"]]) != sound
    assert white_po(out, subject) == pytest.approx(1, abs=0.02)


def test_shells_that_are_far_apart_get_a_warning(tmp_path):
    bids = new_dataset(tmp_path / "bids")
    for outer in (3000, 8000):
        head = replace(SLAB, gradients=shelled([1000, outer], [20, 30], 2))
        add_run(bids, f"sub-{outer}", scan(head).series, head.gradients, head.grid.affine)
    participant(bids, out := tmp_path / "out", *QUICK)
    assert not alarms(out, "sub-3000")
    assert re.search("1000.*8000", first_warning(out, "sub-8000", "shell-gap"))


def test_the_phase_can_be_ignored(parted, tmp_path):
    options = ("--ignore", "phase", "--participant-label", "cartesian")
    participant(parted / "bids", tmp_path, *PO, *options)
    assert sidecar(tmp_path, "sub-cartesian", "desc-qc_metrics")["NoiseModel"] == "rician"
    assert white_po(tmp_path, "cartesian") == pytest.approx(1, abs=0.02)


def test_a_stated_model_is_obeyed_and_checked(tmp_path):
    head = replace(SLAB, receiver=Receiver(channels=4))
    bids = new_dataset(tmp_path / "bids")
    add_run(bids, "sub-01", scan(head).series, head.gradients, head.grid.affine)
    participant(bids, out := tmp_path / "out", *PO, "--noise-model", "gaussian")
    low, high = sidecar(out, "sub-01", "desc-qc_metrics")["PoErrorRange"]
    error = white_po(out, "01") - 1
    assert error > 0.2 and low <= error <= high + 0.03
    assert re.search("gaussian.*chi", first_warning(out, "sub-01", "noise-floor-uncertain"))


@pytest.mark.parametrize("kind", ["map", "scan"])
def test_noise_can_be_supplied(tmp_path, rng, kind):
    head = replace(SLAB, receiver=Receiver(channels=2))
    bids, folder = new_dataset(tmp_path / "bids"), tmp_path / "noise/sub-01/dwi"
    add_run(bids, "sub-01", scan(head).series, head.gradients, head.grid.affine)
    noise = np.full(head.shape, head.noise)
    if kind == "scan":
        noise = stats.chi(4, scale=head.noise).rvs((*head.shape, 8), random_state=rng)
    folder.mkdir(parents=True)
    nib.save(nib.Nifti1Image(noise, head.grid.affine), folder / "sub-01_noise.nii.gz")
    participant(bids, out := tmp_path / "out", *QUICK, "--derivatives", tmp_path / "noise")
    quality = sidecar(out, "sub-01", "desc-qc_metrics")
    assert quality["NoiseSource"] == "supplied"
    assert quality["NoiseChannels"] == pytest.approx(2, rel=0.05)
    assert white_po(out, "01") == pytest.approx(1, abs=0.03)


def test_an_interface_that_is_asked_for_the_floor_finds_the_noise(tmp_path):
    truth = true_maps(SLAB)
    dwi = add_run(tmp_path, "sub-01", scan(SLAB).series, SLAB.gradients, SLAB.grid.affine)
    nib.save(nib.Nifti1Image(truth["mask"].astype("u1"), SLAB.grid.affine), tmp_path / "mask.nii")
    found = QSpace(
        dwi_file=dwi,
        bval_file=beside(dwi, ".bval"),
        bvec_file=beside(dwi, ".bvec"),
        mask_file=tmp_path / "mask.nii",
        noise_floor="rician",
    ).run(cwd=str(tmp_path))
    grey = truth["probseg"][..., 0] > 0.95
    ratios = nib.load(found.outputs.po).get_fdata()[grey] / truth["po"][grey]
    assert np.median(ratios) == pytest.approx(1, abs=0.04)
