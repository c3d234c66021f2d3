"""A dataset of awkward subjects. Each must give the maps of the clean one, or fail alone."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel import orientations
from scipy.spatial.transform import Rotation

from hydiprep.acquisition import Gradients
from hydiprep.findings import finding
from tests.browser import opened
from tests.commands import command, participant
from tests.support import (
    QUICK,
    add_run,
    alarms,
    angle,
    beside,
    checksums,
    derivative,
    dwimap,
    load,
    messages,
    new_dataset,
    record,
    sidecar,
    slab,
    table,
)

SERIES, GRADIENTS, AFFINE = slab()
TURN = Rotation.from_rotvec([0.3, 0.2, -0.25]).as_matrix()
SCRIPT = "<script>document.title='run'</script>"


def stored_as(codes):
    def build(root, name):
        image = nib.Nifti1Image(SERIES, AFFINE)
        image = image.as_reoriented(
            orientations.ornt_transform(
                nib.io_orientation(AFFINE), orientations.axcodes2ornt(codes)
            )
        )
        add_run(root, name, image.get_fdata(), affine=image.affine)

    return build


def scaled_integers(root, name):
    image = nib.Nifti1Image((SERIES * 4 - 400).astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.25, 100)
    add_run(root, name, image=image)


def qform_only(root, name):
    image = nib.Nifti1Image(SERIES, None)
    image.set_qform(AFFINE, 1)
    image.set_sform(np.eye(4), 0)
    add_run(root, name, image=image)


def inherited(root, name):
    path = add_run(root, name)
    for extension in (".bval", ".bvec", ".json"):
        beside(path, extension).rename(root / name / f"{name}_dwi{extension}")


def windows_files(root, name):
    path = add_run(root, name, InstitutionName="Zürich")
    for extension, encoding in ((".bval", "utf-16"), (".bvec", "utf-8-sig"), (".json", "latin-1")):
        text = (
            beside(path, extension).read_text().replace("\\u00fc", "ü").replace("\n", " \r\n\r\n")
        )
        beside(path, extension).write_bytes(text.encode(encoding))


def with_trace(root, name):
    path = add_run(root, name, volumes=np.append(np.arange(52), 51))
    np.savetxt(beside(path, ".bvec"), np.loadtxt(beside(path, ".bvec")) * (np.arange(53) < 52))


def split(key, **sidecar):
    def build(root, name):
        add_run(root, f"{name}_{key}-1", volumes=np.r_[0:2, 4:30], **sidecar)
        add_run(root, f"{name}_{key}-2", SERIES * 1.7, volumes=np.r_[2:4, 30:52], **sidecar)

    return build


def with_clutter(root, name):
    path = add_run(root, name)
    for other in ("part-phase_dwi", "sbref", "ADC", "FA", "rec-ADC_dwi", "acq-scanner_dwi"):
        nib.save(nib.Nifti1Image(SERIES[..., 9], AFFINE), path.with_name(f"{name}_{other}.nii.gz"))
    path.with_name(f"{name}_acq-scanner_dwi.json").write_text(
        '{"ImageType": ["DERIVED", "DIFFUSION", "TRACEW"]}'
    )
    for extension in (".nii.gz", ".json", ".bval"):
        path.with_name(f"._{name}_dwi{extension}").write_bytes(b"\0\5\26\7")


def holes(root, name):
    series = SERIES.copy()
    series[15, 15, 1, 7] = np.nan
    series[16, 15, 1, 0] = np.inf
    series[17, 15, 1, 30:33] = -20
    series[18, 15, 1] = 0
    add_run(root, name, series)


SAME = {
    "ras": stored_as("RAS"),
    "sagittal": stored_as("PIR"),
    "plain": lambda root, name: add_run(root, name, extension=".nii"),
    "integers": scaled_integers,
    "bigendian": lambda root, name: add_run(
        root, name, image=nib.Nifti1Image(SERIES, AFFINE, nib.Nifti1Header(endianness=">"))
    ),
    "nifti2": lambda root, name: add_run(root, name, image=nib.Nifti2Image(SERIES, AFFINE)),
    "qform": qform_only,
    "inherited": inherited,
    "windows": windows_files,
    "trace": with_trace,
    "clutter": with_clutter,
    "runs": split("run"),
    "multipart": split("acq", MultipartID="all"),
    "largedelta": lambda root, name: add_run(
        root, name, BigDelta=None, LargeDelta=0.056, SmallDelta=[0] * 4 + [0.045] * 48
    ),
    "milliseconds": lambda root, name: add_run(
        root, name, SmallDelta=45, BigDelta="56", Manufacturer=SCRIPT
    ),
}
OTHER = {
    "clean": add_run,
    "oblique": lambda root, name: add_run(
        root,
        name,
        None,
        replace(GRADIENTS, bvecs=GRADIENTS.bvecs @ TURN.T),
        nib.affines.from_matvec(TURN) @ AFFINE,
    ),
    "holes": holes,
    "zeroed": lambda root, name: add_run(root, name, SERIES * (SERIES[..., :1] > 400)),
    "oneslice": lambda root, name: add_run(root, name, SERIES[:, :, 1:2]),
    "crop": lambda root, name: add_run(root, name, SERIES[10:20, 8:24]),
}


def unfetched(root, name):
    path = add_run(root, name)
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent.nii.gz")


def truncated(root, name):
    path = add_run(root, name)
    path.write_bytes(path.read_bytes()[:-2000])


def misplaced(root, name):
    shutil.copytree(root / "sub-clean", root / name)


FAULTY = {
    "empty": (lambda root, name: add_run(root, name).write_bytes(b""), "dwi.nii.gz: is empty"),
    "truncated": (truncated, "dwi.nii.gz: is truncated"),
    "unfetched": (unfetched, "dwi.nii.gz: is a broken link"),
    "nobvec": (
        lambda root, name: beside(add_run(root, name), ".bvec").unlink(),
        "has no .bvec file",
    ),
    "short": (
        lambda root, name: beside(add_run(root, name), ".bval").write_text("0 1000"),
        "dwi.bval: holds 2 values",
    ),
    "nob0": (lambda root, name: add_run(root, name, volumes=slice(4, None)), "dwi.bval: has no b0"),
    "swapped": (
        lambda root, name: add_run(root, name, SmallDelta=0.056, BigDelta=0.045),
        "Are the two swapped?",
    ),
    "json": (
        lambda root, name: beside(add_run(root, name), ".json").write_text(SCRIPT),
        "dwi.json: is not valid JSON",
    ),
    "blank": (
        lambda root, name: add_run(root, name, 0 * SERIES),
        "dwi.nii.gz: the image holds no signal",
    ),
    "misplaced": (misplaced, "is named for another subject"),
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("données à l'étude")
    bids = new_dataset(folder / "my bids")
    for label, build in (SAME | OTHER | {label: case[0] for label, case in FAULTY.items()}).items():
        build(bids, f"sub-{label}")
    (bids / "sub-anatonly/anat").mkdir(parents=True)
    before, out = checksums(bids), bids / "derivatives/hydi prep"
    said = participant(bids, out, *QUICK, status=1)
    after = {
        name: digest
        for name, digest in checksums(bids).items()
        if not name.startswith("derivatives")
    }
    return out, said, before == after


@pytest.fixture
def out(finished):
    return finished[0]


def upright(out, label, model, param, desc=None):
    name = f"model-{model}_param-{param}{f'_desc-{desc}' if desc else ''}_dwimap.nii.gz"
    return nib.as_closest_canonical(nib.load(derivative(out, f"sub-{label}", name))).get_fdata()


def test_the_input_is_untouched_and_absences_are_reported(finished):
    _, said, unchanged = finished
    assert unchanged
    assert f"{len(SAME | OTHER)} of {len(SAME | OTHER | FAULTY)} scans finished" in said
    assert finding("no-diffusion-scan", folder="sub-anatonly") in said


@pytest.mark.parametrize("label", SAME)
def test_the_maps_are_those_of_the_clean_scan(out, label):
    slack = 0.01 if label in ("runs", "multipart") else 1e-3  # their gain is measured, in noise
    for measure in (("qspace", "rtop"), ("tensor", "diffusivity", "inner"), ("qspace", "odf")):
        clean = upright(out, "clean", *measure)
        np.testing.assert_allclose(
            upright(out, label, *measure), clean, atol=slack * np.abs(clean).max()
        )


def test_an_oblique_scan_has_its_directions_in_world_axes(out):
    white = dwimap(out, "sub-clean", "tensor", "fa", "inner") > 0.3
    for measure in (("tensor", "v1", "all"), ("qspace", "peaks")):
        clean, turned = (
            dwimap(out, f"sub-{label}", *measure)[white, :3] for label in ("clean", "oblique")
        )
        assert np.percentile(angle(clean @ TURN.T, turned), 99) < 0.5


@pytest.mark.parametrize(
    ("label", "part"),
    [
        ("holes", np.s_[:]),
        ("zeroed", np.s_[:]),
        ("oneslice", np.s_[:, :, 1:2]),
        ("crop", np.s_[10:20, 8:24]),
    ],
)
def test_damaged_and_small_images_give_finite_maps_that_agree(out, label, part):
    po = dwimap(out, f"sub-{label}", "qspace", "po")
    clean = dwimap(out, "sub-clean", "qspace", "po")[part]
    both = (po != 0) & (clean != 0)
    assert np.isfinite(po).all() and both.sum() > 0.9 * np.count_nonzero(clean)
    assert np.median(po[both] / clean[both]) == pytest.approx(1, abs=0.01)


def test_voxels_with_missing_samples_are_left_out_not_guessed(out):
    assert load(out, "sub-holes", "desc-brain_mask")[14:20, 15, 1].tolist() == [1, 0, 0, 1, 0, 1]


@pytest.mark.parametrize(
    ("label", "code", "detail"),
    [
        ("trace", "trace-image-dropped", "volume 52"),
        ("milliseconds", "timing-in-milliseconds", "sub-milliseconds_dwi"),
    ],
)
def test_what_was_assumed_is_said(out, label, code, detail):
    assert code in alarms(out, f"sub-{label}") and detail in messages(out, f"sub-{label}", code)


def test_without_a_background_the_noise_is_measured_in_tissue(out):
    quality = sidecar(out, "sub-zeroed", "desc-qc_metrics")
    assert quality["NoiseSource"] == "MP-PCA"
    assert quality["NoiseSigma"] == pytest.approx(15, rel=0.03)


@pytest.mark.parametrize("label", FAULTY)
def test_a_faulty_scan_fails_alone_with_its_cause(finished, label):
    out, said, _ = finished
    failure = record(out, f"sub-{label}")
    assert failure["status"] == "failed" and FAULTY[label][1] in failure["error"]
    assert failure["error"] in said
    assert FAULTY[label][1] in (out / f"sub-{label}.html").read_text()
    assert not list((out / f"sub-{label}").glob("dwi/*"))


@pytest.mark.browser
def test_a_sidecar_value_stays_text_in_the_report(tmp_path):
    SAME["milliseconds"](bids := new_dataset(tmp_path / "my bids"), "sub-milliseconds")
    participant(bids, out := tmp_path / "données à l'étude", *QUICK, pictures=True)
    with opened(out / "sub-milliseconds.html") as page:
        assert SCRIPT in page.find_element("tag name", "body").text and page.title != "run"


def test_the_group_level_lists_who_failed(out):
    command("hydiprep", out.parents[1], out, "group")
    absent = table(out / "group/missing.tsv").set_index("participant_id").status
    assert absent.to_dict() == {f"sub-{label}": "failed" for label in FAULTY} | {
        "sub-anatonly": "missing"
    }


def test_qsiprep_output_is_taken_as_it_is(tmp_path, out):
    bids = new_dataset(tmp_path / "qsiprep", DatasetType="derivative")
    path = add_run(
        bids,
        "sub-01_space-ACPC_desc-preproc",
        None,
        Gradients(GRADIENTS.bvals, GRADIENTS.bvecs * [-1, 1, 1]),
    )
    np.savetxt(beside(path, ".b"), np.column_stack([GRADIENTS.bvecs, GRADIENTS.bvals]))
    mask = load(out, "sub-clean", "desc-brain_mask") * (np.arange(34) < 17)[:, None]
    nib.save(
        nib.Nifti1Image(mask, AFFINE), path.with_name("sub-01_space-ACPC_desc-brain_mask.nii.gz")
    )
    participant(bids, tmp_path / "out", "--models", "tensor")
    found, clean = (
        dwimap(*scan, "tensor", "diffusivity", "inner")
        for scan in ((tmp_path / "out", "sub-01_space-ACPC"), (out, "sub-clean"))
    )
    np.testing.assert_allclose(found, clean * mask[..., None], atol=1e-8)
