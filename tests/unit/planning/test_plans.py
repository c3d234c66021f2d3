"""Which runs make a scan, and what is planned for it."""

import json

import nibabel as nib
import numpy as np
import pytest

from hydiprep.planning import plan_dataset
from hydiprep.settings import Settings
from tests.cases.plans import volumes
from tests.support import add_run, beside, codes, new_dataset, slab

THICK = slab()[0].repeat(3, axis=2)


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def step(bids, name, **settings):
    return next(
        step
        for step in plan_dataset(bids, Settings(**settings)).plans[0].steps
        if step.name == name
    )


def add_fieldmap(bids, name, **sidecar):
    path = bids / f"sub-01/fmap/sub-01_{name}.nii.gz"
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(THICK[..., :2], slab()[2]), path)
    beside(path, ".json").write_text(json.dumps(sidecar))
    return path


@pytest.mark.parametrize(
    ("difference", "reason"),
    [
        ({"EchoTime": 0.12}, "echo time"),
        ({"BigDelta": 0.08}, "pulse timing"),
        ({"MultipartID": "other"}, "MultipartID"),
        ({"affine": slab()[2] + np.eye(4, k=3) * 100}, "grid"),
        ({"affine": slab()[2] @ np.diag([1.1, 1, 1, 1])}, "grid"),
        ({"ManufacturersModelName": "Trio"}, "scanner"),
        ({"TotalReadoutTime": 0.09}, "readout"),
        ({"PhaseEncodingDirection": "j-"}, "phase encoding"),
    ],
)
def test_runs_that_differ_stay_apart_and_no_volume_is_lost(bids, difference, reason):
    usual = {"series": THICK, "EchoTime": 0.09, "PhaseEncodingDirection": "j"}
    usual |= {"ManufacturersModelName": "Prisma", "TotalReadoutTime": 0.05}
    for run, own in enumerate((usual, usual | difference, usual, usual | difference), start=1):
        add_run(bids, f"sub-01_run-{run}", **own)
    assert list(volumes(bids, ignore=("fieldmaps",)).values()) == [104, 104]
    assert reason in plan_dataset(bids, Settings(ignore=("fieldmaps",))).plans[0].describe()


def test_opposite_encodings_merge_only_if_they_are_corrected(bids):
    add_run(bids, "sub-01_dir-AP", THICK, PhaseEncodingDirection="j-")
    add_run(bids, "sub-01_dir-PA", THICK, PhaseEncodingDirection="j")
    assert volumes(bids) == {"sub-01": 104}
    assert (
        volumes(bids, separate_all_dwis=True)
        == volumes(bids, preprocessed=True)
        == {"sub-01_dir-AP": 52, "sub-01_dir-PA": 52}
    )
    assert "dir-PA" in step(bids, "fieldmaps", separate_all_dwis=True).notes[0]


def test_directions_in_names_alone_are_not_averaged(bids):
    for direction in ("AP", "PA"):
        add_run(bids, f"sub-01_dir-{direction}", THICK)
    assert len(volumes(bids)) == 2
    assert "PhaseEncodingDirection" in step(bids, "fieldmaps").skipped
    assert codes(step(bids, "motion").findings) == ["eddy-currents-not-corrected"]


def test_a_timing_that_varies_is_never_mixed(bids):
    add_run(bids, "sub-01", BigDelta=[0.056] * 4 + [0.056, 0.1] * 24)
    first, second = (plan.scan for plan in plan_dataset(bids).plans)
    assert (first.gradients.timing.big_delta, second.gradients.timing.big_delta) == (0.056, 0.1)
    assert second.runs[0].volumes.tolist() == [0, 1, 2, 3, *range(5, 52, 2)]
    assert first.prefix != second.prefix and len(first.gradients) == 28


def test_no_timing_is_invented_and_flags_supply_it(bids):
    add_run(bids, "sub-01", SmallDelta=None, BigDelta=None)
    assert "--small-delta" in step(bids, "qspace").notes[0]
    assert not step(bids, "qspace", small_delta=0.01, big_delta=0.02).notes


@pytest.mark.parametrize(
    "link",
    [
        {"IntendedFor": "dwi/sub-01_dwi.nii.gz"},
        {"IntendedFor": ["bids::sub-01/dwi/sub-01_dwi.nii.gz"]},
        {"B0FieldIdentifier": "pair"},
    ],
)
def test_a_linked_field_map_gives_its_b0(bids, link):
    add_run(bids, "sub-01", THICK, PhaseEncodingDirection="j-", B0FieldSource="pair")
    path = add_fieldmap(bids, "dir-PA_epi", PhaseEncodingDirection="j", **link)
    beside(path, ".bval").write_text("5000 0")
    assert plan_dataset(bids).plans[0].blips[1][:3] == (path, 1, "j")


@pytest.mark.parametrize(
    ("name", "sidecar", "reason"),
    [
        (
            "phasediff",
            {"IntendedFor": "dwi/sub-01_dwi.nii.gz"},
            "sub-01_phasediff.nii.gz has no two different EchoTime1",
        ),
        ("dir-PA_epi", {"PhaseEncodingDirection": "j"}, "no IntendedFor"),
    ],
)
def test_other_field_maps_are_said_to_be_unused(bids, name, sidecar, reason):
    add_run(bids, "sub-01", THICK, PhaseEncodingDirection="j-")
    add_fieldmap(bids, name, **sidecar)
    skipped = step(bids, "fieldmaps").skipped
    assert f"{name}.nii.gz" in skipped and reason in skipped


