"""A second run redoes what changed, and loses nothing."""

import json
import os
import shutil

import nibabel as nib
import pytest

from tests.commands import command, participant, participant_process
from tests.support import QUICK, ROOT, add_run, checksums, derivative, new_dataset, printed, slab


def test_results_of_other_code_are_not_current(tmp_path):
    add_run(new_dataset(tmp_path / "bids"), "sub-01")
    code = shutil.copytree(ROOT / "hydiprep", tmp_path / "code/hydiprep")

    def run():
        environment = os.environ | {"PYTHONPATH": str(code.parent)}
        return participant_process(
            tmp_path / "bids",
            tmp_path / "out",
            "--preprocessed",
            "--models",
            "tensor",
            env=environment,
        )

    assert "merge" in run() and "up to date" in run()
    with (code / "models/__init__.py").open("a") as file:
        file.write("EDITED = True\n")
    assert "sub-01: tensor" in run()


@pytest.fixture
def bids(tmp_path):
    root = new_dataset(tmp_path / "bids")
    add_run(root, "sub-01")
    return root


def steps(said):
    return {line.split(": ")[1] for line in said.splitlines() if line.startswith("sub-01: ")}


def test_a_second_run_redoes_only_what_changed(bids, tmp_path):
    out = tmp_path / "out"
    participant(bids, out, *QUICK)
    assert steps(participant(bids, out, *QUICK, "--nprocs", 1)) == {"up to date"}
    before = checksums(out / "sub-01/dwi")
    redone = steps(participant(bids, out, *QUICK, "--po-bmax", 2500))
    assert {"qspace", "segmentation", "tables"} <= redone and not {"merge", "tensor"} & redone
    changed = {
        name for name, digest in checksums(out / "sub-01/dwi").items() if digest != before[name]
    }
    assert "sub-01_model-qspace_param-po_dwimap.nii.gz" in changed and not any(
        "tensor" in name for name in changed
    )

    (mine := derivative(out, "sub-01", "desc-mine_mask.nii.gz")).write_text("a user's own file")
    assert not {"merge", "tensor"} & steps(
        participant(bids, out, "--preprocessed", "--models", "tensor")
    )
    assert mine.exists() and not [*out.rglob("*qspace*"), *out.rglob("*seg-tissue*")]
    add_run(bids, "sub-01", 2 * slab()[0])
    assert {"merge", "tensor"} <= steps(
        participant(bids, out, "--preprocessed", "--models", "tensor")
    )


def test_a_new_version_reuses_nothing(bids, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import hydiprep\nhydiprep.__version__ = '99'")
    participant(bids, tmp_path / "out", *QUICK)
    assert {"merge", "tensor"} <= steps(
        participant_process(
            bids, tmp_path / "out", *QUICK, env=os.environ | {"PYTHONPATH": str(tmp_path)}
        )
    )


def test_old_results_neither_look_current_nor_are_lost(bids, tmp_path):
    out = tmp_path / "out"
    add_run(bids, "sub-01_run-2")
    participant(bids, out, *QUICK)
    participant(bids, out, *QUICK, "--separate-all-dwis")
    assert nib.load(derivative(out, "sub-01", "desc-preproc_dwi.nii.gz")).shape[3] == 52
    kept = set(checksums(out / "sub-01/dwi", "*run-2*").values())
    derivative(bids, "sub-01_run-2", "dwi.nii.gz").write_bytes(b"")
    participant(bids, out, *QUICK, "--separate-all-dwis", status=1)
    assert kept == set(checksums(out / "sub-01/dwi", "*run-2*").values())
    assert "The last run could not start" in (out / "sub-01.html").read_text()
    assert "sub-01_run-2" in printed(command("hydiprep", bids, out, "group"), "scans-outdated")


def test_results_survive_dropped_inputs_and_a_clashing_selection(tmp_path):
    bids = new_dataset(tmp_path / "bids")
    out = tmp_path / "out"
    quick = ("--preprocessed", "--models", "shells")
    first = add_run(bids, "sub-01_ses-1")
    for acq in "abcd":
        add_run(bids, f"sub-01_ses-2_acq-{acq}")

    def run(*options, acq="ab", **checks):
        (tmp_path / "filter.json").write_text(json.dumps({"dwi": {"acq": [None, *acq]}}))
        return participant(
            bids,
            out,
            *quick,
            "--bids-filter-file",
            tmp_path / "filter.json",
            *options,
            **checks,
        )

    run()
    before = checksums(out / "sub-01", "*.nii.gz")
    first.unlink()
    first.symlink_to("dropped")
    shutil.rmtree(out / "sub-01/figures")
    run("--session-label", 2, pictures=True)
    assert list(out.glob("sub-01/figures/*ses-2*.webp"))
    said = run(status=1, acq="cd")
    assert "left as they are" in said and "already holds the results" in said
    assert checksums(out / "sub-01", "*.nii.gz") == before
