"""Models and their options, through the command."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import mapmri

from hydiprep.simulate import Phantom, scan, true_maps
from hydiprep.simulate.schemes import SCHEMES
from tests.commands import command, participant
from tests.figures import figure
from tests.support import (
    add_run,
    alarms,
    derivative,
    dwimap,
    load,
    new_dataset,
    printed,
    record,
    sidecar,
    slab,
    statistic,
    table,
)


def test_the_command_runs_dipys_models_when_they_are_named(tmp_path):
    series, gradients, _ = slab()
    add_run(bids := new_dataset(tmp_path / "bids"), "sub-01", series[:, :, 1:2])
    options = ("--preprocessed", "--streamlines", 0, "--models", "mapmri", "fwdti")
    participant(bids, out := tmp_path / "out", *options, pictures=True)
    row = np.s_[15, 12:22]
    theirs = mapmri.MapmriModel(
        gradient_table(gradients.bvals, bvecs=gradients.bvecs, small_delta=0.045, big_delta=0.056)
    ).fit(corrected := nib.load(next(out.glob("*/dwi/*preproc_dwi.nii.gz"))).get_fdata()[row])
    assert corrected.all()
    np.testing.assert_allclose(
        dwimap(out, "sub-01", "mapmri", "rtop")[row], theirs.rtop(), rtol=1e-4
    )
    assert "fwdti-high-b" in alarms(out, "sub-01")
    assert "Fraction of free water" in (out / "sub-01.html").read_text()


def test_a_model_that_only_the_data_rule_out_is_skipped_and_the_audit_compares(tmp_path):
    bids, out, (series, gradients, _) = new_dataset(tmp_path / "bids"), tmp_path / "out", slab()
    add_run(bids, "sub-01")
    add_run(bids, "sub-02", volumes=np.flatnonzero(gradients.bvals != 2500))
    add_run(bids, "sub-03", series, replace(gradients, bvals=4 * gradients.bvals))
    options = ("--preprocessed", "--streamlines", 0, "--species", "phantom")
    assert "dki: it needs 2 shells up to b = 3450" in participant(bids, out, *options)
    assert "kurtosis" not in record(out, "sub-02")["methods"]
    participant(bids, out, *options, "--compare-shells", "--participant-label", "02")
    said = command("hydiprep", bids, out, "group")
    assert "dki_bmax differs" in said and "noddi_dpar differs" in said
    assert "weighted" in set(table(out / "group/seg-tissue_scalarstats.tsv").desc)
    named = ("--models", "dki", "--participant-label", "02")
    assert "dki cannot run" in participant(bids, tmp_path / "named", *options, *named, status=1)


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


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
    assert drawn["'=cmd()"] == pytest.approx(second, rel=1e-4) and "nowhere" not in drawn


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
    assert printed(said, "quaq-long-pulses")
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
