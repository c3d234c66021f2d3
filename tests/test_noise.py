"""The noise model: its moments, its sources, and what users can say of it."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from hydiprep.acquisition import read_gradients
from hydiprep.interfaces import QSpace
from hydiprep.io.images import Image
from hydiprep.numerics import chi
from hydiprep.preproc import brain_mask, denoise, fit_noise_model
from hydiprep.preproc.noise import phase
from hydiprep.preproc.noise.correlation import INDEPENDENT
from hydiprep.simulate import Phantom, Receiver, scan, true_maps
from hydiprep.simulate.schemes import shelled
from tests.figures import figure
from tests.support import (
    QUICK,
    add_run,
    beside,
    derivative,
    dice,
    dwimap,
    load,
    new_dataset,
    participant,
    record,
    rms,
    sidecar,
    statistic,
)

SLAB = Phantom(voxel_size=(3.5, 3.5, 3.5), shape=(52, 62, 5))
COMPLEX = replace(SLAB, receiver=Receiver(parts="complex"))
PO = ("--models", "qspace", "--ignore", "gibbs", "--species", "phantom")


@pytest.mark.parametrize("channels", [0.5, 1, 2.7, 16, 64])
def test_the_moments_are_those_of_scipys_noncentral_chi_square(channels):
    for amplitude in (0.3, 1.5, 4, 20):
        law = stats.ncx2(2 * channels, amplitude**2)
        ends = {"lb": law.ppf(1e-12), "ub": law.isf(1e-12)}
        mean = np.array([law.expect(np.sqrt, **ends)])
        assert mean - chi.bias_at(mean, channels) == pytest.approx(amplitude, abs=0.02)
        assert chi.variance_at(mean, channels) == pytest.approx(law.mean() - mean**2, rel=0.01)
    assert chi.floor(channels) == pytest.approx(stats.chi(2 * channels).mean())


def test_sigma_of_a_real_bottle_is_that_of_its_noise_scan(real_data):
    dwi = derivative(real_data / "bottle", "sub-01", "dwi.nii.gz")
    image, gradients = Image(dwi), read_gradients(beside(dwi, ".bval"), beside(dwi, ".bvec"), dwi)
    mask = brain_mask(series := image.read(), gradients, image.grid.zooms)
    model = fit_noise_model(series, gradients, mask)
    noise = nib.load(real_data / "bottle/sourcedata/noise-only.nii.gz").get_fdata()[mask]
    ratio = np.median(model.sigma[mask]) / (np.median(noise) / stats.rayleigh.median())
    assert model.kind == "rician"
    assert figure("ratio of medians", ratio) == pytest.approx(1, abs=0.1)


def test_zero_filling_leaves_po_as_it_was(real_data, tmp_path):
    po = []
    for form in ("bids", "clean"):
        participant(real_data / "faults/zero-filled" / form, tmp_path / form, *PO)
        po.append(statistic(tmp_path / form, "sub-01", "tissue", "qspace", "po", column="median"))
    assert figure("WM and GM", (po[0] / po[1])[["WM", "GM"]].values) == pytest.approx(1, abs=0.03)


def test_denoising_works_on_correlated_noise():
    head = replace(SLAB, receiver=Receiver(zero_filling=2, parts="real"))
    series, clean, mask = scan(head).series, scan(replace(head, noise=0)).series, true_maps(head)
    mask = mask["mask"]
    model = fit_noise_model(series, head.gradients, mask)
    left = [
        rms((denoise(series, mask, channels=0, correlation=correlation)[0] - clean)[mask])
        / head.noise
        for correlation in (model.correlation, INDEPENDENT)
    ]
    assert figure("noise left, with and without the correlation", left)[0] < min(0.5, left[1])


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
    assert any("magnitudes were used" in line for line in quality["Warnings"]) != sound
    assert white_po(out, subject) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("radians", "refused"), [(0.3, False), (2.5, True)])
def test_a_rough_phase_that_takes_faint_signal_is_refused(rng, radians, refused):
    clean = scan(replace(SLAB, noise=0)).series
    angles = ndimage.gaussian_filter(rng.normal(size=clean.shape), (3, 3, 0, 0))
    angles *= radians * np.sqrt(SLAB.gradients.bvals / SLAB.gradients.b_max) / angles.std()
    series = clean * np.exp(1j * angles) + rng.normal(0, 40, (*clean.shape, 2)) @ [1, 1j]
    assert bool(phase.fault(series, *phase.remove_phase(series))) == refused


def test_shells_that_are_far_apart_get_a_warning(tmp_path):
    bids = new_dataset(tmp_path / "bids")
    for outer in (3000, 8000):
        head = replace(SLAB, gradients=shelled([1000, outer], [20, 30], 2))
        add_run(bids, f"sub-{outer}", scan(head).series, head.gradients, head.grid.affine)
    participant(bids, out := tmp_path / "out", *QUICK)
    assert not record(out, "sub-3000")["warnings"]
    assert "no shell between b = 1000 and 8000" in record(out, "sub-8000")["warnings"][0]


def test_a_floor_that_was_subtracted_elsewhere_is_doubted():
    series = np.sqrt(np.maximum(scan(SLAB).series ** 2 - 2 * SLAB.noise**2, 0))
    model = fit_noise_model(series, SLAB.gradients, true_maps(SLAB)["mask"])
    assert any("exactly zero" in own.reason for own in model.alternatives)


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
    assert "stated to be gaussian, but looks chi" in record(out, "sub-01")["warnings"][0]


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


@pytest.mark.parametrize("name", ["cord", "multishell"])
def test_the_default_command_gives_sound_tissue_tables(real_data, tmp_path, name):
    participant(real_data / name, tmp_path)
    fa, md = (statistic(tmp_path, "sub-01", "tissue", "tensor", p, "inner") for p in ("fa", "md"))
    count = statistic(tmp_path, "sub-01", "tissue", "qspace", "po", column="n_voxels")
    assert figure("FA", fa[["GM", "WM"]].values)[1] > fa["GM"] + 0.1
    assert md["CSF"] > 1.5 * max(md["GM"], md["WM"])
    assert figure("shares of GM, WM and CSF", count.values / count.sum()).min() > 0.05


def test_the_low_shells_of_a_real_brain_give_the_tissues_of_all(real_data, tmp_path):
    options = ("--models", "qspace", "--streamlines", 0)
    participant(real_data / "multishell", tmp_path / "all", *options)
    participant(real_data / "multishell", tmp_path / "low", *options, "--shells", 750, 1500, 2250)
    every, low = (load(tmp_path / name, "sub-01", "seg-tissue_dseg") for name in ("all", "low"))
    white, grey = figure("WM and GM Dice", [dice(every == k, low == k) for k in (2, 1)])
    assert white >= 0.87 and grey >= 0.82
