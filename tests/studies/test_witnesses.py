"""Fields, masks and tissue classes, held against images that had no part in them."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hydiprep.acquisition import read_gradients
from hydiprep.preproc import brain_mask
from hydiprep.simulate import Phantom, scan
from hydiprep.simulate.schemes import shelled
from tests.cases.fieldmaps import HEAD, ONLY_FIELDS, add_head, add_map, b0_error
from tests.commands import command, participant
from tests.figures import figure
from tests.support import (
    add_run,
    alarms,
    beside,
    derivative,
    dice,
    first_warning,
    load,
    messages,
    new_dataset,
    printed,
    record,
    sidecar,
    statistic,
    table,
)

TENSOR = ("--models", "tensor", "--streamlines", 0)
WHOLE_BRAINS = {
    "straight": ["sub-01_dir-AP"],
    "whole": ["sub-01"],
    "sagittal": ["sub-01_ses-AP", "sub-01_ses-HF"],
    "gre": ["sub-01"],
    "reversepe": ["sub-01"],
    "canon": ["sub-01"],
}
CEREBRA = {"cerebellar cortex": (97, 46), "caudate": (100, 49), "putamen": (72, 21)}


@pytest.fixture(scope="module")
def real(real_data, tmp_path_factory):
    out, atlas = tmp_path_factory.mktemp("real"), real_data / "cerebra/CerebrA.nii.gz"
    for name in WHOLE_BRAINS:
        participant(real_data / name, out / name, *TENSOR, "--atlas", atlas, "--fix-gradients")
    return out


def copy_of(real_data, name, tmp_path):
    return shutil.copytree(real_data / name, tmp_path / "bids", copy_function=shutil.copyfile)


def test_a_straight_head_is_not_warped(real):
    out = real / "straight"
    assert "contrast" in first_warning(out, "sub-01_dir-AP", "distortion-not-corrected")
    assert not load(out, "sub-01_dir-AP", "desc-preproc_fieldmap").any()


def test_the_map_and_the_pair_give_one_field(real):
    by_map, by_pair = (
        load(real / own, "sub-01", "desc-preproc_fieldmap") for own in ("gre", "reversepe")
    )
    brain = load(real / "gre", "sub-01", "desc-brain_mask") > 0
    assert figure("correlation", np.corrcoef(by_map[brain], by_pair[brain])[0, 1]) >= 0.9
    witness = sidecar(real / "gre", "sub-01", "desc-preproc_fieldmap")["Witness"]
    assert figure("gain in the fit to the T1w", witness["After"] - witness["Before"]) > 0.1
    assert record(real / "gre", "sub-01")["verdict"] == "pass"
    assert sidecar(real / "canon", "sub-01", "desc-preproc_fieldmap")["DifferenceLeft"] < 0.28


@pytest.mark.parametrize(("direction", "with_t1w"), [("j-", True), ("j", True), ("j", False)])
def test_a_map_without_magnitude_is_used_unless_a_witness_objects(
    real, real_data, tmp_path, direction, with_t1w
):
    bids, out = copy_of(real_data, "gre", tmp_path), tmp_path / "out"
    for path in [*bids.rglob("*magnitude*"), *([] if with_t1w else bids.rglob("*T1w*"))]:
        path.unlink()
    path = derivative(bids, "sub-01", "dwi.json")
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {"PhaseEncodingDirection": direction})
    )
    participant(bids, out, *TENSOR, "--ignore", "motion", "denoise", "gibbs")
    field, right = (load(own, "sub-01", "desc-preproc_fieldmap") for own in (out, real / "gre"))
    if direction == "j-":
        brain = load(real / "gre", "sub-01", "desc-brain_mask") > 0
        assert figure("correlation", np.corrcoef(field[brain], right[brain])[0, 1]) > 0.9
    else:
        witness = "T1w" if with_t1w else "template"
        assert (
            witness in first_warning(out, "sub-01", "distortion-not-corrected") and not field.any()
        )


@pytest.mark.parametrize("distortion", [2.5, 0])
def test_a_reverse_b0_of_another_contrast(tmp_path, distortion):
    bids, out, head = (
        new_dataset(tmp_path / "bids"),
        tmp_path / "out",
        replace(HEAD, distortion=distortion),
    )
    add_head(bids, "sub-01", head)
    reverse = scan(replace(head, reverse_phase=True, seed=1)).series[..., 0]
    fields = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
    fields["IntendedFor"] = "dwi/sub-01_dwi.nii.gz"
    add_map(bids, "sub-01_dir-PA_epi", np.abs(reverse) ** 1.5 / 40, HEAD.grid.affine, **fields)
    participant(bids, out, *ONLY_FIELDS)
    shift = (
        0.05
        * load(out, "sub-01", "desc-preproc_fieldmap")[load(out, "sub-01", "desc-brain_mask") > 0]
    )
    if distortion:
        left = b0_error(load(out, "sub-01", "desc-b0_dwiref")) / b0_error(scan(head).series[..., 0])
        # A pair of one contrast leaves 0.31, and this one 0.75 if its contrast is not matched.
        assert figure("error left", left) < 0.5
    else:
        assert figure("99th percentile of the shift, mm", 3 * np.percentile(np.abs(shift), 99)) < 1


@pytest.mark.parametrize("key", ["EstimatedTotalReadoutTime", "EstimatedEffectiveEchoSpacing"])
def test_an_estimated_readout_time_is_used(real_data, tmp_path, key):
    fields = []
    for own in ("TotalReadoutTime", key):
        bids = copy_of(real_data, "faults/estimated-readout/bids", tmp_path / own)
        for path in bids.glob("sub-01/*/*.json"):
            stated, lines = json.loads(path.read_text()), nib.load(beside(path, ".nii.gz")).shape[1]
            time = stated.pop("EstimatedTotalReadoutTime") / (lines - 1 if "Spacing" in own else 1)
            path.write_text(json.dumps(stated | {own: time}))
        participant(bids, tmp_path / own / "out", *ONLY_FIELDS)
        fields.append(load(tmp_path / own / "out", "sub-01", "desc-preproc_fieldmap"))
    np.testing.assert_allclose(*fields, atol=0.01)
    assert fields[0].std() > 1


@pytest.mark.parametrize(
    ("name", "prefix"), [(name, own) for name, prefixes in WHOLE_BRAINS.items() for own in prefixes]
)
def test_dense_grey_matter_is_not_white(real, name, prefix):
    atlas, tissues = (load(real / name, prefix, f"seg-{own}_dseg") for own in ("CerebrA", "tissue"))
    for region, values in CEREBRA.items():
        core = ndimage.binary_erosion(np.isin(atlas, values))
        assert figure(region, np.mean(tissues[core] == 2)) < 0.15
    capsule = np.isin(load(real / name, prefix, "seg-hydi_dseg"), (5, 6))
    assert figure("internal capsule", np.mean(tissues[capsule] == 2)) > 0.9
    assert not {"mask-implausible", "labels-refused"} & set(alarms(real / name, prefix))


def test_parcels_that_the_field_of_view_cuts_say_so(real):
    cut, whole = (
        statistic(real / name, "sub-01", "CerebrA", "tensor", "fa", "inner", column="coverage")
        for name in ("canon", "whole")
    )
    assert figure("canon's paracentral lobule", cut["Paracentral"]) < 0.8 and cut["Thalamus"] == 1
    assert figure("least in a whole brain", whole.drop("Optic_Chiasm").min()) > 0.8


def coarsened(real_data, name, size):
    path = next(real_data.glob(f"{name}/sub-01/dwi/*_dwi.nii.gz"))
    image, gradients = (
        nib.load(path),
        read_gradients(beside(path, ".bval"), beside(path, ".bvec"), path),
    )
    series, zooms = image.get_fdata(dtype="f"), np.array(image.header.get_zooms()[:3])
    steps, brain = np.array(size) / zooms, brain_mask(series, gradients, zooms)

    def resampled(volume):
        shape = (np.array(volume.shape) / steps).astype(int)
        blurred = ndimage.gaussian_filter(volume, 0.35 * steps)
        return ndimage.affine_transform(blurred, steps, output_shape=shape, order=1)

    coarse = np.stack([resampled(volume) for volume in np.moveaxis(series, 3, 0)], axis=3)
    return coarse, gradients, image.affine @ np.diag([*steps, 1]), resampled(1.0 * brain) > 0.5


@pytest.mark.parametrize("name", ["straight", "whole"])
def test_the_mask_of_a_coarse_head_leaves_out_the_face(real_data, name):
    series, gradients, _, brain = coarsened(real_data, name, (3.4, 3.4, 6))
    for brightening in (1, 2):
        face = np.where(ndimage.binary_dilation(brain), 1, brightening)[..., None]
        found = brain_mask(series * face, gradients, (3.4, 3.4, 6))
        assert figure("Dice", dice(found, brain)) > 0.92


def test_the_first_cause_is_named(real_data, tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-coarse", *coarsened(real_data, "straight", (8, 8, 8))[:3])
    head = Phantom(voxel_size=(8, 8, 8), shape=(24, 28, 22))
    add_run(bids, "sub-phantom", scan(head).series, head.gradients, head.grid.affine)
    # A block of tissue that is joined to the brain's front, as bright as the brain itself.
    series, gradients, affine, brain = coarsened(real_data, "straight", (4, 4, 4))
    x, y, z = np.argwhere(brain).mean(axis=0).astype(int)
    series[x - 9 : x + 9, y + 8 :, : z - 2] = np.median(series[brain], axis=0)
    add_run(bids, "sub-face", series, gradients, affine)
    participant(bids, out, *TENSOR, "--preprocessed")
    for prefix in ("sub-coarse", "sub-phantom"):
        first_warning(out, prefix, "voxels-coarse")
        assert not {"anisotropy-too-low", "region-near-ventricle"} & set(alarms(out, prefix))
    first_warning(out, "sub-face", "mask-implausible")


@pytest.mark.parametrize(("b", "features"), [(4000, "Anisotropy"), (5000, "Po")])
def test_the_protocol_and_not_the_patient_chooses_the_segmentation(tmp_path, b, features):
    bids, head = (
        new_dataset(tmp_path / "bids"),
        Phantom(shelled([1000, b], [15, 30], 2), (4, 4, 4), (44, 54, 4)),
    )
    for label, slowdown in (("fast", 0.75), ("slow", 1.6)):
        own = replace(head, slowdown=slowdown)
        add_run(bids, f"sub-{label}", scan(own).series, own.gradients, own.grid.affine)
    participant(bids, tmp_path / "out", "--preprocessed", "--models", "qspace")
    found = [sidecar(tmp_path / "out", f"sub-{own}", "seg-tissue_dseg") for own in ("fast", "slow")]
    assert [own["Features"][0] for own in found] == [features] * 2
    assert found[0]["PoContrast"] > 1.35 > found[1]["PoContrast"]


def test_a_mirrored_atlas_is_refused_and_two_of_one_name_are_not_pooled(real_data, tmp_path):
    folder, out = real_data / "faults/mirrored-atlas", tmp_path / "out"
    source, bids = nib.load(folder / "atlas-own_dseg.nii.gz"), new_dataset(tmp_path / "bids")
    mended = source.get_fdata()[::-1]
    atlases = {"1": mended, "2": mended, "3": np.roll(mended, 2, 1), "4": source.get_fdata()}
    for label, values in atlases.items():
        (bids / f"sub-{label}/dwi").mkdir(parents=True)
        for path in folder.glob("bids/sub-01/dwi/*"):
            shutil.copyfile(path, bids / f"sub-{label}/dwi" / path.name.replace("01", label, 1))
        (own := tmp_path / label).mkdir()
        shutil.copyfile(folder / "atlas-own_dseg.tsv", own / "atlas-own_dseg.tsv")
        image = nib.Nifti1Image(values.astype("f" if label == "2" else "i2"), source.affine)
        nib.save(image, own / "atlas-own_dseg.nii.gz")
        options = ("--atlas", own / "atlas-own_dseg.nii.gz", "--participant-label", label)
        participant(bids, out, *TENSOR, "--preprocessed", *options)
    assert "left and right swapped" in messages(out, "sub-4", "labels-refused")
    assert "sub-3." in printed(command("hydiprep", bids, out, "group"), "scans-kept-apart")
    assert set(table(out / "group/seg-own_scalarstats.tsv").scan) == {"sub-1", "sub-2"}


def test_shells_that_lie_apart_give_no_false_effect(real_data, tmp_path):
    folder = real_data / "faults/shells-split"
    participant(folder / "bids", tmp_path, *TENSOR, "--derivatives", folder / "labels")
    (column,) = set(table(folder / "bids/participants.tsv")) & {"group", "diagnosis"}
    command("hydiprep", folder / "bids", tmp_path, "group", "--test", column)
    rows = table(tmp_path / f"group/seg-own_test-{column}_stats.tsv")
    (row,) = rows.query("param == 'md' and desc == 'inner'").itertuples()
    assert abs(figure("effect on MD, µm²/ms", 1000 * row.effect)) < 0.005
    assert row.n == row.n_subjects == len(list(folder.glob("bids/sub-*")))


def test_a_protocol_that_follows_the_diagnosis_is_named(real_data, tmp_path):
    bids = real_data / "faults/protocol-follows-group/bids"
    participant(bids, tmp_path, *TENSOR, "--preprocessed")
    (column,) = set(table(bids / "participants.tsv")) & {"group", "diagnosis"}
    command("hydiprep", bids, tmp_path, "group", "--test", column)
    rows = table(tmp_path / f"group/seg-tissue_test-{column}_stats.tsv")
    assert set(rows.confounds) == {"scanner,voxel_size"}


def test_a_run_that_the_scanner_normalised_gives_the_clean_kurtosis(real_data, tmp_path):
    for form in ("bids", "clean"):
        participant(
            real_data / "faults/one-run-normalised" / form,
            tmp_path / form,
            "--models",
            "dki",
            "qspace",
        )
    deep = ndimage.binary_erosion(load(tmp_path / "clean", "sub-01", "seg-tissue_dseg") == 2)
    for param in ("mk", "md"):
        found, clean = (
            load(tmp_path / form, "sub-01", f"model-dki_param-{param}_dwimap")[deep].mean()
            for form in ("bids", "clean")
        )
        assert figure(param, found / clean) == pytest.approx(1, abs=0.02)