def test_steps_that_need_a_volume_skip_a_slab(bids):
    add_run(bids, "sub-01")
    assert all("slices" in step(bids, name).skipped for name in ("motion", "gradients", "tracking"))
    assert "too thin" in step(bids, "regions").skipped and not step(bids, "csd").skipped


def test_shells_can_be_chosen(bids):
    add_run(bids, "sub-01")
    assert volumes(bids, shells=(1000, 5050)) == {"sub-01": 36}
    assert "needs 3 shells" in step(bids, "biexp", shells=(1000, 5000)).skipped


def test_a_named_model_fails_only_the_scans_that_cannot_have_it(bids):
    add_run(bids, "sub-01"), add_run(bids, "sub-02", volumes=slice(16))
    found = plan_dataset(bids, Settings(models=("biexp",)))
    assert [plan.prefix for plan in found.plans] == [
        "sub-01"
    ] and "needs 3 shells" in found.failures[0].error


def test_a_broken_run_is_not_left_out_silently(bids):
    add_run(bids, "sub-01_run-1"), add_run(bids, "sub-01_run-2").write_bytes(b"")
    found = plan_dataset(bids)
    assert "run-2" in found.plans[0].warnings[0] and found.failures[0].prefix == "sub-01_run-2"


@pytest.mark.parametrize(
    ("species", "column", "registers"),
    [
        (None, "Homo sapiens", True),
        (None, "mus musculus", False),
        ("rat", "homo sapiens", False),
        (None, "n/a", True),
    ],
)
def test_species(bids, species, column, registers):
    add_run(bids, "sub-01", THICK)
    (bids / "participants.tsv").write_text(f"participant_id,Species\nsub-01,{column}\n")
    assert (step(bids, "registration", species=species).skipped is None) == registers


def test_a_threshold_that_swallows_a_shell_is_warned_of(bids):
    add_run(bids, "sub-01")
    first = plan_dataset(bids, Settings(b0_threshold=1200)).plans[0].warnings[0]
    assert first.code == "b0-threshold-too-high" and "b = 1000" in first


def test_what_merging_has_to_assume_is_said(bids):
    add_run(bids, "sub-01_run-1", volumes=slice(16), RepetitionTime=2)
    add_run(bids, "sub-01_run-2", volumes=slice(16, None), RepetitionTime=9)
    no_b0, timing = plan_dataset(bids).plans[0].warnings
    assert no_b0.code == "run-without-b0" and "run-2_dwi.nii.gz" in no_b0
    assert timing.code == "repetition-times-differ"


def test_opposite_names_under_one_stated_direction_stay_apart(bids):
    for direction in ("AP", "PA"):
        add_run(bids, f"sub-01_dir-{direction}", THICK, PhaseEncodingDirection="j")
    assert len(volumes(bids)) == 2


def test_each_run_takes_the_field_that_it_is_linked_to(bids):
    for run in (1, 2):
        for name, direction in (("AP", "j-"), ("PA", "j")):
            link = {"B0FieldIdentifier": f"pair{run}", "B0FieldSource": f"pair{run}"}
            add_run(
                bids,
                f"sub-01_dir-{name}_run-{run}",
                THICK,
                PhaseEncodingDirection=direction,
                **link,
            )
    for plan in plan_dataset(bids, Settings(separate_all_dwis=True)).plans:
        assert plan.prefix[-5:] in plan.blips[1].path.name


def test_field_maps_count_in_what_is_current_and_each_run_has_its_own(bids):
    for run in (1, 2):
        path = add_run(bids, f"sub-01_run-{run}", THICK, PhaseEncodingDirection="j-")
        fmap = add_fieldmap(
            bids, f"run-{run}_epi", PhaseEncodingDirection="j", IntendedFor=f"dwi/{path.name}"
        )
    before = plan_dataset(bids).plans[0]
    assert [source.runs for source in before.fields] == [(0,), (1,)]
    assert before.fields[1].blips[1].path == fmap
    sidecar, digest = bids / "sub-01/fmap/sub-01_run-1_epi.json", before.digest()
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"TotalReadoutTime": 0.1}))
    assert plan_dataset(bids).plans[0].digest() != digest


def test_supplied_images_are_all_taken_but_only_in_the_scans_space(bids, tmp_path):
    add_run(bids, "sub-01")
    endings = (
        "seg-thal_desc-left_dseg",
        "seg-thal_desc-right_dseg",
        "seg-lesion_mask",
        "space-T1w_dseg",
    )
    for name in (
        "anat/sub-01_desc-brain_mask",
        "anat/sub-01_dseg",
        *(f"dwi/sub-01_{e}" for e in endings),
    ):
        (path := tmp_path / f"made/sub-01/{name}.nii").parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)), path)
    (plan,) = plan_dataset(bids, Settings(derivatives=(tmp_path / "made",))).plans
    assert plan.mask_file is None and list(plan.label_images) == ["thalLeft", "thalRight"]
