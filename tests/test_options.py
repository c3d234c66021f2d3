"""Options of the participant level, through the command."""

import os
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hydiprep.anatomy.registration.icbm import template_file
from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import SCHEMES, shelled
from tests.figures import figure
from tests.support import (
    QUICK,
    add_run,
    angle,
    call,
    derivative,
    dwimap,
    load,
    new_dataset,
    participant,
    record,
    sidecar,
    statistic,
    table,
)

# As FAST does: FSLDIR, voxels above zero, classes by rising mean, and files beside the input.
FAST = """#!{python}
import os, sys
import nibabel as nib, numpy as np
assert os.environ["FSLDIR"] and os.environ["FSLOUTPUTTYPE"] == "NIFTI_GZ" and "-N" in sys.argv
image = nib.load(sys.argv[-1])
po = image.get_fdata()
assert po.max() > 500, "FAST works on log(1 + intensity)"
labels = np.digitize(po, np.percentile(po[po > 0], [10, 60])) + (po > 0)
outputs = dict(seg=labels, pveseg=labels, mixeltype=labels)
outputs |= {{f"pve_{{k}}": labels == k + 1 for k in range(3)}}
for name, data in outputs.items():
    path = sys.argv[-1].rpartition(".nii")[0] + f"_{{name}}.nii.gz"
    nib.save(nib.Nifti1Image(data.astype("f"), image.affine), path)
"""


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def test_fast_is_used_when_it_is_on_the_path(bids, tmp_path):
    add_run(bids, "sub-01")
    fast, out = tmp_path / "fsl/bin/fast", tmp_path / "with spaces"
    fast.parent.mkdir(parents=True)
    fast.write_text(FAST.format(python=sys.executable))
    fast.chmod(0o755)
    environment = os.environ | {"PATH": f"{fast.parent}:{os.environ['PATH']}"}
    participant(bids, out, *QUICK, env=environment)
    po, counts = (
        statistic(out, "sub-01", "tissue", "qspace", "po", column=c) for c in ("median", "n_voxels")
    )
    assert po["WM"] > po["GM"] > po["CSF"] and counts["GM"] / counts.sum() == pytest.approx(
        0.5, abs=0.01
    )
    assert sidecar(out, "sub-01", "seg-tissue_dseg")["Segmenter"] == "fast"
    assert "FSL FAST" in (out / "logs/CITATION.md").read_text()
    fast.write_text("#!/bin/sh\nexit 1")
    assert "fast failed" in participant(
        bids, tmp_path / "broken", *QUICK, env=environment, status=1
    )


def test_qa_does_not_depend_on_gain_or_mask_and_drawn_regions_are_tabled(bids, tmp_path):
    phantom = Phantom(voxel_size=(4, 4, 4), shape=(44, 52, 4))
    white, affine = true_maps(phantom)["probseg"][..., 1] > 0.9, phantom.grid.affine
    for label, gain in (("01", 1), ("02", 7)):
        series = scan(Phantom(voxel_size=(4, 4, 4), shape=(44, 52, 4), gain=gain, seed=gain)).series
        add_run(bids, f"sub-{label}", series, phantom.gradients, affine)
    # Made elsewhere: flipped, and at twice the resolution.
    folder = tmp_path / "drawn/sub-02/dwi"
    folder.mkdir(parents=True)
    halve = nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    fine = nib.as_closest_canonical(
        nib.Nifti1Image(np.kron(white, np.ones((2, 2, 2))), affine @ halve)
    )
    nib.save(fine, folder / "sub-02_desc-brain_mask.nii.gz")
    nib.save(fine, folder / "sub-02_seg-mine_dseg.nii.gz")
    (folder / "sub-02_seg-mine_dseg.tsv").write_text("index\tname\n1\t=cmd()\n2\tnowhere\n")
    out = tmp_path / "out"
    participant(
        bids, out, "--preprocessed", "--models", "gqi", "decon", "--derivatives", tmp_path / "drawn"
    )
    np.testing.assert_array_equal(load(out, "sub-02", "desc-brain_mask"), white)
    for model in ("gqi", "decon"):
        first, second = (
            dwimap(out, f"sub-{label}", model, "qa")[white].mean() for label in ("01", "02")
        )
        assert figure(f"{model} QA ratio", second / first) == pytest.approx(1, rel=0.1)
    drawn = statistic(out, "sub-02", "mine", "decon", "qa")
    assert drawn["'=cmd()"] == pytest.approx(second, rel=1e-4) and np.isnan(drawn["nowhere"])


