"""Results know what they were made from: none that is outdated is tested, and none is lost."""

import json
import os
import shutil

import numpy as np
import pytest

from hydiprep.execution.group_folder import GroupFolder
from hydiprep.io import stamps
from tests.cases.cohorts import group, reported, white_po
from tests.commands import command, participant
from tests.support import (
    QUICK,
    add_run,
    beside,
    checksums,
    derivative,
    new_dataset,
    printed,
    record,
    slab,
    table,
)

TENSOR = ("--preprocessed", "--models", "tensor", "--streamlines", 0)


def image_of(cohort, label="sub-03"):
    return derivative(cohort[0], label, "dwi.nii.gz")


def disguise_an_edit(path):
    before = path.stat()
    path.write_text(path.read_text().replace("375", "385"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def edit_sidecar(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


CHANGES = {
    "image": lambda image: shutil.copy(str(image).replace("-03", "-05"), image),
    "bval, at its old size and time": lambda image: disguise_an_edit(beside(image, ".bval")),
    "sidecar": lambda image: edit_sidecar(beside(image, ".json"), EchoTime=0.05),
    "broken sidecar": lambda image: beside(image, ".json").write_text("{"),
    "new run": lambda image: shutil.copy(image, image.with_name("sub-03_run-2_dwi.nii.gz")),
    "deleted scan": lambda image: shutil.rmtree(image.parent),
    "deleted subject": lambda image: shutil.rmtree(image.parents[1]),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_scan_whose_inputs_changed_is_named_and_not_tested(cohort, change):
    change(image_of(cohort))
    group(cohort, "--test", "group")
    assert reported(cohort, "scans-outdated").endswith(": sub-03.")
    assert len(white_po(cohort)) == 11 and "sub-03" not in white_po(cohort).index
    assert set(table(cohort[1] / "group/seg-tissue_test-group_stats.tsv").n) == {11}


def drop_link(image):
    image.unlink()
    image.symlink_to("not-fetched")


@pytest.mark.parametrize("how", ["links", "images", "folders", "touched", "rewritten sidecar"])
def test_raw_data_that_are_only_out_of_reach_or_touched_are_no_change(cohort, how):
    for image in cohort[0].glob("sub-*/dwi/*.nii.gz"):
        {
            "links": drop_link,
            "images": os.unlink,
            "folders": lambda path: shutil.rmtree(path.parents[1]),
            "touched": os.utime,
            "rewritten sidecar": lambda path: edit_sidecar(beside(path, ".json")),
        }[how](image)
    group(cohort)
    assert len(white_po(cohort)) == 12 and not reported(cohort, "scans-outdated")
    assert bool(reported(cohort, "raw-data-not-at-hand")) == (how in ("links", "images", "folders"))


def test_the_group_level_reads_no_image_that_was_not_touched(tmp_path, monkeypatch):
    add_run(bids := new_dataset(tmp_path / "bids"), "sub-01")
    participant(bids, tmp_path / "out", *TENSOR)
    for name in ("content_checksum", "_ends_checksum"):
        monkeypatch.setattr(stamps, name, pytest.fail)
    assert "1 scans have results" in command("hydiprep", bids, tmp_path / "out", "group")


def test_a_deleted_session_stays_out_after_its_subject_is_run_again(tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    for session in "12":
        add_run(bids, f"sub-01_ses-{session}")
    participant(bids, out, *TENSOR)
    shutil.rmtree(bids / "sub-01/ses-2")
    assert "sub-01_ses-2 is outdated" in participant(bids, out, *TENSOR)
    assert "sub-01_ses-2" in printed(command("hydiprep", bids, out, "group"), "scans-outdated")
    assert list(table(out / "group/qc.tsv").scan) == ["sub-01_ses-1"]


def test_an_edit_that_keeps_size_and_time_is_computed_again(tmp_path):
    image = add_run(bids := new_dataset(tmp_path / "bids"), "sub-01")
    participant(bids, tmp_path / "out", *TENSOR)
    bval = beside(image, ".bval")
    before = bval.stat()
    bval.write_text(bval.read_text().replace("1000", "1020"))
    os.utime(bval, ns=(before.st_atime_ns, before.st_mtime_ns))
    participant(bids, tmp_path / "out", *TENSOR)
    assert 1020 in np.loadtxt(derivative(tmp_path / "out", "sub-01", "desc-preproc_dwi.bval"))


@pytest.mark.parametrize("broken", ["dwi.json", "sub-01/dwi/sub-01_run-2_dwi.json"])
def test_a_mistake_in_the_input_costs_no_finished_work(tmp_path, broken):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01_run-1")
    add_run(bids, "sub-01_run-2", 1.01 * slab()[0])
    (bids / "dwi.json").write_text('{"EchoTime": 0.09}')
    participant(bids, out, *TENSOR)
    before, text = checksums(out / "sub-01/dwi"), (bids / broken).read_text()
    (bids / broken).write_text(text.replace(":", ""))
    assert broken in participant(bids, out, *TENSOR, status=1)
    assert checksums(out / "sub-01/dwi") == before and not list(out.rglob("*.finished"))
    (bids / broken).write_text(text + "\n")
    assert "sub-01: up to date" in participant(bids, out, *TENSOR)
    assert not record(out, "sub-01")["refusal"] and list(out.rglob("ses-unnamed.finished"))


def test_another_dataset_is_refused_but_not_one_that_moved(tmp_path):
    first, other, out = (tmp_path / name for name in ("first", "other", "out"))
    add_run(new_dataset(first), "sub-01")
    add_run(new_dataset(other, Name="Other"), "sub-01", 2 * slab()[0])
    participant(first, out, *TENSOR)
    before = checksums(out / "sub-01")
    for level in ("participant", "group"):
        assert "another dataset" in command("hydiprep", other, out, level, *TENSOR, status=2)
    moved = first.rename(tmp_path / "moved")
    # In a container, every dataset has the same path.
    assert "another dataset" in participant(other.rename(first), out, *TENSOR, status=2)
    assert checksums(out / "sub-01") == before
    assert "up to date" in participant(moved, out, *TENSOR)


@pytest.mark.parametrize("ending", ["seg-tissue_scalarstats.tsv", "desc-brain_mask.nii.gz"])
def test_an_output_that_was_cut_short_is_made_again(tmp_path, ending):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01")
    participant(bids, out, *QUICK)
    path = derivative(out, "sub-01", ending)
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.rfind(b"\n", 0, -1) + 1] if "tsv" in ending else whole[:-9])
    if "tsv" in ending:
        assert "cut short" in command("hydiprep", bids, out, "group", status=1)
    assert "up to date" not in participant(bids, out, *QUICK) and path.read_bytes() == whole


def test_folders_without_a_valid_label_are_refused_and_harm_no_other(tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01_ses-1")
    shutil.copytree(bids / "sub-01", bids / "sub-01_old")
    shutil.copytree(bids / "sub-01/ses-1", bids / "sub-01/ses-1_redo")
    (bids / "sub-CTRL_01/dwi").mkdir(parents=True)
    said = participant(bids, out, *TENSOR, status=1)
    assert "1 of 4 scans finished" in said and "as in sub-CTRL01" in said and "ses-1redo" in said
    assert [path.name for path in out.rglob("*_record.json")] == ["sub-01_ses-1_record.json"]
    command("hydiprep", bids, out, "group")
    assert {"sub-01_old", "sub-CTRL_01"} < set(table(out / "group/missing.tsv").scan)


def test_options_of_the_participant_level_are_applied_or_noted(cohort, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"subject": ["01", "02", "04"]}}')
    group(cohort, "--bids-filter-file", tmp_path / "filter.json", "--po-bmax", 6000)
    assert len(white_po(cohort)) == 3 and not reported(cohort, "options-not-applied")
    group(cohort, "--po-bmax", 4000, "--models", "dki")
    assert reported(cohort, "options-not-applied").endswith("--models, --po-bmax.")


def test_a_group_run_has_one_lock_and_replaces_its_files_as_a_whole(cohort, monkeypatch):
    group(cohort, "--test", "group")
    (cohort[1] / "group/mine.R").write_text("a user's own file")
    before = checksums(cohort[1] / "group"), (cohort[1] / "group.html").read_text()
    other = GroupFolder(cohort[1])
    assert not other.open() and "is being run by process" in group(cohort, status=1)
    other.close()

    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("hydiprep.execution.group.write_group_report", stop)
        group(cohort, "--participant-label", "01", status=130)
    assert (checksums(cohort[1] / "group"), (cohort[1] / "group.html").read_text()) == before
    group(cohort, "--participant-label", "01")
    assert len(white_po(cohort)) == 1 and (cohort[1] / "group/mine.R").exists()
    assert not [*cohort[1].glob("group/*combat*"), *cohort[1].glob("group/*test-*")]


def test_the_scheduler_gets_a_group_job_whenever_its_inputs_change(tmp_path):
    bids, out = new_dataset(tmp_path / "bids"), tmp_path / "out"
    add_run(bids, "sub-01")
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\n")
    participant(bids, out, *TENSOR)

    def has_work():
        options = ("--dry-run", "--bids-database-dir", tmp_path / "index")
        return "group.sh" in command("hydiprep-slurm", bids, out, *TENSOR, *options)

    for change in (
        lambda: None,
        lambda: (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t31\n"),
        lambda: (bids / "participants.json").write_text('{"age": {"Levels": {"31": "a"}}}'),
        (out / "group/qc.tsv").unlink,
    ):
        change()
        assert has_work()
        command("hydiprep", bids, out, "group")
        assert not has_work()
    assert not (tmp_path / "index").exists()
