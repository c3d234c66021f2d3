"""Which runs make a scan, and what is planned for it."""

import importlib
import json

import nibabel as nib
import numpy as np
import pytest

from hydiprep.bids.dataset import Dataset
from hydiprep.errors import InputError
from hydiprep.planning import plan_dataset
from hydiprep.planning.survey import survey
from hydiprep.settings import Settings
from tests.support import add_run, beside, new_dataset, participant, slab

THICK = slab()[0].repeat(3, axis=2)


@pytest.fixture
def bids(tmp_path):
    return new_dataset(tmp_path / "bids")


def volumes(bids, **settings):
    return {
        plan.prefix: len(plan.scan.gradients)
        for plan in plan_dataset(bids, Settings(**settings)).plans
    }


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
        ({"affine": slab()[2] + np.eye(4, k=3) * 3}, "grid"),
        ({"PhaseEncodingDirection": "j-"}, "phase encoding"),
    ],
)
def test_runs_that_differ_stay_apart_and_no_volume_is_lost(bids, difference, reason):
    usual = {"series": THICK, "EchoTime": 0.09, "PhaseEncodingDirection": "j"}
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
    assert "no eddy currents" in step(bids, "motion").notes[0]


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


def test_sessions_are_apart_and_absences_are_noticed(bids):
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-02"):
        add_run(bids, name)
    (bids / "sub-01/ses-c/anat").mkdir(parents=True)
    assert list(volumes(bids)) == ["sub-01_ses-a", "sub-01_ses-b", "sub-02"]
    assert plan_dataset(bids).notices == ["sub-01/ses-c has no diffusion scan."]
    assert [
        plan.prefix for plan in survey(Dataset(bids, sessions=["ses-b"]), Settings(), ()).plans
    ] == ["sub-01_ses-b"]


@pytest.mark.parametrize(
    ("asked", "found"),
    [(["1"], ["sub-1"]), (["sub-01"], ["sub-01"]), (["010", "sub-1", "1"], ["sub-010", "sub-1"])],
)
def test_labels_match_exactly(bids, asked, found):
    for label in ("1", "01", "010", "10"):
        add_run(bids, f"sub-{label}")
    assert [plan.prefix for plan in plan_dataset(bids, subjects=asked).plans] == found


def test_only_the_chosen_subject_is_read(bids, monkeypatch):
    pybids = importlib.import_module("bids.layout")

    add_run(bids, "sub-01"), add_run(bids, "sub-02")
    indexed, original = [], pybids.BIDSLayout
    monkeypatch.setattr(
        pybids,
        "BIDSLayout",
        lambda root, **options: indexed.append(root) or original(root, **options),
    )
    plan_dataset(bids, subjects=["02"])
    assert indexed == [bids / "sub-02"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({"acquisition": "a"}, 1),
        ({"Run": [2, 3]}, 2),
        ({"acq": None}, 1),
        ({"acquisition": "*", "suffix": "dwi"}, 2),
    ],
)
def test_filter_files(bids, tmp_path, encoding, query, found):
    for name in ("acq-a_run-01", "acq-b_run-02", "run-03"):
        add_run(bids, f"sub-01_{name}")
    (tmp_path / "filter.json").write_text(json.dumps({"DWI": query}), encoding)
    assert (
        len(
            survey(Dataset(bids, filter_file=tmp_path / "filter.json"), Settings(), ())
            .plans[0]
            .sources
        )
        == found
    )


def test_a_misspelt_filter_is_not_ignored(bids, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"aquisition": "a"}}')
    with pytest.raises(InputError, match="aquisition"):
        Dataset(bids, filter_file=tmp_path / "filter.json")


def test_a_pybids_database_is_made_and_then_used(bids, tmp_path):
    add_run(bids, "sub-01_ses-a")
    for _ in range(2):
        assert (
            survey(Dataset(bids, database_dir=tmp_path / "index"), Settings(), ()).plans[0].prefix
            == "sub-01_ses-a"
        )
    assert list((tmp_path / "index").iterdir())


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
            "sub-01_phasediff.nii.gz has no magn",
        ),
        ("dir-PA_epi", {"PhaseEncodingDirection": "j"}, "no IntendedFor"),
    ],
)
def test_other_field_maps_are_said_to_be_unused(bids, name, sidecar, reason):
    add_run(bids, "sub-01", THICK, PhaseEncodingDirection="j-")
    add_fieldmap(bids, name, **sidecar)
    assert f"{name}.nii.gz was not used: {reason}" in step(bids, "fieldmaps").skipped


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


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        (["--participant_label", "03"], "has no subject 03. It has 01"),
        (["--session-id", "x"], "There are: sub-01_dwi.nii.gz"),
        (["--models", "quaq"], "needs --fibre-radius"),
        (["--models", "sandi"], "there is no model sandi"),
        (["--shells", "3500"], "matches no shell"),
        (["--models", "qspace", "--po-bmax", "9000"], "beyond the highest b"),
        (["--small-delta", "0.05", "--big-delta", "0.02"], "swapped"),
        (["--atlas", "absent.nii"], "absent.nii: does not exist"),
        (["--segmentation", "fast"], "not on the PATH"),
        (["--output-spaces", "fsaverage"], "fsaverage is unknown"),
        (["--n_cpus", "0"], "not positive"),
        (["--mem", "16"], "for gigabytes add G"),
        (["--mem_mb", "lots"], "not a size"),
    ],
)
def test_wrong_usage_gets_a_sentence_and_writes_nothing(bids, tmp_path, options, sentence):
    add_run(bids, "sub-01")
    assert sentence in participant(
        bids, tmp_path / "out", *options, status=2, env={"PATH": "/nowhere", "HOME": str(tmp_path)}
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("inside", [".", "sub-01", "derivatives"])
def test_the_input_is_refused_as_output(bids, inside):
    add_run(bids, "sub-01")
    assert "never written to" in participant(bids, bids / inside, status=2)


def test_another_tools_derivatives_are_not_overwritten(bids, tmp_path):
    assert "did not make" in participant(bids, new_dataset(tmp_path / "other"), status=2)


def test_a_dry_run_prints_the_plan_even_without_a_description(bids, tmp_path):
    add_run(bids, "sub-01")
    (bids / "dataset_description.json").unlink()
    assert "dataset_description.json" in participant(bids, tmp_path / "out", "--dry-run", status=2)
    said = participant(bids, tmp_path / "out", "--dry-run", "--skip_bids_validation")
    assert "4 b0, b=1000 ×12, b=2500 ×16, b=5000 ×20" in said and "run    qspace" in said
    assert not (tmp_path / "out").exists()


def test_a_threshold_that_swallows_a_shell_is_warned_of(bids):
    add_run(bids, "sub-01")
    assert "up to b = 1000" in plan_dataset(bids, Settings(b0_threshold=1200)).plans[0].warnings[0]


def test_what_merging_has_to_assume_is_said(bids):
    add_run(bids, "sub-01_run-1", volumes=slice(16), RepetitionTime=2)
    add_run(bids, "sub-01_run-2", volumes=slice(16, None), RepetitionTime=9)
    no_b0, timing = plan_dataset(bids).plans[0].warnings
    assert "run-2_dwi.nii.gz has no b0" in no_b0 and "T1 weighting" in timing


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
