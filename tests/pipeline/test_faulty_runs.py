"""Subjects with a fault in one of two runs."""

from dataclasses import replace

import numpy as np
import pytest

from hydiprep.simulate import scan
from tests.cases.screening import FEW, HEAD, errors
from tests.commands import participant
from tests.support import (
    add_run,
    alarms,
    derivative,
    first_warning,
    load,
    new_dataset,
    record,
    sidecar,
    table,
)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Subjects of two runs each, the second with a fault."""
    folder = tmp_path_factory.mktemp("runs")
    bids, table, affine = new_dataset(folder / "bids"), HEAD.gradients, HEAD.grid.affine
    first, second = (scan(replace(HEAD, seed=seed)).series for seed in (1, 2))
    dark = second * np.where(table.is_b0, 0.8, 1)
    holed = 1.3 * second
    holed[:, :, 5:7, :2] *= 0.4
    faults = {
        "clean": (second, table),
        "twice": (first, table),
        "gain": (2.5 * second, table),
        "dark": (dark[..., 1:], table.select(np.s_[1:])),
        "holed": (holed, table),
        "nob0": (1.4 * second[..., 2:], table.select(np.s_[2:])),
        "swapped": (second, replace(table, bvecs=table.bvecs[:, [0, 2, 1]])),
        "otherb": (
            second,
            replace(table, bvals=np.where(table.bvals == 1000, 2500, 1000) * ~table.is_b0),
        ),
    }
    for name, (series, own) in faults.items():
        add_run(bids, f"sub-{name}_run-1", first, table, affine)
        add_run(bids, f"sub-{name}_run-2", series, own, affine)
    options = ("--models", "tensor", "qspace", "--fix-gradients", "--ignore", "motion", "denoise")
    participant(bids, folder / "out", *options, *FEW, status=1)
    return folder / "out"


@pytest.mark.parametrize(
    ("name", "code", "details"),
    [
        ("gain", None, ()),
        ("nob0", None, ()),
        ("dark", "volume-dropped", ("volume 0 ", "sub-dark_run-2_dwi.nii.gz", "20% darker")),
        ("holed", "volume-dropped", ("sub-holed_run-2_dwi.nii.gz", "slices 5, 6")),
        ("swapped", "run-axes-corrected", ("_dwi.bvec",)),
    ],
)
def test_a_fault_in_one_run_is_mended(runs, name, code, details):
    assert np.abs(errors(runs, f"sub-{name}", runs, "sub-clean")).max() < 0.02
    if code:
        message = first_warning(runs, f"sub-{name}", code)
        assert all(detail in message for detail in details), message
    else:
        assert not alarms(runs, f"sub-{name}")


def test_a_run_that_is_stored_twice_counts_once(runs):
    dropped = sidecar(runs, "sub-twice", "desc-qc_metrics")["DroppedVolumes"]
    assert [(row["Image"], row["Volume"]) for row in dropped] == [
        ("sub-twice_run-2_dwi.nii.gz", volume) for volume in range(32)
    ]
    assert "copy of volume 0" in first_warning(runs, "sub-twice", "volume-dropped")


def test_a_run_with_other_b_values_fails_and_names_its_table(runs):
    own = record(runs, "sub-otherb")
    assert (
        own["verdict"] == "fail" and "sub-otherb_run-" in own["error"] and ".bval" in own["error"]
    )


def test_each_volume_that_is_kept_can_be_traced(runs):
    rows = table(derivative(runs, "sub-holed", "desc-confounds_timeseries.tsv"))
    assert rows[rows.run == 1].source_volume.tolist() == list(range(2, 32))
    assert rows[rows.run == 1].gain.mean() == pytest.approx(1.3, rel=0.01)
    assert load(runs, "sub-holed", "desc-preproc_dwi").shape[3] == len(rows) == 62
