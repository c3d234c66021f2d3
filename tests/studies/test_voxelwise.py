"""From simulated scans of 20 patients and 20 controls to a finding on the skeleton."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fsl import get_design_from_fslmat
from scipy import ndimage

from hydiprep.bids.records import load_record
from hydiprep.findings import finding
from tests.browser import opened
from tests.cases.cohorts import reported
from tests.cases.permutations import outcome
from tests.commands import call, command, participant
from tests.figures import figure
from tests.support import QUICK, derivative, table

SPACE = "space-MNI152NLin2009aSym"
PO = f"{SPACE}_model-qspace_param-po"
TEST = ("--test", "group", "--covariates", "age", "--voxelwise", "qspace_po")


def image(out, name):
    return nib.load(out / "group" / f"{name}.nii.gz").get_fdata(dtype=np.float32)


def first(count):
    return "--participant-label", *(f"{number + 1:02}" for number in range(count))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    bids, out = (tmp_path_factory.mktemp("study") / name for name in ("bids", "out"))
    cohort = "--subjects 40 --sites 2 --site-effect 0.1 --variation 0.02 --head-variation 0.05"
    command("hydiprep-phantom", bids, *cohort.split(), "--lesion", 0.08, "--voxel-size", 3)
    participant(bids, out, *QUICK)
    said = command("hydiprep", bids, out, "group", *TEST, "--permutations", 1000)
    assert "group in qspace_po: 1000 of 1000" in said and "Warning" not in said
    return bids, out


@pytest.fixture
def copy(study, tmp_path):
    """The results of twelve subjects, to be changed."""
    for folder in sorted(study[1].glob("sub-??"))[:12]:
        shutil.copytree(folder, tmp_path / "out" / folder.name)

    def group(*options, status=0):
        words = study[0], tmp_path / "out", "group", *first(12), "--permutations", 100
        return command("hydiprep", *words, *options, status=status)

    return tmp_path / "out", group


def test_the_phantoms_heads_differ_and_only_patients_lose_8_percent_of_po(study):
    truth = study[0] / "derivatives/truth"

    def true(label, name):
        return nib.load(derivative(truth, f"sub-{label}", f"{name}.nii.gz")).get_fdata()

    masks = np.array([true(f"{k:02}", "desc-brain_mask").sum() for k in range(1, 41)])
    assert 0.05 < masks.std() / masks.mean() < 0.12
    assert len(list(truth.rglob("*label-lesion_probseg.nii.gz"))) == 20
    po, lesion = true("03", "model-truth_param-po_dwimap"), true("03", "label-lesion_probseg")
    well = (true("03", "seg-truth_probseg")[..., 1] > 0.999) & (lesion == 0)
    assert po[lesion > 0.999].mean() / po[well].mean() == pytest.approx(0.92, abs=0.001)


def test_the_lesion_is_found_where_it_is(study):
    out = study[1]
    p, effect = (image(out, f"{PO}_test-group_stat-{stat}_statmap") for stat in ("p", "effect"))
    skeleton = image(out, f"{SPACE}_desc-skeleton_mask") > 0
    affine = nib.load(out / "group" / f"{SPACE}_desc-skeleton_mask.nii.gz").affine
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(p.shape), 0, 3))
    reach = np.linalg.norm((points - (-25, -19, 22)) / (8, 14, 22), axis=3)
    near = ndimage.binary_dilation(reach < 1, np.ones((3, 3, 3)))
    assert figure("significant in or next to it", near[p < 0.05].mean()) > 0.8
    assert figure("of its skeleton found", np.mean(p[skeleton & (reach < 1)] < 0.05)) > 0.5
    core, mean = skeleton & (reach < 0.6), image(out, f"{PO}_stat-mean_statmap")
    assert figure("fall", -np.mean(effect[core] / mean[core])) == pytest.approx(0.08, abs=0.02)
    largest = table(out / "group" / f"{PO}_test-group_clusters.tsv").iloc[0]
    assert np.linalg.norm((largest[["x", "y", "z"]] - (-25, -19, 22)) / (8, 14, 22)) < 1


def test_null_cohorts_on_the_whole_skeleton(study, rng):
    mask = image(study[1], f"{PO}_test-group_mask") > 0
    values = image(study[1], f"{PO}_projected")[mask].T
    everyone = table(study[0] / "participants.tsv").assign(subject=range(40), visit="1")
    hits = []
    while len(hits) < 200:
        frame = everyone.sample(30, random_state=rng)
        ill = rng.random(30) < np.where(frame.site == "site1", 0.2, 0.5)
        frame = frame.assign(group=np.where(ill, "patient", "control"))
        found = outcome(frame, values[frame.index], "group", n=61, seed=len(hits), mask=mask)[1]
        hits += [found.p.min() < 0.05] if found else []
    assert 0.02 <= figure("family-wise error", np.mean(hits)) <= 0.09


def test_mrtrix3_repeats_the_test_from_the_files(study, tmp_path):
    stem = f"{study[1]}/group/{PO}_test-group"
    design = get_design_from_fslmat(f"{stem}_design.mat").to_numpy()
    rows, everyone = table(f"{stem}_design.tsv"), table(study[0] / "participants.tsv")
    patients = everyone.set_index("participant_id").group[rows.scans] == "patient"
    assert np.array_equal(design[:, 0], patients)
    np.savetxt(tmp_path / "design.txt", design)
    np.savetxt(tmp_path / "contrast.txt", np.loadtxt(f"{stem}_design.con", skiprows=3)[1:])
    for k, volume in enumerate(nib.four_to_three(nib.load(f"{stem}_projected.nii.gz"))):
        nib.save(volume, tmp_path / f"{k}.nii.gz")
    (tmp_path / "inputs.txt").write_text("\n".join(f"{k}.nii.gz" for k in range(40)))
    files = "inputs.txt", "design.txt", "contrast.txt", f"{stem}_mask.nii.gz", "peer_"
    call("mrclusterstats", *files, "-notest", cwd=tmp_path)
    call("mrconvert", "peer_tvalue.mif", "t.nii", "-strides", "1,2,3", cwd=tmp_path)
    theirs = np.nan_to_num(nib.load(tmp_path / "t.nii").get_fdata())
    np.testing.assert_allclose(image(study[1], f"{PO}_test-group_stat-t_statmap"), -theirs, 0, 1e-3)


def test_the_page_opens_on_the_finding(study):
    with opened(study[1] / "group.html") as page:
        slices = page.find_element("css selector", ".slices")
        assert "lower" in slices.text and "higher" not in slices.text
        assert "data:image/webp" in slices.get_attribute("style")
        assert "Smith and Nichols 2009" in page.find_element("tag name", "body").text


def test_cores_and_stored_template_maps_change_nothing(study, copy):
    (out, group), name = copy, f"{PO}_test-group_stat-p_statmap"
    group(*TEST, "--nprocs", 1)
    p, values = image(out, name), image(out, f"{PO}_projected")
    group(*TEST, "--nprocs", 3)
    assert np.array_equal(image(out, name), p)
    participant(study[0], out, *QUICK, *first(1), "--output-spaces", "template")
    next(out.glob("sub-01/dwi/*from-dwi_to-MNI*xfm.nii.gz")).unlink()
    assert "Warning" not in group(*TEST)
    np.testing.assert_allclose(image(out, f"{PO}_projected"), values, 1e-4)
    group()
    assert not list(out.glob("group/space-*")) and (out / f"group/outdated/{name}.nii.gz").exists()


def test_scans_that_cannot_be_used_are_named(copy):
    out, group = copy
    fault = finding("diffusivity-impossible", md=900, bval_file="dwi.bval")
    replace(load_record(out, "sub-01"), findings=[fault]).save(out)
    next(out.glob("sub-02/dwi/*from-dwi_to-MNI*xfm.nii.gz")).unlink()
    for label, slices in (("03", slice(30)), ("04", slice(45, None))):
        for path in out.glob(f"sub-{label}/dwi/*model-qspace*_dwimap.nii.gz"):
            own = nib.load(path)
            unfitted = own.get_fdata(dtype=np.float32)
            unfitted[:, :, slices] = 0
            nib.save(nib.Nifti1Image(unfitted, own.affine), path)
    group(*TEST)
    left_out = reported((None, out), "scans-left-out")
    assert "the skeleton, each because its verdict is fail: sub-01" in left_out
    assert "xfm.nii.gz does not exist or is not a file: sub-02" in left_out
    assert "% of the skeleton: sub-03" in left_out
    rows = table(out / "group" / f"{PO}_projected.tsv").set_index("scan")
    assert len(rows) == 9 and 0.67 < rows.coverage["sub-04"] < 0.97
    values = image(out, f"{PO}_test-group_projected")[image(out, f"{PO}_test-group_mask") > 0]
    assert np.min(values) > 0 and np.ptp(values.mean(axis=0)) < 0.3 * values.mean()
    assert "(too-few-permutations)" in group(*TEST, "--permutations", 20)


def test_what_cannot_be_tested_gets_a_sentence(copy):
    out, group = copy
    assert "There are: qspace_ad" in group("--voxelwise", "colorfa", status=2)
    assert "(skeleton-empty)" in group(*TEST, "--skeleton-threshold", 0.95, status=1)
    assert "(test-refused)" in group("--test", "site", "--voxelwise", "fa", status=1)
    assert not list(out.glob("group/*stat-p_*"))
    assert len(list(out.glob("group/*param-fa_*stat-mean_statmap.nii.gz"))) == 2


def test_repeated_sessions_of_another_species(tmp_path):
    bids, out, template = tmp_path / "bids", tmp_path / "out", tmp_path / "tpl-mouse_T2w.nii.gz"
    mice = "--species mouse --scheme ukb --voxel-size 0.3 --noise 15 --head-variation 0.02"
    sessions = "--subjects 6 --sessions 2 --session-effect 0.2"
    command("hydiprep-phantom", bids, *mice.split(), *sessions.split())
    shares = nib.load(next(bids.glob("derivatives/truth/sub-01/ses-1/dwi/*truth_probseg.nii.gz")))
    nib.save(nib.Nifti1Image(shares.get_fdata() @ [2.0, 1, 4], shares.affine), template)
    participant(bids, out, *QUICK[:3], "--streamlines", 0, "--template", template)
    options = "--test", "group:years", "--voxelwise", "md_inner", "--permutations", 200
    said = command("hydiprep", bids, out, "group", *options)
    assert (
        "(scans-left-out)" not in said and "flipping the sign" in (out / "group.html").read_text()
    )
    stem = "space-mouse_model-tensor_param-md_desc-inner"
    mask, mean = image(out, f"{stem}_test-groupByyears_mask") > 0, f"{stem}_stat-mean_statmap"
    rise = image(out, f"{stem}_test-groupByyears_stat-effect_statmap") / (image(out, mean) + 1e-12)
    white = shares.get_fdata()[..., 1]
    assert np.mean(white[mask] > 0.5) > 0.8 and 0.1 < np.median(rise[mask]) < 0.2
    assert len(pd.read_csv(out / f"group/{stem}_test-groupByyears_design.tsv", sep="\t")) == 12