def test_po_compares_between_protocols_under_po_bmax(bids, tmp_path):
    for name in ("hydi", "eightshell"):
        phantom = Phantom(SCHEMES[name](), (3, 3, 3), (58, 70, 4))
        add_run(bids, f"sub-{name}", scan(phantom).series, phantom.gradients, phantom.grid.affine)
    participant(bids, tmp_path / "out", "--models", "qspace", "--po-bmax", 6000)
    hydi, eight = (
        statistic(tmp_path / "out", f"sub-{name}", "tissue", "qspace", "po")["WM"]
        for name in ("hydi", "eightshell")
    )
    assert figure("Po ratio", hydi / eight) == pytest.approx(1, rel=0.03)
    assert (
        sidecar(tmp_path / "out", "sub-hydi", "model-qspace_param-po_dwimap")["Model"][
            "Parameters"
        ]["PoBMax"]
        == 6000
    )


def test_models_that_run_only_when_named_and_the_comparison_of_shells(bids, tmp_path):
    add_run(bids, "sub-01")
    said = participant(
        bids,
        tmp_path / "out",
        "--preprocessed",
        "--models",
        "qspace",
        "mdti",
        "quaq",
        "--fibre-radius",
        6,
        "--compare-shells",
        "--write-graph",
    )
    assert "assumes δ ≪ Δ" in said
    assert 0.3e-3 < statistic(tmp_path / "out", "sub-01", "tissue", "mdti", "dpar")["WM"] < 1.2e-3
    rows = table(derivative(tmp_path / "out", "sub-01", "seg-tissue_shellstats.tsv")).query(
        "region == 'WM'"
    )
    assert rows.shells.tolist() == [
        "1000",
        "2500",
        "5000",
        "1000+2500",
        "1000+5000",
        "2500+5000",
        "1000+2500+5000",
    ]
    assert rows.angle_mean.iloc[0] > rows.angle_mean.iloc[-2] > 0
    assert "quaq" in (tmp_path / "out/sub-01/log/sub-01_graph.dot").read_text()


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
    assert "registration failed" in participant(
        bids, tmp_path / "out", "--preprocessed", "--models", "tensor", "--output-spaces"
    )
    assert not [
        path
        for ending in ("*seg-hydi*", "*xfm*", "*space-*")
        for path in (tmp_path / "out").rglob(ending)
    ]


def test_reports_are_rebuilt_and_a_figure_that_fails_costs_nothing_else(bids, tmp_path):
    add_run(bids, "sub-01")
    out = tmp_path / "out"
    participant(bids, out, *QUICK)
    text, bibliography = (
        (out / f"logs/CITATION.{extension}").read_text() for extension in ("md", "bib")
    )
    assert "b = 1000 s/mm²" in text and "@zhang2001" in text and "PCA" not in text
    assert "{zhang2001," in bibliography and "veraart" not in bibliography
    (out / "sub-01.html").unlink()
    derivative(out, "sub-01", "desc-noise_dwiref.nii.gz").write_bytes(b"")
    participant(bids, out, "--reports-only")
    page = (out / "sub-01.html").read_text()
    assert page.count("could not be drawn") == 2 and "Tissue histograms" in page
    assert record(out, "sub-01")["status"] == "done"
