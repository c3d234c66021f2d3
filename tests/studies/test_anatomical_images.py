"""A T1w or T2w, the labels that were made on it, and maps in its space."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from hydiprep.simulate import scan, true_maps
from tests.cases.anatomical import CONTRASTS, FEW, GRID, HEAD, MOVES, anatomy, save, to_head
from tests.commands import call, participant
from tests.figures import figure
from tests.support import (
    add_run,
    derivative,
    first_warning,
    load,
    new_dataset,
    rms,
    sidecar,
    statistic,
    table,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("anatomical"), np.random.default_rng(1)
    bids, series, (shares, points) = new_dataset(folder / "bids"), scan(HEAD).series, anatomy()
    left, gain = points[0] < 0, np.exp(points[1] / 200 - points[2] / 250 + (points[0] / 130) ** 2)
    labels = np.select([shares[1] > 0.5, shares[0] > 0.5], [41 - 39 * left, 2035 - 1000 * left])
    for name in (*MOVES, "stranger", "broken"):
        add_run(bids, f"sub-{name}", series, HEAD.gradients, HEAD.grid.affine)
        own = name if name in MOVES else "far"
        contrast, affine = MOVES[own][2], np.linalg.solve(to_head(own), GRID.affine)
        image = np.tensordot(CONTRASTS[contrast], shares, 1) * gain + rng.normal(0, 20, GRID.shape)
        if name == "stranger":
            image = image[:, ::-1, ::-1]
        save(path := bids / f"sub-{name}/anat/sub-{name}_{contrast}.nii", np.abs(image), affine)
        if name == "broken":
            path.write_bytes(path.read_bytes()[:9000])
        if name in ("far", "stranger"):
            save(folder / f"labels/sub-{name}/mri/aparc+aseg.mgz", labels, affine)
            save(
                folder / f"labels/sub-{name}/anat/sub-{name}_label-fluid_mask.nii.gz",
                shares[2],
                affine,
            )
    options = ("--derivatives", folder / "labels", "--output-spaces", "T1w", "--participant-label")
    participant(bids, folder / "out", *FEW, *options, "far", "stranger", pictures=True)
    participant(
        bids,
        folder / "out",
        *FEW,
        "--streamlines",
        0,
        "--participant-label",
        "broken",
        *set(MOVES) - {"far"},
    )
    return folder


@pytest.mark.parametrize("name", MOVES)
def test_a_moved_image_is_recovered(study, name):
    found = sidecar(study / "out", f"sub-{name}", f"desc-coreg{MOVES[name][2]}_metrics")
    points = HEAD.grid.points()[:, true_maps(HEAD)["mask"]].T
    error = nib.affines.apply_affine(to_head(name) @ found["Affine"], points) - points
    assert figure("mm, and detail explained", [rms(error) * 3**0.5, found["Explained"]])[0] < 0.5


def test_labels_on_the_t1w_give_tables_and_connectivity(study):
    out, truth = study / "out", true_maps(HEAD)
    labels = load(out, "sub-far", "seg-aparcaseg_dseg")
    assert np.isin(labels[truth["probseg"][..., 1] > 0.9], (2, 41)).mean() > 0.98
    assert (HEAD.grid.points()[0][labels == 2] < 1).all()
    fa = statistic(out, "sub-far", "aparcaseg", "tensor", "fa", "inner", hemisphere="L")
    assert fa["Cerebral-White-Matter"] > 1.5 * fa["insula"]
    assert statistic(out, "sub-far", "fluid", "tensor", "md", "inner")["fluid"] > 1.8e-3
    assert len(table(derivative(out, "sub-far", "seg-aparcaseg_meas-count_relmat.tsv"))) == 4
    page = (out / "sub-far.html").read_text()
    assert "Edges of T1w on b0" in page and "could not be drawn" not in page


def test_maps_are_written_on_the_t1w(study):
    fa = nib.load(
        derivative(
            study / "out", "sub-far", "space-T1w_model-tensor_param-fa_desc-inner_dwimap.nii.gz"
        )
    )
    np.testing.assert_allclose(
        fa.affine, nib.load(study / "bids/sub-far/anat/sub-far_T1w.nii").affine, atol=1e-3
    )
    values = fa.get_fdata()
    assert np.corrcoef(values[values > 0], anatomy()[0][1][values > 0])[0, 1] > 0.75


def test_mrtrix_and_itk_read_the_transform(study, tmp_path):
    import SimpleITK

    xfm = derivative(study / "out", "sub-far", "from-T1w_to-dwi_mode-image_xfm.txt")
    t1w, b0 = (
        study / "bids/sub-far/anat/sub-far_T1w.nii",
        derivative(study / "out", "sub-far", "desc-b0_dwiref.nii.gz"),
    )
    call("transformconvert", xfm, "itk_import", tmp_path / "xfm.txt")
    call(
        "mrtransform",
        t1w,
        "-linear",
        tmp_path / "xfm.txt",
        "-template",
        b0,
        tmp_path / "mrtrix.nii",
    )
    moved = SimpleITK.Resample(*map(SimpleITK.ReadImage, (t1w, b0)), SimpleITK.ReadTransform(xfm))
    ours = load(study / "out", "sub-far", "desc-T1w_dwiref")
    for theirs in (
        nib.as_closest_canonical(nib.load(tmp_path / "mrtrix.nii")).get_fdata()[::-1],
        SimpleITK.GetArrayFromImage(moved).T,
    ):
        assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.98


def test_an_image_that_does_not_fit_is_flagged_and_its_labels_are_not_used(study):
    figure(
        "detail explained",
        sidecar(study / "out", "sub-stranger", "desc-coregT1w_metrics")["Explained"],
    )
    assert "sub-stranger_T1w.nii" in first_warning(
        study / "out", "sub-stranger", "anatomy-not-aligned"
    )
    files = [path.name for path in (study / "out/sub-stranger/dwi").iterdir()]
    assert not [name for name in files if "aparc" in name or "space-T1w" in name or "xfm" in name]
    broken = first_warning(study / "out", "sub-broken", "anatomy-unusable")
    assert "sub-broken_T1w.nii" in broken and "truncated" in broken


def test_the_alignment_can_be_ignored(study):
    plan = participant(study / "bids", study / "out", "--ignore", "anat", "--dry-run")
    assert "skip   anat: --ignore" in plan and "truncated" not in plan


@pytest.mark.parametrize("subject", ["sub-HFS", "sub-HFP"])
def test_real_t1ws_lie_on_the_series(real_data, tmp_path, subject):
    participant(
        real_data / "positions",
        tmp_path,
        *FEW[1:3],
        "--streamlines",
        0,
        "--participant-label",
        subject,
    )
    t1w, tissues = (
        load(tmp_path, subject, name) for name in ("desc-T1w_dwiref", "seg-tissue_dseg")
    )
    grey, white, fluid = (np.median(t1w[tissues == value]) for value in (1, 2, 3))
    assert (
        figure("explained", sidecar(tmp_path, subject, "desc-coregT1w_metrics")["Explained"]) > 0.4
    )
    assert white > 1.08 * grey and grey > 1.1 * fluid


def test_a_mirrored_t1w_is_not_used(real_data, tmp_path):
    bids = new_dataset(tmp_path / "bids")
    shutil.copytree(
        real_data / "positions/sub-HFS", bids / "sub-HFS", copy_function=shutil.copyfile
    )
    image = nib.load(path := bids / "sub-HFS/anat/sub-HFS_T1w.nii.gz")
    save(path, image.get_fdata(), np.diag([-1, 1, 1, 1]) @ image.affine)
    participant(bids, out := tmp_path / "out", *FEW, "--streamlines", 0)
    assert "mirrored" in sidecar(out, "sub-HFS", "desc-coregT1w_metrics")["AlignmentFailure"]
